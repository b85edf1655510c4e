//! Fetching ahead of a volume's user as it starts, and learning what to fetch next time.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use larder_cache::{Stack, Startup, WarmUp};
use larder_control::{Learned, VolumeName, Warm};
use larder_io::{BLOCK, sleep, spawn_scoped, unblock};

use super::Served;
use crate::worker::{Node, Worker};

/// Starts the text. Then come `FIRST+COUNT,` for each range of blocks, in hexadecimal.
const VERSION: &str = "1:";
const LOOK_EVERY: Duration = Duration::from_secs(1);

fn encode(blocks: &[Range<u64>]) -> String {
    let mut text = VERSION.to_owned();
    for part in blocks.iter().map(|range| format!("{:x}+{:x},", range.start, range.end - range.start)) {
        if text.len() + part.len() > Learned::MAX_BYTES {
            break;
        }
        text += &part;
    }
    text
}

/// In bytes. What can't be read is left out.
fn decode(text: &str) -> Vec<Range<u64>> {
    let range = |part: &str| {
        let [first, count] = <[_; 2]>::from(part.split_once('+')?)
            .map(|number| u64::from_str_radix(number, 16).ok()?.checked_mul(BLOCK));
        Some(first?..first?.checked_add(count?)?)
    };
    text.strip_prefix(VERSION).unwrap_or_default().split(',').filter_map(range).take(Startup::MAX_RANGES).collect()
}

fn learned(stack: &Stack) -> Option<Learned> {
    let startup = stack.startup().filter(|startup| !startup.blocks().is_empty())?;
    Some(Learned { reads: encode(startup.blocks()), is_final: startup.is_over() })
}

async fn save(node: Arc<Node>, name: VolumeName, parents: Vec<String>, learned: Learned) {
    if let Err(error) = unblock(move || node.state.save_learned(&name, &parents, &learned)).await {
        tracing::warn!(%error, "cannot keep what a volume read at its start");
    }
}

async fn keep_saving(node: Arc<Node>, name: VolumeName, stack: Rc<Stack>) {
    let mut saved = 0;
    while let Some((edition, is_over)) = stack.startup().map(|startup| (startup.edition(), startup.is_over())) {
        if std::mem::replace(&mut saved, edition) != edition
            && let Some(learned) = learned(&stack)
        {
            save(node.clone(), name.clone(), stack.clean().parents(), learned).await;
        }
        if is_over {
            return;
        }
        sleep(LOOK_EVERY).await;
    }
}

impl Served {
    pub fn learned(&self) -> Option<Learned> {
        learned(&self.cached)
    }

    /// For a volume that has just been served, or has been asked for another warm-up.
    pub(super) fn warm_all_if_asked(&self) {
        if self.record.borrow().tuning.warm == Some(Warm::All) {
            self.cached.warm(WarmUp::All { bytes_per_second: None, insists: false });
        }
    }
}

impl Worker {
    /// For a volume that has just been attached. `given` is what another engine has learned.
    pub(super) async fn begin_learning(&self, served: &Served, given: Option<String>) {
        let (name, parents) = (served.name.clone(), served.cached.clean().parents());
        let own = self.with_state(move |state| state.learned(&name, &parents)).await.map(|own| own.reads);
        if let Some(reads) = given.or(own) {
            served.cached.warm(WarmUp::Expected(decode(&reads)));
        }
        served.cached.learn();
        served.learning.replace(Some(spawn_scoped(keep_saving(
            self.node.clone(),
            served.name.clone(),
            served.cached.clone(),
        ))));
    }

    /// A start that is cut short by a detach is over too.
    pub(super) async fn end_learning(&self, served: &Served) {
        served.learning.take();
        if let Some(learned) = served.learned().filter(|learned| !learned.is_final) {
            save(
                self.node.clone(),
                served.name.clone(),
                served.cached.clean().parents(),
                Learned { is_final: true, ..learned },
            )
            .await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_learned_comes_back_in_order_and_nonsense_is_left_out() {
        assert_eq!(decode(&encode(&[7..9, 0..1])), [7 * BLOCK..9 * BLOCK, 0..BLOCK]);
        assert_eq!(decode("1:x,ffffffffffffffff+1,+,2+1,3+1"), [2 * BLOCK..3 * BLOCK, 3 * BLOCK..4 * BLOCK]);
        assert_eq!(decode("2:2+1"), []);
    }
}
