//! Four rows of the timed comparison, on maps that are sized in advance.

use dashmap::DashMap;
use tierhash::{Cache, Map, Table};

use crate::meter::Side::{Job, Peer};
use crate::meter::{ALL, HALF, NONE, OPERATIONS, Side, draws, scramble};
use crate::{Hasher, LIFETIME, SHARDS};

const ENTRIES: u64 = 100_000;
const FITS: &str = "the entries fit";

trait Subject {
    fn read(&self, key: u64) -> Option<u64>;
    fn write(&self, key: u64);
    fn delete(&self, key: u64);

    /// Returns the hits.
    fn run(&self, script: &[(Op, u64)]) -> u64 {
        let mut hits = 0;
        for &(op, key) in script {
            match op {
                Op::Get => hits += self.read(key).unwrap_or(0),
                Op::Insert => self.write(key),
                Op::Remove => self.delete(key),
            }
        }
        hits
    }
}

macro_rules! subject {
    ($type:ident, $($check:tt)*) => {
        impl Subject for $type<u64, u64, Hasher> {
            #[inline(never)]
            fn read(&self, key: u64) -> Option<u64> {
                self.get(&key).map(|value| *value)
            }

            #[inline(never)]
            fn write(&self, key: u64) {
                self.insert(key, 1)$($check)*;
            }

            #[inline(never)]
            fn delete(&self, key: u64) {
                self.remove(&key);
            }
        }
    };
}
subject!(Table, .expect(FITS));
subject!(Map,);
subject!(Cache,);
subject!(DashMap,);

/// A cache that is read by `fetch`, from a source that has nothing, or else by `get_cloned`.
struct Cloning<const FETCHES: bool>(Cache<u64, u64, Hasher>);

impl<const FETCHES: bool> Subject for Cloning<FETCHES> {
    #[inline(never)]
    fn read(&self, key: u64) -> Option<u64> {
        match FETCHES {
            true => self.0.fetch(&key, || Err(())).ok(),
            false => self.0.get_cloned(&key),
        }
    }

    fn write(&self, key: u64) {
        self.0.write(key);
    }

    fn delete(&self, key: u64) {
        self.0.delete(key);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Row {
    Hit,
    Miss,
    /// Half gets, half inserts that replace.
    Write50,
    /// In a half-full map: 40% inserts, 40% removes and 20% gets.
    Churn,
}

#[derive(Clone, Copy, PartialEq)]
enum Op {
    Get,
    Insert,
    Remove,
}

impl Row {
    fn script(self, round: u64) -> Vec<(Op, u64)> {
        let operation = |draw: u64| {
            let op = match (self, (draw >> 32) % 10) {
                (Self::Write50, ..5) | (Self::Churn, ..4) => Op::Insert,
                (Self::Churn, ..8) => Op::Remove,
                _ => Op::Get,
            };
            let first_id = if self == Self::Miss { ENTRIES } else { 0 };
            (op, scramble(first_id + u64::from(draw as u32) % ENTRIES))
        };
        draws(round).into_iter().map(operation).collect()
    }

    fn measure(self, side: Side, map: &dyn Subject) {
        map.run(&self.script(1));
        let (script, mut hits) = (self.script(2), 0);
        side.count(OPERATIONS, &mut || hits = map.run(&script));
        let gets = script.iter().filter(|(op, _)| *op == Op::Get).count();
        side.check(
            hits as f64 / gets as f64,
            match self {
                Self::Hit | Self::Write50 => ALL,
                Self::Miss => NONE,
                Self::Churn => HALF,
            },
        );
    }
}

pub fn run() {
    let full = [
        ("hits", Row::Hit),
        ("misses", Row::Miss),
        ("50% inserts", Row::Write50),
    ];
    for (stride, rows) in [(1, &full[..]), (2, &[("churn", Row::Churn)])] {
        let (peer, ours) = subjects();
        for map in ours.iter().map(|(_, map)| map).chain([&peer]) {
            (0..ENTRIES)
                .step_by(stride)
                .for_each(|id| map.write(scramble(id)));
        }
        for (label, row) in rows {
            row.measure(Peer("dashmap"), &*peer);
            for (name, map) in &ours {
                row.measure(Job(&format!("{label}, {name}")), &**map);
            }
        }
    }
}

type Built = Box<dyn Subject>;

/// dashmap, and ours by name.
fn subjects() -> (Built, [(&'static str, Built); 6]) {
    let (capacity, hasher) = (ENTRIES as usize, Hasher::default);
    macro_rules! pre_sized {
        ($builder:expr $(, $wrap:expr)?) => {{
            let map = $builder.hasher(hasher()).build().expect(FITS);
            map.reserve(capacity);
            Box::new($($wrap)?(map))
        }};
    }
    let peer = DashMap::with_capacity_and_hasher_and_shard_amount(capacity, hasher(), SHARDS);
    let ours: [(_, Built); 6] = [
        ("Map", pre_sized!(Map::builder())),
        ("Table", pre_sized!(Table::builder(capacity))),
        (
            "Table + TTL",
            pre_sized!(Table::builder(capacity).default_ttl(LIFETIME)),
        ),
        ("Cache", pre_sized!(Cache::builder(capacity))),
        (
            "get_cloned",
            pre_sized!(Cache::builder(capacity), Cloning::<false>),
        ),
        (
            "fetch",
            pre_sized!(Cache::builder(capacity), Cloning::<true>),
        ),
    ];
    (Box::new(peer), ours)
}
