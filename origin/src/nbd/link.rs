//! A connection to an export that mends itself.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{Either, select};
use larder_io::{Error, Event, now, sleep, unblock};

use super::handshake::{self, Export, HandshakeError};
use super::requests::{Outcome, Requests};
use super::wire::{self, Command};
use super::{NbdAddress, connection};
use crate::error::CLOSED;

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Patience {
    pub handshake: Duration,
    /// A connection that leaves a request unanswered for this long is replaced.
    pub reply: Duration,
    /// A request that is this old fails when there is no connection.
    pub request: Duration,
}

impl Default for Patience {
    fn default() -> Self {
        Self { handshake: Duration::from_secs(10), reply: Duration::from_secs(30), request: Duration::from_secs(120) }
    }
}

pub struct Link {
    pub address: NbdAddress,
    pub patience: Patience,
    /// The terms that every connection must meet.
    pub export: Cell<Export>,
    pub requests: RefCell<Requests>,
    /// There may be something to send.
    pub work: Event,
    /// The size of the export as the newest connection has it.
    served_size: Cell<u64>,
    order: Cell<Option<Order>>,
    ordered: Event,
    /// Counts the ends of connections and of attempts at one.
    attempts: Cell<u64>,
    attempted: Event,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Reconnect,
    Close,
}

impl Link {
    /// Makes the first connection, which the caller passes to [`run`](Self::run).
    pub async fn connect(address: NbdAddress, patience: Patience) -> Result<(Rc<Self>, OwnedFd), HandshakeError> {
        let (socket, export) = dial(&address, patience).await?;
        let link = Self {
            address,
            patience,
            export: Cell::new(export),
            requests: RefCell::new(Requests::new(export.has(wire::CAN_FLUSH))),
            work: Event::default(),
            served_size: Cell::new(export.size),
            order: Cell::new(None),
            ordered: Event::default(),
            attempts: Cell::new(0),
            attempted: Event::default(),
        };
        Ok((Rc::new(link), socket))
    }

    pub async fn request(&self, command: Command) -> Outcome {
        struct Ticket<'a>(&'a Link, usize);
        impl Drop for Ticket<'_> {
            fn drop(&mut self) {
                self.0.requests.borrow_mut().release(self.1);
            }
        }
        if self.is_closing() {
            return Err(CLOSED);
        }
        let ticket = Ticket(self, self.requests.borrow_mut().submit(command, now()));
        self.work.notify();
        poll_fn(|context| self.requests.borrow_mut().poll(ticket.1, context.waker())).await
    }

    /// The export's present size, which only a new connection can learn.
    pub async fn measure(&self) -> u64 {
        self.give(Order::Reconnect).await;
        self.served_size.get()
    }

    pub async fn close(&self) {
        self.give(Order::Close).await;
    }

    fn is_closing(&self) -> bool {
        self.order.get() == Some(Order::Close)
    }

    async fn give(&self, order: Order) {
        if !self.is_closing() {
            let before = self.attempts.get();
            self.order.set(Some(order));
            self.ordered.notify();
            self.attempted.wait_until(|| self.attempts.get() > before).await;
        }
    }

    fn note_attempt(&self) {
        self.attempts.set(self.attempts.get() + 1);
        self.attempted.notify();
    }

    /// Serves requests until the link is closed.
    pub async fn run(self: Rc<Self>, first: OwnedFd) {
        let mut socket = Some(first);
        let mut pause = Duration::ZERO;
        while !self.is_closing() {
            if let Some(socket) = socket.take() {
                let began = now();
                self.serve(socket).await;
                // A server that accepts connections only to fail them gets the same back-off as one that is away.
                if now().duration_since(began) > LONGEST_PAUSE {
                    pause = Duration::ZERO;
                }
                continue;
            }
            let is_late = |submitted| now().duration_since(submitted) > self.patience.request;
            self.requests.borrow_mut().disconnect(Error::TimedOut, is_late);
            sleep(pause).await;
            socket = self.reconnect(pause < LONGEST_PAUSE).await;
            pause = (pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        }
        self.requests.borrow_mut().disconnect(CLOSED, |_| true);
        self.note_attempt();
    }

    async fn serve(&self, socket: OwnedFd) {
        let ordered = pin!(self.ordered.wait_until(|| self.order.get().is_some()));
        if let Either::Left((ended, _)) = select(pin!(connection::serve(self, &socket)), ordered).await {
            tracing::warn!(origin = %self.address, reason = %ended, "lost the NBD connection; requests wait");
        } else if self.requests.borrow().oldest_unanswered().is_none() {
            connection::say_goodbye(&socket);
        }
        if self.requests.borrow().has_unanswered_changes() {
            connection::retire(&socket, self.patience.reply).await;
        }
    }

    async fn reconnect(&self, log_failure: bool) -> Option<OwnedFd> {
        let wanted_size = self.order.get() == Some(Order::Reconnect);
        let dialled = dial(&self.address, self.patience).await;
        let checked = dialled.and_then(|(socket, new)| new.check_replaces(&self.export.get()).map(|()| (socket, new)));
        if wanted_size && !self.is_closing() {
            self.order.set(None);
            self.note_attempt();
        }
        match checked {
            Ok((socket, export)) => {
                tracing::info!(origin = %self.address, "connected to the NBD server again");
                self.served_size.set(export.size);
                self.requests.borrow_mut().reconnect(now());
                Some(socket)
            }
            Err(error) => {
                if log_failure || !self.requests.borrow().is_quiet() {
                    tracing::warn!(origin = %self.address, %error, "cannot connect to the NBD server again");
                }
                None
            }
        }
    }
}

async fn dial(address: &NbdAddress, patience: Patience) -> Result<(OwnedFd, Export), HandshakeError> {
    let address = address.clone();
    unblock(move || handshake::connect(&address, patience.handshake)).await
}
