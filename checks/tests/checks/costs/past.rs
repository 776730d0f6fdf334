//! A container with a random past costs what a fresh one of the same contents does.

use std::future::{self, Future};
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Waker};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use shuttle::sync::Barrier;
use shuttle::thread;
use tierhash::{Cache, Stats, Ttl};

use super::steps;
use crate::history::call::{Call, Op, Subject};
use crate::history::script::ticks;
use crate::history::setup::{Callbacks, Container, Hashes, Kind, Setup, Spread, either};
use crate::history::tracked::{Census, Key, Name, Value};
use crate::runtime::{for_all, in_parallel, repeat};

/// No past uses these keys.
const UNUSED: Range<u16> = 60_000..60_100;
const LIFETIME: u64 = 5;
/// A node with the word for its weight.
const NODE_BYTES: usize = size_of::<(u64, Key, Value, u64)>();
/// A free node's share of a full list.
const LISTED_BYTES: usize = 5;

#[derive(Clone, Debug)]
enum Event {
    /// So many threads are alive together, and each makes this call a few times.
    Threads(usize, Op),
    /// So many loads are in flight together, and are then given up.
    Loads(u16),
    /// These keys are written. All but one in so many then expire and are read.
    Expiry(Range<u16>, usize),
    /// The same, but they are removed.
    Entries(Range<u16>, usize),
    Clear,
    /// A cache's bounds are divided by this, and then restored.
    Squeeze(usize),
    /// A thread holds a pin through so many writes, and then leaves.
    StalledReader(u16),
}

fn events() -> impl Strategy<Value = Event> {
    let count = || prop_oneof![4 => 1..600_u16, 1 => Just(4_500)];
    let keys = || (0..500_u16, count()).prop_map(|(first, count)| first..first + count);
    let op = select(&[Op::Get, Op::Insert(Ttl::Never), Op::Remove]);
    prop_oneof![
        3 => (8..48_usize, op).prop_map(|(count, op)| Event::Threads(count, op)),
        2 => (100..600_u16).prop_map(Event::Loads),
        2 => (keys(), 2..100_usize).prop_map(|(keys, kept)| Event::Expiry(keys, kept)),
        3 => (keys(), 1..100_usize).prop_map(|(keys, kept)| Event::Entries(keys, kept)),
        1 => Just(Event::Clear),
        1 => (2..20_usize).prop_map(Event::Squeeze),
        2 => (100..1_000_u16).prop_map(Event::StalledReader),
    ]
}

impl Subject {
    /// Makes a call and keeps no record of it.
    fn call(&self, call: Call) {
        self.run(0, &[call]);
        self.journal.take();
    }

    fn on(&self, key: u16, op: Op) {
        self.call(Call::On(Name(key), op));
    }

    /// The same, with no reader in the way, so that removed values must not pile up.
    fn on_alone(&self, key: u16, op: Op) {
        self.on(key, op);
        self.assert_no_pile();
    }

    fn assert_no_pile(&self) {
        // Counted first, since a call may drop some.
        let (alive, len) = (self.journal.census.alive() / 2, self.len());
        let removed = alive - len;
        assert!(
            removed <= 16 + len / 8 + 4,
            "{removed} removed values are alive beside {len}"
        );
    }

    fn len(&self) -> usize {
        either!(&self.container, map => map.len())
    }

    fn live_through(self: &Arc<Self>, event: &Event) {
        let write = Op::Insert(Ttl::Never);
        match *event {
            Event::Threads(count, op) => {
                let all_alive = Arc::new(Barrier::new(count));
                in_parallel(self, count, move |subject, thread| {
                    (0..8).for_each(|n| subject.on(8 * thread as u16 + n, op));
                    all_alive.wait();
                });
                // The threads that have left can drop nothing, so it is the next call that must.
                self.on(UNUSED.start, Op::Get);
            }
            Event::Loads(count) => {
                let Container::Cache(cache) = &self.container else {
                    return;
                };
                let begin = |key| {
                    let (key, load) = (self.journal.census.track(Name(key)), future::pending());
                    let mut call = Box::pin(cache.get_or_load_async::<()>(key, load));
                    let poll = call.as_mut().poll(&mut Context::from_waker(Waker::noop()));
                    assert!(poll.is_pending());
                    call
                };
                drop(Vec::from_iter((10_000..10_000 + count).map(begin)));
            }
            Event::Expiry(ref keys, kept) => {
                for (position, key) in keys.clone().enumerate() {
                    let is_kept = position % kept == 0;
                    self.on_alone(
                        key,
                        if is_kept {
                            write
                        } else {
                            Op::Insert(ticks(LIFETIME))
                        },
                    );
                }
                self.call(Call::Advance(LIFETIME));
                keys.clone().for_each(|key| self.on_alone(key, Op::Get));
            }
            Event::Entries(ref keys, kept) => {
                keys.clone().for_each(|key| self.on_alone(key, write));
                let leaving = keys
                    .clone()
                    .enumerate()
                    .filter(|(position, _)| position % kept > 0);
                leaving.for_each(|(_, key)| self.on_alone(key, Op::Remove));
            }
            Event::Clear => self.call(Call::Clear),
            Event::Squeeze(divisor) => {
                for divisor in [divisor, 1] {
                    if let Some(bound) = self.setup.max_weight {
                        self.call(Call::SetMaxWeight(bound / divisor as u64));
                    }
                    self.call(Call::SetCapacity(self.setup.capacity / divisor));
                }
            }
            Event::StalledReader(writes) => {
                let meeting = Arc::new(Barrier::new(2));
                let (subject, with_writer) = (Arc::clone(self), Arc::clone(&meeting));
                let reader = thread::spawn(move || {
                    // A thread's first call collects in any case.
                    subject.on(UNUSED.start, Op::Peek);
                    either!(&subject.container, map => {
                        let _pin = map.pin();
                        with_writer.wait();
                        with_writer.wait();
                    });
                });
                meeting.wait();
                (0..writes).for_each(|n| self.on(n % 16, write));
                meeting.wait();
                // The writer is idle from here on, so it is the reader that must drop the values.
                reader.join().unwrap();
            }
        }
        self.assert_no_pile();
    }

