//! What threads cost a table while they live, and that they cost nothing afterwards.

use std::sync::{Barrier, Mutex};
use std::thread;

use tierhash::Cache;

use crate::heap::Account;

/// Runs `job` on so many threads in turn, so that the bytes do not depend on the schedule, and
/// `meanwhile` once all have done it and none has exited.
fn burst<T>(
    account: Account,
    threads: u64,
    job: impl Fn(u64) + Sync,
    meanwhile: impl FnOnce() -> T,
) -> T {
    let (all, job) = (&Barrier::new(threads as usize + 1), &job);
    let turn = &Barrier::new(2);
    thread::scope(|scope| {
        let spawn = |number| {
            let handle = scope.spawn(move || {
                account.join();
                job(number);
                turn.wait();
                all.wait();
            });
            turn.wait();
            handle
        };
        let handles = Vec::from_iter((0..threads).map(spawn));
        let result = meanwhile();
        all.wait();
        // The scope alone does not wait for their thread-locals' destructors.
        handles.into_iter().for_each(|it| it.join().unwrap());
        result
    })
}

/// What dropping it frees. Unlike a difference over time, this leaves out the threads' own blocks.
fn bytes_of(account: Account, cache: Cache<u64, u64>) -> f64 {
    let before = account.bytes();
    drop(cache);
    (before - account.bytes()) as f64
}

#[test]
fn a_further_thread_adds_little_beyond_its_epoch_handle_to_a_small_cache() {
    const THREADS: u64 = 32;
    let account = Account::open();
    let with_threads = |job: &(dyn Fn(u64) + Sync)| {
        let before = account.bytes();
        burst(account, THREADS, job, || account.bytes() - before)
    };
    let idle = with_threads(&|_| ());
    let [reader, writer] = [false, true].map(|writes| {
        let cache = Cache::<u64, u64>::new(100);
        cache.extend((0..10).map(|key| (key, key)));
        let used = with_threads(&|key| match writes {
            true => cache.insert(key, key),
            false => _ = cache.get(&key),
        });
        (used - idle) / THREADS as isize
    });
    println!("each thread that reads: {reader} bytes, that writes: {writer}");
    // The handle is 2,304 bytes.
    assert!(reader <= 3_584 && writer <= 4_608);
}

#[test]
fn a_burst_of_threads_leaves_nothing() {
    let account = Account::open();
    let [fresh, read, written] =
        [(0, false), (512, false), (512, true)].map(|(threads, writes)| {
            let cache = Cache::new(10_000);
            cache.extend((0..10_000).map(|key| (key, key)));
            let visit = |key| match writes {
                true => cache.insert(key, key),
                false => _ = cache.get(&key),
            };
            burst(account, threads, visit, || ());
            cache.extend((10_000..30_000).map(|key| (key, key)));
            let reported = cache.stats().bytes as f64;
            let bytes = bytes_of(account, cache);
            println!("{threads} threads, writing: {writes}: {bytes} bytes, stats {reported}");
            assert!((reported / bytes - 1.0).abs() < 0.05);
            bytes
        });
    assert!(read < 1.05 * fresh && written < 1.05 * fresh);
    assert!(written < 1.01 * read, "each writer has left a batch");
}

#[test]
fn later_bursts_reuse_the_nodes_of_the_first() {
    let (account, cache) = (Account::open(), Cache::new(1_000));
    cache.extend((0..1_000).map(|key| (key, key)));
    let bytes = [(); 12].map(|()| {
        burst(account, 128, |key| cache.insert(key, key), || ());
        cache.reclaim();
        cache.stats().bytes as f64
    });
    assert!(bytes[11] < 1.05 * bytes[1], "{bytes:?}");
}

