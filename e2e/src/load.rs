//! Verified I/O that goes on while a test does something to Larder, and how long it paused.

use std::cell::RefCell;
use std::ops::Range;
use std::thread;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::{Claim, Digest, Pod, eventually};

/// Overwrites random parts of a file and of a copy that is elsewhere, and compares all of the two after each write. So a
/// write that was acknowledged and lost is found, flushed or not. It prints the time of each round, and at the end the
/// digest of what it reads through a descriptor that was open all along.
const SCRIPT: &str = r#"
mkdir "$work" && cd "$work"
trap 'touch ended' EXIT
head -c 1M /dev/urandom >model
dd if=model of="$file" bs=1M oflag=direct conv=notrunc,fsync status=none
exec 3<"$file"
for ((round = 1; round < 100000; round++)); do
    ((round % 4)) && flush= || flush=,fsync
    head -c 64k /dev/urandom >piece
    at="seek=$((RANDOM % 241 * 4096)) oflag=seek_bytes"
    dd if=piece of=model bs=64k $at conv=notrunc status=none
    dd if=piece of="$file" bs=16k $at,direct conv=notrunc$flush status=none
    dd if="$file" bs=1M count=1 iflag=direct status=none | cmp - model
    echo "${EPOCHREALTIME%???}" | tee -a rounds
    [[ ! -e /tmp/stop ]] || break
    sleep 0.05
done
dd of="$file" count=0 conv=notrunc,fsync status=none
dd bs=1M count=1 iflag=direct status=none <&3 | tee last | sha256sum
cmp last model
"#;

/// What a pod's first process does on SIGTERM, to keep its load going for five seconds more.
pub const LAST_WORDS: &str = r#"trap 'sleep 5; touch /tmp/stop
    for work in /tmp/load-*; do until [ -e "$work/ended" ]; do sleep 0.2; done; done; sleep 2; exit' TERM
    sleep infinity & wait"#;

pub struct Load<'a> {
    pod: &'a Pod<'a>,
    /// What was done, and from when until when.
    events: RefCell<Vec<(String, Range<f64>)>>,
}

fn now() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).expect("it is after 1970").as_secs_f64()
}

impl<'a> Load<'a> {
    /// How much of each volume the digests cover.
    pub const MIB: u64 = 1;

    /// Fails if any I/O does or a wrong byte is read. Prints each event's pause, and gives what the volumes then hold.
    #[track_caller]
    pub fn run(pod: &'a Pod<'a>, claims: &[&Claim<'_>], test: impl FnOnce(&Self)) -> Vec<Digest> {
        let (outputs, events) = thread::scope(|threads| {
            let script = |claim: &Claim<'_>| format!("work=/tmp/load-{} file={}{SCRIPT}", claim.name, claim.file());
            let writers: Vec<_> =
                claims.iter().map(|claim| pod.shell(&script(claim))).map(|it| threads.spawn(|| it.run())).collect();
            let load = Self { pod, events: RefCell::default() };
            eventually("the load has begun", || load.rounds().len(), |begun| *begun == claims.len());
            load.during("nothing happens", || ());
            test(&load);
            let events = load.events.take();
            drop(load);
            (writers.into_iter().map(|writer| writer.join().expect("no I/O fails")).collect::<Vec<_>>(), events)
        });
        let times: Vec<Vec<f64>> =
            outputs.iter().map(|output| output.lines().filter_map(|line| line.parse().ok()).collect()).collect();
        for (what, span) in events {
            let gaps = times.iter().flat_map(|times| times.windows(2)).filter(|pair| span.contains(&pair[1]));
            println!("longest round when {what}: {:.1} s", gaps.map(|pair| pair[1] - pair[0]).fold(0.0, f64::max));
        }
        outputs.iter().map(|output| Digest(output.lines().last().unwrap_or_default().to_owned())).collect()
    }

    /// Does something, and waits until every volume has had some rounds since.
    #[track_caller]
    pub fn during(&self, what: &str, action: impl FnOnce()) {
        self.until_the_end(what, || {
            action();
            let before = self.rounds();
            let went_on = |now: &Vec<usize>| now.iter().zip(&before).all(|(now, before)| *now >= before + 5);
            eventually(&format!("I/O goes on after {what}"), || self.rounds(), went_on);
        });
    }

    /// Does something that ends the pod.
    pub fn until_the_end(&self, what: &str, action: impl FnOnce()) {
        let start = now();
        action();
        self.events.borrow_mut().push((what.to_owned(), start..now()));
    }

    #[track_caller]
    fn rounds(&self) -> Vec<usize> {
        let script = r#"shopt -s nullglob; cd /tmp
            for ended in load-*/ended; do echo "$ended too soon"; exit 1; done
            for rounds in load-*/rounds; do wc -l <"$rounds"; done"#;
        self.pod.shell(script).run().lines().map(|line| line.parse().expect("a count")).collect()
    }
}

impl Drop for Load<'_> {
    fn drop(&mut self) {
        let _ = self.pod.exec("touch /tmp/stop").attempt();
    }
}
