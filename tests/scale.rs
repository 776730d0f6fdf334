//! Checks of the whole process's memory. Run the ignored ones singly, as docs/sizing.md shows.

#![cfg(all(target_os = "linux", target_pointer_width = "64", not(miri)))]

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{env, fs, thread};

use tierhash::{BuildError, Cache, Eviction, FullReason, MAX_CAPACITY, Table};

const MB: u64 = 1_000_000;

fn process_status(name: &str) -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let field = status
        .lines()
        .find_map(|line| line.strip_prefix(name))
        .unwrap();
    field.trim_end_matches("kB").trim().parse().unwrap()
}

fn resident_bytes() -> u64 {
    process_status("VmRSS:") * 1024
}

#[test]
fn building_touches_almost_no_memory_and_starts_no_thread() {
    const CAPACITY: usize = 20_000_000;
    let (before, threads) = (resident_bytes(), process_status("Threads:"));
    let table = Table::<u64, u64>::builder(CAPACITY)
        .max_lifetime(Duration::MAX)
        .build();
    let caches = [Eviction::Adaptive, Eviction::Lru].map(|eviction| {
        Cache::<u64, u64>::builder(CAPACITY)
            .eviction(eviction)
            .weigher(1, |_, _| 1)
            .build()
    });
    assert!(table.is_ok() && caches.iter().all(Result::is_ok));
    // Of 2,600 MB. The allowance is for an allocator's headers landing in huge pages.
    let touched = resident_bytes().saturating_sub(before);
    assert!(touched < 64 * MB, "{touched} bytes");

    caches[0]
        .as_ref()
        .unwrap()
        .insert_with_ttl(1, 1, Duration::from_secs(1));
    assert_eq!(process_status("Threads:"), threads);
}

#[test]
#[ignore = "takes 10 minutes, or SOAK_SECONDS"]
fn soak() {
    const THREADS: u64 = 16;
    const SHARE: u64 = 62_500;
    const SAMPLES: usize = 20;
    let seconds = env::var("SOAK_SECONDS").map_or(600, |text| {
        text.parse().expect("SOAK_SECONDS must be a whole number")
    });
    let capacity = (THREADS * SHARE) as usize;
    let table = Table::<u64, Box<u64>>::builder(capacity)
        .record_stats()
        .build()
        .unwrap();
    let cache = Cache::builder(capacity / 10)
        .default_ttl(Duration::from_millis(500))
        .record_stats()
        .build()
        .unwrap();
    let stop = AtomicBool::new(false);

    // Each thread keeps its own share of the table full, so that there is never a permit to spare.
    let churn = |thread| {
        let key = |round: u64| round * THREADS + thread;
        for round in (0..).take_while(|_| !stop.load(Relaxed)) {
            if let Some(old) = u64::checked_sub(round, SHARE) {
                assert_eq!(table.remove(&key(old)).map(|value| **value), Some(old));
            }
            assert!(
                table
                    .add(key(round), Box::new(0))
                    .expect("refused below capacity")
            );
            match round % 2 {
                0 => table.insert(key(round), Box::new(round)).unwrap(),
                _ => assert!(table.update(&key(round), |_| Box::new(round)).is_some()),
            }
            let wanted = key(round) % (1 << (round % 22));
            assert_eq!(
                cache.get_or_load(wanted, || Ok::<_, ()>(!wanted)),
                Ok(!wanted)
            );
        }
    };
    let resident = thread::scope(|scope| {
        (0..THREADS).for_each(|thread| _ = scope.spawn(move || churn(thread)));
        let samples = [(); SAMPLES].map(|()| {
            thread::sleep(Duration::from_secs(seconds) / SAMPLES as u32);
            resident_bytes() / MB
        });
        stop.store(true, Relaxed);
        samples
    });

    println!(
        "{}\n\n{}\n\nresident MB: {resident:?}",
        table.stats(),
        cache.stats()
    );
    assert_eq!(table.len(), capacity, "too short a run to fill the table");
    // The pool keeps what the longest preemption so far has needed, so it still creeps a little.
    let (settled, last) = (resident[SAMPLES / 2 - 1], resident[SAMPLES - 1]);
    assert!(
        last <= settled + settled / 10,
        "memory grew in the second half"
    );
}

#[test]
#[ignore = "needs 3.2 GB"]
fn hundred_million_entries() {
    const ENTRIES: u64 = 100_000_000;
    let table = Table::builder(ENTRIES as usize)
        .default_ttl(Duration::from_secs(86_400))
        .build()
        .unwrap();
    let on_two_threads = |job: &(dyn Fn(u64) + Sync)| {
        thread::scope(|scope| {
            scope.spawn(|| (0..ENTRIES / 2).for_each(job));
            (ENTRIES / 2..ENTRIES).for_each(job);
        });
    };
    on_two_threads(&|key| assert_eq!(table.add(key, !key), Ok(true)));
    on_two_threads(&|key| assert_eq!(table.get_cloned(&key), Some(!key)));
    assert_eq!(
        table.add(ENTRIES, 0).unwrap_err().reason(),
        FullReason::AtCapacity
    );

    let bytes = resident_bytes() as f64 / ENTRIES as f64;
    println!("{}\n{bytes:.2} resident bytes an entry", table.stats());
    assert!(table.len() as u64 == ENTRIES && bytes <= 34.0);
}

/// Runs itself again in a process that is limited to 1 GB of address space.
#[test]
#[ignore = "uses up 1 GB"]
fn memory_cap() {
    if env::var_os("TIERHASH_CAPPED").is_none() {
        let status = Command::new("sh")
            .args([
                "-c",
                r#"ulimit -v 1000000 && exec "$0" --ignored --exact memory_cap"#,
            ])
            .arg(env::current_exe().unwrap())
            .env("TIERHASH_CAPPED", "1")
            .status();
        return assert!(status.unwrap().success());
    }

    // Between them, these make each of the large allocations the first to fail.
    for capacity in (35..300)
        .step_by(5)
        .map(|millions| millions * 1_000_000)
        .chain([MAX_CAPACITY])
    {
        let error = Some(BuildError::OutOfMemory(capacity));
        assert_eq!(Table::<u64, u64>::builder(capacity).build().err(), error);
        for eviction in [Eviction::Adaptive, Eviction::Lru] {
            let builder = Cache::<u64, u64>::builder(capacity).eviction(eviction);
            assert_eq!(builder.weigher(1, |_, _| 1).build().err(), error);
        }
    }

    let table = Table::new(1);
    let stalled_reader = table.pin();
    let full = (0..)
        .find_map(|_| table.insert(1, [0_u8; 1_000]).err())
        .unwrap();
    assert_eq!(full.reason(), FullReason::OutOfMemory);
    drop(stalled_reader);
    table.reclaim();
    assert!(
        table.insert(1, [7; 1_000]).is_ok(),
        "it should recover once the reader has gone"
    );
}
