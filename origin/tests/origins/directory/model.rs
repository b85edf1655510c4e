//! Random histories against plain byte vectors.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fastrand::Rng;
use futures_util::future::join;
use larder_io::testing::{exercise, random_bytes, read_all};
use larder_io::{BLOCK, Erase, Source, block_on, unblock};
use larder_origin::Origin;

use super::Fixture;
use crate::support::*;

struct Volume {
    bytes: Vec<u8>,
    attached: Option<Rc<dyn Origin>>,
}

struct Model<'a> {
    it: &'a Fixture,
    seed: u64,
    random: Rng,
    /// Keeps the names of models that share a store apart.
    serial: u64,
    volumes: BTreeMap<String, Volume>,
    snapshots: BTreeMap<String, Vec<u8>>,
    /// What a cache would hold for each block of each parent.
    parents: BTreeMap<(String, u64), Vec<u8>>,
}

impl Model<'_> {
    fn name(&mut self) -> String {
        self.serial += 1;
        format!("n{}-{}", self.seed, self.serial)
    }

    fn add(&mut self, name: String, mut bytes: Vec<u8>, size: u64) {
        bytes.resize(size as usize, 0);
        self.volumes.insert(name, Volume { bytes, attached: None });
    }

    fn volume(&mut self, name: &str) -> &mut Volume {
        self.volumes.get_mut(name).unwrap()
    }

    async fn attach(&mut self, name: &str) -> Rc<dyn Origin> {
        if self.volume(name).attached.is_none() {
            self.volume(name).attached = Some(self.it.open(name).await);
        }
        self.volume(name).attached.clone().unwrap()
    }

    /// Half the time as a killed process would.
    async fn detach(&mut self, name: &str) {
        if let Some(origin) = self.volume(name).attached.take().filter(|_| self.random.bool()) {
            origin.close().await.unwrap();
        }
        larder_io::yield_now().await;
    }

    async fn change(&mut self, name: &str) {
        let origin = self.attach(name).await;
        let offset = self.random.u64(..origin.size() / 512) * 512;
        let len = (self.random.u64(1..200) * 512).min(origin.size() - offset) as usize;
        let mut bytes = vec![0; len];
        if self.random.u8(..4) == 0 {
            origin.erase(offset, len as u64, Erase::Unmap).await.unwrap();
        } else {
            bytes = random_bytes(self.random.u64(..), len);
            write(&origin, offset, &bytes).await;
        }
        self.volume(name).bytes[offset as usize..][..len].copy_from_slice(&bytes);
        if self.random.bool() {
            origin.flush().await.unwrap();
        }
    }

    async fn verify(&mut self, name: &str) {
        let origin = self.attach(name).await;
        let bytes = read_all(&*origin).await;
        assert!(bytes == self.volume(name).bytes, "volume {name} at step {}", self.serial);
        let lineage = origin.lineage().unwrap();
        for (block, offset) in bytes.chunks_exact(BLOCK as usize).zip((0..).step_by(BLOCK as usize)) {
            match lineage.locate(offset, BLOCK).0 {
                Source::Private => {}
                Source::Zero => assert!(block == [0; BLOCK as usize]),
                Source::Parent(index) => {
                    let key = (lineage.parents()[index].clone(), offset);
                    assert!(self.parents.entry(key).or_insert_with(|| block.to_vec()) == block, "a parent changed");
                }
            }
        }
    }

    async fn step(&mut self) {
        let (store, new) = (&self.it.store, self.name());
        let Some(name) = self.random.choice(self.volumes.keys()).cloned() else {
            store.create(&new, 200 * KIB).unwrap();
            return self.add(new, Vec::new(), 200 * KIB);
        };
        let snapshot = self.random.choice(&self.snapshots).map(|(name, bytes)| (name.clone(), bytes.clone()));
        let (bytes, attached) = (self.volume(&name).bytes.clone(), self.volume(&name).attached.clone());
        let more = self.random.u64(..12) * 512;
        match (self.random.u8(..20), snapshot) {
            (0..3, _) => {
                match attached {
                    Some(origin) => origin.snapshot(&new).await.unwrap(),
                    None => drop(store.snapshot(&name, &new).unwrap()),
                }
                self.snapshots.insert(new, bytes);
            }
            (3, Some((snapshot, bytes))) => {
                let size = store.create_from_snapshot(&new, &snapshot, bytes.len() as u64 + more).unwrap().size;
                self.add(new, bytes, size);
            }
            (4..7, Some((snapshot, _))) => {
                store.delete_snapshot(&snapshot).unwrap();
                self.snapshots.remove(&snapshot);
            }
            (7, _) if attached.is_none() => {
                let size = store.clone_volume(&new, &name, bytes.len() as u64 + more).unwrap().size;
                self.add(new, bytes, size);
            }
            (8, _) if self.volumes.len() > 2 => {
                drop(attached);
                self.detach(&name).await;
                store.delete_volume(&name).unwrap();
                self.volumes.remove(&name);
            }
            (9, _) => {
                let size = bytes.len() as u64 + more;
                match attached {
                    Some(origin) => origin.grow(size).await.unwrap(),
                    None => drop(store.grow(&name, size).unwrap()),
                }
                self.volume(&name).bytes.resize(size as usize, 0);
            }
            (10..12, _) => {
                drop(attached);
                self.detach(&name).await;
            }
            (12, _) => store.collect().unwrap(),
            (13..15, _) => self.verify(&name).await,
            _ => self.change(&name).await,
        }
    }
}

