//! Checks of the whole process's memory. Run the ignored ones singly, as docs/sizing.md shows.

#![cfg(all(target_os = "linux", target_pointer_width = "64", not(miri)))]

use std::hint::black_box;
use std::panic::catch_unwind;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{env, fs, thread};

use tierhash::{Cache, Eviction, FullReason, MAX_CAPACITY, Map, Table};

const MB: u64 = 1_000_000;

fn process_status(name: &str) -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let field = status
        .lines()
        .find_map(|line| line.strip_prefix(name))
        .unwrap();
    field.trim_end_matches("kB").trim().parse().unwrap()
}

/// Without the program's own code, which becomes resident as it is first run.
fn resident_bytes() -> u64 {
    process_status("RssAnon:") * 1024
}

/// Whether this process runs only the calling test. If not, it has run it in one that does, after
/// the shell command `prelude`.
fn has_own_process(prelude: &str) -> bool {
    if env::var_os("TIERHASH_ALONE").is_some() {
        return true;
    }
    let script = format!(r#"{prelude} && exec "$0" --include-ignored --nocapture --exact "$1""#);
    let output = Command::new("sh")
        .args(["-c", &script])
        .arg(env::current_exe().unwrap())
        .arg(
            thread::current()
                .name()
                .expect("the harness names a thread after its test"),
        )
        .env("TIERHASH_ALONE", "1")
        .output()
        .unwrap();
    let [printed, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    println!("{printed}{errors}");
    assert!(
        output.status.success() && printed.contains(" 1 passed"),
        "{}",
        output.status
    );
    false
}

#[test]
fn a_capacity_takes_neither_memory_nor_address_space_nor_a_thread() {
    if !has_own_process("true") {
        return;
    }
    let (space, threads) = (process_status("VmSize:"), process_status("Threads:"));
    let cache = Cache::<u64, u64>::new(MAX_CAPACITY);
    cache.insert_with_ttl(1, 1, Duration::from_secs(1));
    assert!(process_status("VmSize:") - space < 1_000);
    assert_eq!(process_status("Threads:"), threads);

    // An allocator clears a recycled block by hand, which makes it resident.
    let build_after_a_drop = |_| {
        drop(black_box(Table::<u64, u64>::new(1_000_000)));
        Table::<u64, u64>::new(1_000_000)
    };
    let before = resident_bytes();
    let tables = black_box(Vec::from_iter((0..100).map(build_after_a_drop)));
    let touched = resident_bytes().saturating_sub(before);
    println!("{} empty tables: {touched} bytes resident", tables.len());
    assert!(touched < 150_000);
}

/// Other allocators decide for themselves when to give pages back.
#[test]
#[cfg(target_env = "gnu")]
fn clear_gives_resident_memory_back_to_the_system() {
    const ENTRIES: u64 = 1_000_000;
    if !has_own_process("true") {
        return;
    }
    let (before, table) = (resident_bytes(), Table::new(ENTRIES as usize));
    // The second time, the allocator has seen large blocks freed and is keener to keep them.
    for _ in 0..2 {
        (0..ENTRIES).for_each(|key| table.insert(key, key).unwrap());
        let full = resident_bytes() - before;
        table.clear();
        let left = resident_bytes().saturating_sub(before);
        println!("{full} bytes resident when full, {left} after clear");
        // Each block shares a page with the allocator's own data, which only `malloc_trim` could
        // give back. That comes to about a tenth.
        assert!(left <= full / 6);
    }
}

fn soak_seconds() -> u64 {
    env::var("SOAK_SECONDS").map_or(600, |text| {
        text.parse().expect("SOAK_SECONDS must be a whole number")
    })
}

/// It rests on the scheduler, so it needs a machine that is otherwise idle. The soak ends with it.
#[test]
#[ignore = "takes a minute, or a tenth of SOAK_SECONDS"]
fn oversubscribed() {
    const ENTRIES: usize = 4_096;
    const BYTES: usize = 4_096;
    static ALIVE: AtomicUsize = AtomicUsize::new(0);
    struct Page(Vec<u8>);
    impl Drop for Page {
        fn drop(&mut self) {
            ALIVE.fetch_sub(1, Relaxed);
        }
    }
    let cores = thread::available_parallelism().unwrap().get() as u64;
    let mixes = [(1, 0), (2, 0), (4, 0), (16, 0), (1, 4), (4, 4)];
    let time = Duration::from_secs(soak_seconds()) / 10 / mixes.len() as u32;
    let peaks = mixes.map(|(writers, readers)| {
        let (writers, readers) = (writers * cores, readers * cores);
        let weigh = |_: &u64, page: &Page| page.0.len() as u32;
        let cache = Cache::builder_by_weight((ENTRIES * BYTES) as u64, weigh);
        let cache = cache.build().unwrap();
        let (peak, stop) = (AtomicUsize::new(0), AtomicBool::new(false));
        let work = |thread: u64| {
            let keys = (thread << 40..).take_while(|_| !stop.load(Relaxed));
            if thread >= writers {
                keys.for_each(|key| _ = black_box(cache.get(&key)));
                return 0;
            }
            let write = |&key: &u64| {
                let alive = ALIVE.fetch_add(1, Relaxed);
                peak.fetch_max(alive, Relaxed);
                cache.insert(key, Page(vec![1; BYTES]));
                // A failure must not use up the machine's memory.
                alive < 64 * ENTRIES
            };
            keys.take_while(write).count()
        };
        let writes: usize = thread::scope(|scope| {
            let threads = (0..writers + readers).map(|thread| scope.spawn(move || work(thread)));
            let threads = Vec::from_iter(threads);
            thread::sleep(time);
            stop.store(true, Relaxed);
            threads.into_iter().map(|it| it.join().unwrap()).sum()
        });
        let peak = peak.into_inner() as f64 / ENTRIES as f64;
        let rate = writes as f64 / time.as_secs_f64();
        println!("{writers} writers, {readers} readers: peak {peak:.1}, {rate:.0} writes a second");
        peak
    });
    assert!(peaks.iter().all(|&peak| peak <= 3.0), "{peaks:.1?}");
}

#[test]
#[ignore = "takes 10 minutes, or SOAK_SECONDS"]
fn soak() {
    const THREADS: u64 = 16;
    const SHARE: u64 = 62_500;
    const SAMPLES: usize = 20;
    let seconds = soak_seconds();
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
    let map = Map::<u64, Box<u64>>::new();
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
            // The map grows and empties again and again.
            let (phase, step) = (round / (SHARE / 10), round % (SHARE / 10));
            match phase % 2 {
                0 => assert!(map.add(key(step), Box::new(phase))),
                _ => assert_eq!(map.remove(&key(step)).map(|value| **value), Some(phase - 1)),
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
    oversubscribed();
}

#[test]
#[ignore = "needs 3.3 GB"]
fn hundred_million_entries_reserved() {
    assert_a_hundred_million_fit(true, 34.0);
}

/// The allocator cannot reuse all of the room that the segments leave as they split.
#[test]
#[ignore = "needs 3.6 GB"]
fn hundred_million_entries_grown() {
    assert_a_hundred_million_fit(false, 36.0);
}

fn assert_a_hundred_million_fit(reserves: bool, most_resident: f64) {
    const ENTRIES: u64 = 100_000_000;
    if !has_own_process("true") {
        return;
    }
    let table = Table::builder(ENTRIES as usize)
        .default_ttl(Duration::from_secs(86_400))
        .build()
        .unwrap();
    if reserves {
        table.reserve(ENTRIES as usize);
    }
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
    assert!(table.len() as u64 == ENTRIES && bytes <= most_resident);
    assert!(table.stats().bytes as u64 <= 34 * ENTRIES);
}

#[test]
#[ignore = "uses up 500 MB"]
fn memory_cap() {
    if !has_own_process("ulimit -v 500000") {
        return;
    }
    let table = Table::new(MAX_CAPACITY);
    let full = (0_u64..)
        .find_map(|key| table.add(key, !key).err())
        .unwrap();
    let len = *full.key();
    assert_eq!(
        (full.reason(), table.len() as u64),
        (FullReason::OutOfMemory, len)
    );
    assert!((0..len).all(|key| table.get_cloned(&key) == Some(!key)));
    table.clear();
    assert_eq!(table.add(len, 0), Ok(true));
    println!("refused after {len} entries");

    let map = Map::new();
    let panic =
        catch_unwind(|| (0..u64::MAX).for_each(|key| map.insert(key, [0_u8; 1_000]))).unwrap_err();
    assert!(
        panic
            .downcast::<String>()
            .unwrap()
            .contains("out of memory")
    );
    map.clear();
    assert!(map.add(0, [7; 1_000]));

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

/// There are thousands of segments by then, and each split could leave a bound that is too low.
#[test]
fn lru_is_exact_in_a_cache_that_has_grown_to_millions() {
    const ENTRIES: u32 = 4_000_000;
    const USED_AGAIN: u32 = 1_400;
    let builder = Cache::builder(ENTRIES as usize).eviction(Eviction::Lru);
    let cache = builder.build().unwrap();
    cache.extend((0..ENTRIES).map(|key| (key, ())));
    (0..USED_AGAIN).for_each(|key| assert!(cache.get(&key).is_some()));
    for oldest in USED_AGAIN..USED_AGAIN + 100 {
        assert_eq!(*cache.evict_if_full().unwrap().key(), oldest);
        cache.insert(ENTRIES + oldest, ());
    }
}