#[test]
fn stats_count_the_bytes_of_live_threads() {
    let account = Account::open();
    let before = account.bytes();
    let idle = burst(account, 64, |_| (), || account.bytes() - before);
    let before = account.bytes();
    let cache = Cache::<u64, u64>::new(1_000);
    let write = |thread| cache.extend((0..500).map(|key| (key * thread, key)));
    let (reported, bytes) = burst(account, 64, write, || {
        (
            cache.stats().bytes as f64,
            (account.bytes() - before - idle) as f64,
        )
    });
    println!("{bytes} bytes, stats {reported}");
    // crossbeam does not say whether a thread that has raced still has a used bag to free.
    assert!((reported - bytes).abs() < 0.05 * bytes + 64.0 * 2_072.0);
}

#[test]
fn any_call_gives_back_what_a_thread_kept_for_tables_that_were_dropped() {
    let (account, kept) = (Account::open(), Cache::<u64, u64>::new(1));
    let (tables, turn) = (Mutex::new(Vec::new()), Barrier::new(2));
    let read = |cache: &Cache<u64, u64>| assert!(cache.get(&0).is_none());
    let left = thread::scope(|scope| {
        scope.spawn(|| {
            account.join();
            read(&kept);
            (0..2).for_each(|_| _ = turn.wait());
            tables.lock().unwrap().iter().for_each(read);
            (0..2).for_each(|_| _ = turn.wait());
            read(&kept);
            (0..2).for_each(|_| _ = turn.wait());
        });
        turn.wait();
        let before = account.bytes();
        *tables.lock().unwrap() = Vec::from_iter((0..1_000).map(|_| Cache::new(1)));
        (0..2).for_each(|_| _ = turn.wait());
        *tables.lock().unwrap() = Vec::new();
        (0..2).for_each(|_| _ = turn.wait());
        let left = account.bytes() - before;
        turn.wait();
        left
    });
    assert!(left < 2_048, "{left} bytes");
}

#[test]
fn threads_that_free_nodes_together_list_them_compactly() {
    const KEYS: u64 = 120_000;
    let cache = Cache::new(KEYS as usize);
    cache.extend((0..KEYS).map(|key| (key, key)));
    let (full, cache) = (cache.stats().bytes, &cache);
    thread::scope(|scope| {
        for first in 0..4 {
            scope.spawn(move || {
                (first..KEYS)
                    .step_by(4)
                    .for_each(|key| _ = cache.remove(&key))
            });
        }
    });
    cache.reclaim();
    // The index has shrunk by more than the lists take.
    assert!(cache.stats().bytes < full, "{}", cache.stats());
    cache.extend((0..KEYS).map(|key| (key, key)));
    let stats = cache.stats();
    assert!(
        stats.nodes_free < 1_000,
        "free nodes were not reused: {stats}"
    );
}

#[test]
fn the_half_used_free_lists_of_a_burst_are_packed() {
    const NODE_AND_LISTING: usize = 24 + 5;
    let cache = Cache::new(10_000);
    cache.extend((0..10_000).map(|key| (key, key)));
    let bytes = || {
        cache.reclaim();
        let stats = cache.stats();
        (stats.bytes - stats.nodes_free * NODE_AND_LISTING) as f64
    };
    let before = bytes();
    // A thread takes one node, another, and then two.
    let write = |key| (0..3).for_each(|_| cache.insert(key, key));
    burst(Account::open(), 256, write, || ());
    assert!(bytes() < 1.08 * before, "{} from {before}", bytes());
}

#[test]
fn threads_that_exit_behind_a_reader_each_leave_no_more_than_the_first() {
    const THREADS: u64 = 1_000;
    let (account, cache) = (Account::open(), Cache::<u64, u64>::new(100));
    let _reader = cache.pin();
    let visit = |key| {
        account.join();
        cache.insert(key, key);
        cache.remove(&key);
    };
    let wave = || {
        let before = account.bytes();
        for key in 0..THREADS {
            thread::scope(|scope| scope.spawn(|| visit(key)).join().unwrap());
        }
        account.bytes() - before
    };
    let (first, second) = (wave(), wave());
    assert!(second < first + first / 10, "{first} bytes, then {second}");
}
