//! An administrator and a mapper of files, who change all that can be changed while a volume is in use.

use std::cell::Cell;
use std::time::Duration;

use larder_cache::{FileTag, Pool, Stack, Treatment, Tuning, WarmUp, Whose};
use larder_io::sleep;

use crate::machine::{MODES, Machine, SIZE, pick};

fn some_tuning(machine: &Machine) -> Tuning {
    let rng = &mut *machine.world.rng.borrow_mut();
    let [usual, first, second] = [(); 3].map(|()| Treatment {
        modes: [(); 2].map(|()| Some(if rng.u8(..3) == 0 { larder_cache::Mode::WriteBack } else { pick(rng, &MODES) })),
        pin: rng.u8(..6) == 0,
        ..Treatment::default()
    });
    Tuning { usual, files: vec![first, second], max_cache: pick(rng, &[None, None, None, Some(256 << 10)]) }
}

async fn retune(machine: &Machine, stack: &Stack) {
    stack.tune(some_tuning(machine), None);
    // A disk that is failing costs only the mode.
    if let Ok((in_ram, on_disk)) = machine.logs(stack.clean().wants_logs()).await {
        let _ = stack.add_logs(in_ram, on_disk).await;
    }
}

pub async fn meddle(machine: &Machine, pool: &Pool, stack: &Stack, is_over: &Cell<bool>) {
    let below = |bound: u64| machine.world.rng.borrow_mut().u64(..bound);
    if !is_over.get() {
        retune(machine, stack).await;
    }
    // Clients pause for seconds, in which nothing new would be met.
    for _ in (0..60).take_while(|_| !is_over.get()) {
        match below(16) {
            0 => retune(machine, stack).await,
            1 => {
                pool.reconfigure(machine.some_config(), Some(&*machine.index)).await.unwrap();
                retune(machine, stack).await;
            }
            2 => drop(pool.purge(Whose::All).await),
            3 => stack.warm(WarmUp::All { bytes_per_second: None, insists: true }),
            4 => pool.set_headroom([-(64 << 10), i64::MAX, i64::MAX][below(3) as usize]),
            5..8 => pool.tend(Some(&*machine.data)).await,
            _ => {
                let within = [32 << 10, SIZE][below(2) as usize];
                let (start, treatment) = (below(within), below(3) as u8);
                let tag = (treatment < 2).then_some(FileTag { treatment, file_size: SIZE });
                stack.clean().map_file(start..start + below(within), tag);
            }
        }
        sleep(Duration::from_micros(below(3000))).await;
    }
}
