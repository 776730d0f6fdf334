//! Calls beside idle threads that have used the table, and the same calls alone.

use std::sync::{Arc, Barrier, Mutex};
use std::thread;

use tierhash::{Cache, Map, Table};

use crate::Hasher;
use crate::map::{named, names};
use crate::meter::Side::{Job, Peer};
use crate::meter::{ALL, DONE, NONE, Share};

const THREADS: usize = 256;
const STACK: usize = 256 << 10;
const ENTRIES: u64 = 4_096;

pub fn run() {
    let numbers = || Map::<u64, u64, Hasher>::from_iter((0..ENTRIES).map(|key| (key, key)));
    let read = |map: &Map<_, _, _>, draw| map.get_cloned(&(draw % ENTRIES));
    compare("get", ALL, numbers, read, read);
    let has_entries = |map: &Map<_, _, _>, _| (!map.is_empty()).then_some(0);
    compare("is_empty", ALL, numbers, read, has_entries);
    let write = |map: &Map<_, _, _>, draw| {
        map.insert(draw % ENTRIES, draw);
        DONE
    };
    compare("insert over", ALL, numbers, write, write);

    let names = names(100);
    let name = |draw| &names[draw as usize % 100];
    compare(
        "insert over, 100 strings",
        ALL,
        || named(&names),
        |map, draw| map.get(name(draw)).map(|value| **value),
        |map, draw| {
            map.insert(name(draw).clone(), Arc::new(draw));
            DONE
        },
    );

    let cache = || {
        let cache = Cache::builder(ENTRIES as usize).hasher(Hasher::default());
        cache.build().unwrap()
    };
    // A removal leaves its permit in the idle thread's account.
    let add_and_remove = |cache: &Cache<u64, u64, _>, key| {
        cache.insert(key, 0);
        cache.remove(&key).map(|value| *value)
    };
    compare(
        "evicting insert",
        ALL,
        cache,
        add_and_remove,
        |cache, key| {
            cache.insert(key, 0);
            DONE
        },
    );
    let name = "evicting insert, 1 in 10 removed";
    compare(name, 0.08..=0.12, cache, add_and_remove, |cache, key| {
        cache.insert(key, 0);
        (key % 10 == 0).then(|| cache.remove(&key))?.and(DONE)
    });
    compare(
        "evicting fetch",
        ALL,
        cache,
        add_and_remove,
        |cache, key| cache.fetch(&key, || Ok::<_, ()>(0)).ok(),
    );

    const TEXT: &str = "a value";
    let by_weight = || {
        let weigh = |_: &u64, text: &String| text.len() as u32;
        let cache = Cache::builder_by_weight(ENTRIES * TEXT.len() as u64, weigh);
        cache.hasher(Hasher::default()).build().unwrap()
    };
    compare(
        "evicting strings by weight",
        ALL,
        by_weight,
        |cache, key| cache.get(&key).and(DONE),
        |cache, key| {
            cache.insert(key, TEXT.to_owned());
            DONE
        },
    );

    let table = || {
        let table = Table::<u64, u64>::builder(1_000).hasher(Hasher::default());
        table.build().unwrap()
    };
    compare(
        "refusal",
        NONE,
        table,
        |table, key| table.get(&key).and(DONE),
        |table, key| table.insert(key, 0).ok().and(DONE),
    );
}

/// Counts `operation` alone, and then while threads that have each called `visit` stay alive.
fn compare<M: Sync>(
    name: &str,
    found: Share,
    new: impl Fn() -> M,
    visit: impl Fn(&M, u64) -> Option<u64> + Sync,
    operation: impl Fn(&M, u64) -> Option<u64>,
) {
    for (side, threads) in [(Peer("alone"), 0), (Job(name), THREADS)] {
        let map = new();
        beside(threads, &|number| _ = visit(&map, number), &|| {
            side.repeat(found.clone(), &|draw| operation(&map, draw));
        });
    }
}

/// The threads come and go one by one, so that they leave the table and the heap the same in every
/// run.
fn beside(threads: usize, visit: &(dyn Fn(u64) + Sync), work: &dyn Fn()) {
    let visited = &Barrier::new(2);
    let exits = Vec::from_iter((0..threads).map(|_| Mutex::new(())));
    thread::scope(|scope| {
        let mut idlers = Vec::new();
        for (number, exit) in (0..).zip(&exits) {
            // A panic opens it too, so that a failed job ends.
            let closed = exit.lock();
            let idle = move || {
                visit(number);
                visited.wait();
                drop(exit.lock());
            };
            let thread = thread::Builder::new().stack_size(STACK);
            idlers.push((closed, thread.spawn_scoped(scope, idle).unwrap()));
            visited.wait();
        }
        work();
        for (closed, idler) in idlers {
            drop(closed);
            idler.join().unwrap();
        }
    });
}
