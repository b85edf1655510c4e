//! Counts work in flight, so that an export can bound it and wait for it to end.

use std::cell::Cell;
use std::rc::Rc;

use larder_io::Event;

#[derive(Clone, Default)]
pub struct Flight(Rc<Gauge>);

#[derive(Default)]
struct Gauge {
    load: Cell<usize>,
    fell: Event,
}

/// Part of a [`Flight`]'s load until it is dropped.
pub struct Ticket {
    gauge: Rc<Gauge>,
    weight: usize,
}

impl Flight {
    pub fn load(&self) -> usize {
        self.0.load.get()
    }

    pub fn enter(&self, weight: usize) -> Ticket {
        self.0.load.set(self.load() + weight);
        Ticket { gauge: self.0.clone(), weight }
    }

    pub async fn at_most(&self, load: usize) {
        self.0.fell.wait_until(|| self.load() <= load).await;
    }

    pub async fn landed(&self) {
        self.at_most(0).await;
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.gauge.load.set(self.gauge.load.get() - self.weight);
        self.gauge.fell.notify();
    }
}

/// Makes a busy loop give the thread's other volumes, and the tasks that it has spawned, a turn.
pub struct Turn {
    spent: usize,
    length: usize,
}

impl Default for Turn {
    /// About 50 small requests, or one of the largest.
    fn default() -> Self {
        Self { spent: 0, length: 1 << 20 }
    }
}

impl Turn {
    /// A request costs about as much as copying this many bytes.
    const REQUEST: usize = 16 << 10;

    /// Eight small requests, for a loop that gains nothing from batches. The disk then starts on the first ones while
    /// the rest are being taken.
    pub fn short() -> Self {
        Self { spent: 0, length: 160 << 10 }
    }

    /// Counts one request, and returns true when it is time to yield.
    pub fn is_over_after(&mut self, bytes: usize) -> bool {
        self.spent += Self::REQUEST + bytes;
        let over = self.spent >= self.length;
        if over {
            self.spent = 0;
        }
        over
    }
}