fn run_history(it: &Fixture, seed: u64, steps: usize) {
    let (volumes, snapshots, parents) = Default::default();
    let mut model = Model { it, seed, random: Rng::with_seed(seed), serial: 0, volumes, snapshots, parents };
    block_on(async {
        for _ in 0..steps {
            model.step().await;
        }
        it.store.collect().unwrap();
        for (snapshot, bytes) in std::mem::take(&mut model.snapshots) {
            let size = it.store.create_from_snapshot(&snapshot, &snapshot, bytes.len() as u64).unwrap().size;
            it.store.delete_snapshot(&snapshot).unwrap();
            model.add(snapshot, bytes, size);
        }
        while let Some(name) = model.volumes.keys().next().cloned() {
            model.verify(&name).await;
            model.attach(&name).await.close().await.unwrap();
            model.volumes.remove(&name);
            it.store.delete_volume(&name).unwrap();
            it.store.collect().unwrap();
        }
    });
}

/// Runs `work` while another thread collects again and again.
fn beside_a_collector(it: &Fixture, work: impl FnOnce() + Send) {
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                it.store.collect().unwrap();
                std::thread::sleep(std::time::Duration::from_millis(3));
            }
        });
        let outcome = scope.spawn(work).join();
        done.store(true, Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn random_histories_match_the_model_and_leave_nothing() {
    for seed in 0..4 {
        let it = Fixture::new();
        run_history(&it, seed, 300);
        assert_eq!(it.files("layers").len() + it.files("data").len(), 0);
    }
}

#[test]
fn histories_that_race_with_each_other_and_a_collector_match_the_model() {
    let it = &Fixture::new();
    beside_a_collector(it, || {
        std::thread::scope(|scope| (10..12).for_each(|seed| drop(scope.spawn(move || run_history(it, seed, 250)))));
    });
}

#[test]
fn io_is_undisturbed_by_snapshots_and_merges_under_it() {
    let it = Fixture::new();
    beside_a_collector(&it, || {
        let expected = block_on(async {
            let origin = it.create("v", 2 * MIB).await;
            let running = std::cell::Cell::new(true);
            let io = async {
                let bytes = exercise(origin.clone(), vec![0; 2 * MIB as usize], 5, 5000).await;
                running.set(false);
                bytes
            };
            let snapshots = async {
                while running.get() {
                    origin.snapshot("s").await.unwrap();
                    let store = it.store.clone();
                    unblock(move || store.delete_snapshot("s")).await.unwrap();
                }
            };
            join(io, snapshots).await.0
        });
        assert!(it.contents("v") == expected);
    });
}

#[test]
fn a_snapshot_under_writes_holds_all_that_were_acknowledged_and_no_gap() {
    const BLOCKS: u64 = 400;
    let it = Fixture::new();
    let acknowledged = std::cell::Cell::new(0);
    let floors = block_on(async {
        let origin = it.create("v", BLOCKS * BLOCK).await;
        let writes = async {
            for block in 0..BLOCKS {
                fill(&origin, block * BLOCK, BLOCK, 1).await;
                acknowledged.set(block + 1);
            }
        };
        let snapshots = async {
            let mut floors = Vec::new();
            while acknowledged.get() < BLOCKS && floors.len() < 20 {
                floors.push(acknowledged.get() * BLOCK);
                origin.snapshot(&format!("s{}", floors.len())).await.unwrap();
            }
            floors
        };
        join(writes, snapshots).await.1
    });
    for (floor, number) in floors.into_iter().zip(1..) {
        let name = format!("s{number}");
        it.store.create_from_snapshot(&name, &name, BLOCKS * BLOCK).unwrap();
        let bytes = it.contents(&name);
        let written = bytes.iter().take_while(|&&byte| byte == 1).count();
        assert!(written as u64 >= floor && bytes[written..].iter().all(|&byte| byte == 0), "{name}");
    }
}