    fn contents(&self) -> Vec<u16> {
        let mut keys =
            either!(&self.container, map => Vec::from_iter(map.iter().map(|it| it.key().read().0)));
        keys.sort_unstable();
        keys
    }

    fn fill(&self, keys: &[u16]) {
        keys.iter()
            .for_each(|&key| self.on(key, Op::Insert(Ttl::Never)));
    }

    /// The mean steps of each kind of call.
    fn costs(&self, keys: &[u16]) -> Vec<(&'static str, usize)> {
        // What a hit costs under LRU depends on the order of use.
        keys.iter().for_each(|&key| self.on(key, Op::Get));
        let present = |n: u16| {
            keys.get(usize::from(n) % keys.len().max(1))
                .map_or(0, |&key| key)
        };
        let mean = |call: &dyn Fn(u16)| steps(|| UNUSED.for_each(call)) / UNUSED.len();
        let pass = |key, op| [op, Op::Remove].into_iter().for_each(|op| self.on(key, op));
        vec![
            (
                "walk",
                steps(|| self.call(Call::Iterate)) / (keys.len() + 16),
            ),
            ("len", mean(&|_| _ = self.len())),
            ("hit", mean(&|n| self.on(present(n), Op::Get))),
            ("miss", mean(&|key| self.on(key, Op::Get))),
            (
                "overwrite",
                mean(&|n| self.on(present(n), Op::Insert(Ttl::Never))),
            ),
            ("add", mean(&|key| pass(key, Op::Add(ticks(1))))),
            ("load", mean(&|key| pass(key, Op::GetOrLoad))),
            ("purge", mean(&|_| self.call(Call::Purge))),
        ]
    }

    fn shrunk(&self) -> Stats {
        self.call(Call::ShrinkToFit);
        either!(&self.container, map => map.stats())
    }
}

fn compare((setup, past): &(Setup, Vec<Event>)) {
    let (aged, fresh) = (Arc::new(Subject::new(*setup)), Subject::new(*setup));
    past.iter().for_each(|event| aged.live_through(event));
    let keys = aged.contents();
    fresh.fill(&keys);
    for ((call, aged), (_, fresh)) in aged.costs(&keys).into_iter().zip(fresh.costs(&keys)) {
        assert!(
            aged <= fresh + fresh / 2 + 4,
            "{call}: {aged} steps, and {fresh} when fresh"
        );
    }

    let wanted = fresh.shrunk().bytes;
    let assert_near = |bytes: usize, what| {
        // The last slab may be nearly unused.
        let allowed = wanted + wanted / 4 + 256 * NODE_BYTES;
        assert!(
            bytes <= allowed,
            "{what}: {bytes} bytes, and {wanted} when fresh"
        );
    };
    // Nodes never move, so survivors keep the free nodes of their slabs, and the lists of those.
    let stats = aged.shrunk();
    let held = stats.nodes_free * (NODE_BYTES + LISTED_BYTES);
    assert_near(stats.bytes.saturating_sub(held), "with survivors");
    either!(&aged.container, map => map.clear());
    aged.fill(&keys);
    assert_near(aged.shrunk().bytes, "filled again");
    Arc::into_inner(aged).unwrap().audit_reclaimed();
}

fn check(kind: Kind) {
    let setups =
        (select(&[30, 400, 5_000]), any::<bool>()).prop_map(move |(capacity, weighs)| Setup {
            kind,
            capacity,
            max_weight: (weighs && kind.is_cache()).then_some(6 * capacity as u64),
            spread: Spread::Good,
            callbacks: Callbacks::None,
            ..Setup::default()
        });
    for_all(20, (setups, vec(events(), 2..8)), compare);
}

#[test]
fn of_a_map() {
    check(Kind::Map);
}

#[test]
fn of_a_table() {
    check(Kind::Table);
}

#[test]
fn of_an_lru_cache() {
    check(Kind::LRU);
}

#[test]
fn of_an_adaptive_cache() {
    check(Kind::ADAPTIVE);
}

/// Few enough entries are removed that only their weight can be the reason to drop them.
#[test]
fn removed_weight_does_not_pile_up() {
    const HEAVY: u32 = 1_000;
    repeat(1, |_| {
        let census = Census::default();
        let builder = Cache::builder_by_weight(u64::from(16 * HEAVY), |_, it: &Value| it.read());
        let cache = builder.hasher(Hashes::from(Spread::Good)).build().unwrap();
        cache.extend((0..2_000).map(|key| (key, census.track(1))));
        for _ in 0..200 {
            cache.insert(0, census.track(HEAVY));
            // An eighth of the bound, and four entries.
            let removed = census.alive() - cache.len();
            assert!(removed <= 2 + 4, "{removed} heavy values are alive");
        }
    });
}
