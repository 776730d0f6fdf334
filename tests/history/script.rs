//! Seeded programs for a few threads that crowd a few keys.

use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tierhash::{Ttl, Verdict};

use super::call::{Call, Decision, Op};
use super::setup::{Callbacks, Kind, Setup, Spread};
use super::tracked::Name;

pub const fn ticks(count: u64) -> Ttl {
    Ttl::After(Duration::from_secs(count))
}

pub const TTLS: [Ttl; 6] = [
    Ttl::Default,
    Ttl::Never,
    ticks(0),
    ticks(1),
    ticks(2),
    ticks(4),
];

pub fn verdicts(ttl: Ttl) -> [Verdict; 4] {
    use Verdict::*;
    [Refresh, Keep, SetTtl(ttl), Remove]
}

/// One of each single-key operation.
pub fn ops(ttl: Ttl, verdict: Verdict) -> [Op; 19] {
    [
        Op::Add(ttl),
        Op::AddOr(ttl, verdict),
        Op::Insert(ttl),
        Op::Swap,
        Op::Upsert,
        Op::Compute(Decision::Put(ttl), Decision::Remove),
        Op::Compute(Decision::Remove, Decision::Put(ttl)),
        Op::Compute(Decision::Amend, Decision::Keep),
        Op::GetOrInsertWith,
        Op::GetOrLoad,
        Op::Update,
        Op::SetTtl(ttl),
        Op::Get,
        Op::GetMany,
        Op::GetAnd(verdict),
        Op::Peek,
        Op::ContainsKey,
        Op::Remove,
        Op::RemoveIf,
    ]
}

#[derive(Debug)]
pub struct Script {
    pub setup: Setup,
    /// Run alone, first.
    pub opening: Vec<Call>,
    pub threads: Vec<Vec<Call>>,
    /// Run alone, last: it reads every key, and then fills whatever room is left.
    pub closing: Vec<Call>,
}

impl Script {
    pub fn new(seed: u64, kind: Kind, threads: usize, calls: usize) -> Self {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let (capacity, keys) = (rng.random_range(1..=5), rng.random_range(1..=5));
        // Sometimes, colliding bystanders leave just one slot of a full-sized home bucket.
        let bystanders = if rng.random_ratio(1, 8) { 11 } else { 0 };
        let mut lifetime = |odds| rng.random_ratio(1, odds).then(|| rng.random_range(1..=3));
        let setup = Setup {
            capacity: capacity + usize::from(bystanders),
            kind,
            default_ttl: lifetime(2),
            reset_ttl: lifetime(3),
            max_lifetime: lifetime(8),
            max_weight: (kind.is_cache() && rng.random_ratio(1, 4))
                .then(|| rng.random_range(5..=12)),
            spread: pick(rng, &[Spread::Constant, Spread::Good]),
            callbacks: pick(rng, &Callbacks::CHOICES),
        };
        // A few kinds of call at a time meet each other more often than all kinds at once would.
        let mut menu = vec![Call::On(Name(0), Op::Add(pick(rng, &TTLS)))];
        menu.extend((0..rng.random_range(2..=10)).map(|_| any_call(rng, &setup)));
        // In a tiny build the one splits segments, and the other merges or rebuilds them.
        let rebuilds = [Call::Reserve(rng.random_range(1..=8)), Call::ShrinkToFit];
        let has_rebuilds = rng.random_bool(0.5);
        menu.extend(rebuilds.iter().filter(|_| has_rebuilds));
        let first = rng.random_ratio(1, 3).then_some(rebuilds[0]);
        let mut draw = |count, may_load| {
            let draws = std::iter::repeat_with(|| match pick(rng, &menu) {
                Call::On(_, op) => Call::On(Name(rng.random_range(0..keys)), op),
                call => call,
            });
            let allowed = |call: &Call| may_load || !matches!(call, Call::On(_, Op::GetOrLoad));
            Vec::from_iter(draws.filter(allowed).take(count))
        };
        let on = |op| move |key| Call::On(Name(key), op);
        let filler = on(Op::Add(Ttl::Never));
        let opening = (100..100 + bystanders)
            .map(filler)
            .chain(first)
            .chain(draw(4, true));
        let fill = (200..=200 + capacity as u16).map(filler);
        Self {
            setup,
            opening: opening.collect(),
            threads: (0..threads).map(|n| draw(calls, n == 0)).collect(),
            closing: (0..keys).map(on(Op::Peek)).chain(fill).collect(),
        }
    }
}

fn pick<T: Copy>(rng: &mut SmallRng, choices: &[T]) -> T {
    *choices.choose(rng).unwrap()
}

fn any_call(rng: &mut SmallRng, setup: &Setup) -> Call {
    let verdict = verdicts(pick(rng, &TTLS));
    let ops = ops(pick(rng, &TTLS), pick(rng, &verdict));
    let resize = Call::SetCapacity(rng.random_range(0..=setup.capacity));
    let whole = [Call::Iterate, Call::Clear, Call::Purge, Call::Reclaim];
    let reweigh = |bound| Call::SetMaxWeight(rng.random_range(0..=bound));
    let reweigh = setup.max_weight.map(reweigh);
    match rng.random_range(0..14) {
        0 | 1 => Call::Advance(1),
        2 => Call::On(Name(0), Op::Remove),
        3 => pick(rng, &whole),
        4 if setup.kind.is_cache() => pick(rng, &[Call::EvictIfFull, resize, resize]),
        5 if let Some(reweigh) = reweigh => reweigh,
        _ => Call::On(Name(0), pick(rng, &ops)),
    }
}
