//! Runs one row on one map, for callgrind to count the instructions spent inside [`counted`].
//!
//! It is built as a user's program would be, in another crate and with the default release profile.
//! Each operation is a function of its own, so that no map gains by what a loop could hoist.

use std::env;
use std::hash::BuildHasher;
use std::process::ExitCode;
use std::time::Duration;

use dashmap::DashMap;
use foldhash::fast::RandomState;
use foldhash::quality::FixedState;
use tierhash::{Cache, Map, Table};

const ENTRIES: u64 = 100_000;
const OPERATIONS: u64 = 200_000;
const FITS: &str = "the entries fit";

trait Subject {
    fn read(&self, key: u64) -> Option<u64>;
    fn write(&self, key: u64);
    fn delete(&self, key: u64);
}

macro_rules! subject {
    ($type:ident, $($check:tt)*) => {
        impl Subject for $type<u64, u64, RandomState> {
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
struct Cloning<const FETCHES: bool>(Cache<u64, u64, RandomState>);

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

fn scramble(number: u64) -> u64 {
    FixedState::with_seed(1).hash_one(number)
}

impl Row {
    fn script(self, round: u64) -> Vec<(Op, u64)> {
        let operation = |index| {
            let draw = scramble((round << 32) + index);
            let op = match (self, (draw >> 32) % 10) {
                (Self::Write50, ..5) | (Self::Churn, ..4) => Op::Insert,
                (Self::Churn, ..8) => Op::Remove,
                _ => Op::Get,
            };
            let first_id = if self == Self::Miss { ENTRIES } else { 0 };
            (op, scramble(first_id + u64::from(draw as u32) % ENTRIES))
        };
        (0..OPERATIONS).map(operation).collect()
    }
}

/// Returns the hits.
#[inline(never)]
fn run(map: &impl Subject, script: &[(Op, u64)]) -> u64 {
    let mut hits = 0;
    for &(op, key) in script {
        match op {
            Op::Get => hits += map.read(key).unwrap_or(0),
            Op::Insert => map.write(key),
            Op::Remove => map.delete(key),
        }
    }
    hits
}

#[inline(never)]
fn counted(work: &dyn Fn() -> u64) -> u64 {
    // Without `black_box` this would be a jump, and callgrind would never see it return.
    std::hint::black_box(work())
}

fn measure(map: impl Subject, row: Row) {
    let stride = if row == Row::Churn { 2 } else { 1 };
    for id in (0..ENTRIES).step_by(stride) {
        map.write(scramble(id));
    }
    run(&map, &row.script(1));

    let script = row.script(2);
    let hits = counted(&|| run(&map, &script));
    let gets = script.iter().filter(|(op, _)| *op == Op::Get).count();
    let expected = match row {
        Row::Hit | Row::Write50 => 1.0..=1.0,
        Row::Miss => 0.0..=0.0,
        Row::Churn => 0.45..=0.55,
    };
    let share = hits as f64 / gets as f64;
    assert!(expected.contains(&share), "{hits} of {gets} gets hit");
    println!("{OPERATIONS}");
}

fn usage() -> ExitCode {
    eprintln!(
        "usage: instructions map|table|table-ttl|cache|get-cloned|fetch|dashmap hit|miss|write50|churn"
    );
    ExitCode::from(2)
}

fn main() -> ExitCode {
    let arguments = Vec::from_iter(env::args().skip(1));
    let [subject, row] = &arguments[..] else {
        return usage();
    };
    let row = match row.as_str() {
        "hit" => Row::Hit,
        "miss" => Row::Miss,
        "write50" => Row::Write50,
        "churn" => Row::Churn,
        _ => return usage(),
    };
    let (capacity, hasher) = (ENTRIES as usize, RandomState::default);
    // Deadlines are rounded to a share of the TTL. With a short one, the count would depend on
    // whether the rounded deadline moves during the run.
    let ttl = Duration::from_secs(360 * 86_400);
    macro_rules! pre_sized {
        ($builder:expr $(, $wrap:expr)?) => {{
            let map = $builder.hasher(hasher()).build().expect(FITS);
            map.reserve(capacity);
            measure($($wrap)?(map), row);
        }};
    }
    match subject.as_str() {
        "map" => pre_sized!(Map::builder()),
        "table" => pre_sized!(Table::builder(capacity)),
        "table-ttl" => pre_sized!(Table::builder(capacity).default_ttl(ttl)),
        "cache" => pre_sized!(Cache::builder(capacity)),
        "get-cloned" => pre_sized!(Cache::builder(capacity), Cloning::<false>),
        "fetch" => pre_sized!(Cache::builder(capacity), Cloning::<true>),
        "dashmap" => measure(DashMap::with_capacity_and_hasher(capacity, hasher()), row),
        _ => return usage(),
    }
    ExitCode::SUCCESS
}
