//! Random sequences of calls, one at a time, against the model, with an audit after each.

use std::collections::HashMap;
use std::sync::Arc;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

use crate::history::call::{Call, Op, Subject};
use crate::history::journal::History;
use crate::history::model::{Found, Step};
use crate::history::script::{TTLS, ops, verdicts};
use crate::history::setup::{Callbacks, Container, Kind, Setup, Spread, either};
use crate::history::tracked::Name;
use crate::oracle::Oracle;
use crate::runtime::{Reshapes, for_all, in_parallel, stepping};

/// Room for which a map needs several segments.
const SPLITTING: usize = if cfg!(feature = "tiny") { 20 } else { 3_200 };

#[derive(Clone, Debug)]
struct Program {
    setup: Setup,
    /// How many keys are added first.
    prefill: u16,
    /// Each with whether a second thread makes it, which has its own permits and free nodes.
    calls: Vec<(Call, bool)>,
}

/// Nearly empty, a few buckets, and more than the places of one key.
fn capacities() -> BoxedStrategy<usize> {
    if cfg!(feature = "tiny") {
        (0..=12_usize).boxed()
    } else {
        let beyond_places = Setup::PLACES..Setup::PLACES + 8;
        prop_oneof![5 => 0..=4_usize, 5 => 10..=40_usize, 1 => beyond_places].boxed()
    }
}

fn setups(spread: Spread) -> impl Strategy<Value = Setup> {
    let kinds = select(&[Kind::Map, Kind::Table, Kind::LRU, Kind::ADAPTIVE]);
    let lifetimes = [0.5, 0.3, 0.2].map(|odds| option::weighted(odds, 1..=4_u64));
    // Some bounds are below the weight of one entry.
    let weights = option::weighted(0.6, prop_oneof![0..=6_u64, 0..=30_u64]);
    let callbacks = select(&Callbacks::CHOICES);
    (capacities(), kinds, weights, lifetimes, callbacks).prop_map(
        move |(capacity, kind, max_weight, lifetimes, callbacks)| Setup {
            kind,
            // A map panics where a table refuses a colliding key.
            capacity: if kind == Kind::Map {
                capacity.min(40)
            } else {
                capacity
            },
            max_weight: max_weight.filter(|_| kind.is_cache()),
            spread,
            default_ttl: lifetimes[0],
            reset_ttl: lifetimes[1],
            max_lifetime: lifetimes[2],
            callbacks,
        },
    )
}

fn calls(setup: Setup) -> impl Strategy<Value = Call> {
    let capacity = setup.capacity;
    let reweigh = move |bound| match setup.max_weight {
        Some(_) => Call::SetMaxWeight(bound),
        None => Call::ShrinkToFit,
    };
    let keys = || (0..capacity as u16 * 3 / 2 + 2).prop_map(Name);
    let any_op = (select(&TTLS), 0..4_usize, any::<prop::sample::Index>())
        .prop_map(|(ttl, verdict, op)| *op.get(&ops(ttl, verdicts(ttl)[verdict])));
    prop_oneof![
        60 => (keys(), any_op).prop_map(|(key, op)| Call::On(key, op)),
        20 => (keys(), select(&TTLS)).prop_map(|(key, ttl)| Call::On(key, Op::Add(ttl))),
        6 => Just(Call::Advance(1)),
        6 => select(&[Call::Iterate, Call::Purge, Call::Reclaim, Call::EvictIfFull]),
        2 => (0..=capacity + 1).prop_map(Call::SetCapacity),
        2 => (0..=setup.max_weight.unwrap_or(0)).prop_map(reweigh),
        3 => prop_oneof![9 => 0..=capacity + 4, 1 => Just(SPLITTING)].prop_map(Call::Reserve),
        2 => Just(Call::ShrinkToFit),
        1 => Just(Call::Clear),
    ]
}

fn programs(spread: Spread) -> impl Strategy<Value = Program> {
    setups(spread).prop_flat_map(|setup| {
        let full = setup.capacity as u16;
        let calls = vec((calls(setup), any::<bool>()), 0..100);
        (prop_oneof![0..=full, Just(full)], calls).prop_map(move |(prefill, calls)| Program {
            setup,
            prefill,
            calls,
        })
    })
}

/// Shows `judge` the history of each call, and then checks the callbacks and drops of all.
fn run(
    program: &Program,
    reshapes: &Reshapes,
    mut judge: impl FnMut(&Subject, &History),
) -> History {
    let mut subject = Arc::new(Subject::new(program.setup));
    let mut whole = History::default();
    let add = |key: u16| Call::On(Name(key), Op::Add(TTLS[usize::from(key % 2)]));
    let prefill = (0..program.prefill).map(|key| (add(key), false));
    let calls = prefill.chain(program.calls.iter().copied());
    for (position, (call, elsewhere)) in (1..).zip(calls) {
        let before = subject.outline();
        // Bounds the steps that the call may take.
        stepping(drop, || match elsewhere {
            true => in_parallel(&subject, 1, move |subject, _| subject.run(1, &[call])),
            false => subject.run(0, &[call]),
        });
        let history = subject.journal.take();
        judge(&subject, &history);
        whole.append(history);
        if position >= program.prefill {
            let subject = Arc::get_mut(&mut subject).unwrap();
            reshapes.note(before, subject.outline());
            subject.audit();
        }
    }
    let mut subject = Arc::into_inner(subject).unwrap();
    subject.audit_reclaimed();
    whole.append(subject.finish());
    whole.verify_callbacks(&program.setup);
    whole
}

impl History {
    fn append(&mut self, later: Self) {
        self.records.extend(later.records);
        self.exits.extend(later.exits);
        self.announcements.extend(later.announcements);
    }
}

fn follows_the_model(spread: Spread) {
    let reshapes = Arc::new(Reshapes::default());
    let seen = Arc::clone(&reshapes);
    for_all(150, programs(spread), move |program| {
        if program.setup.callbacks == Callbacks::None {
            // The oracle learns of exits from the callbacks.
            return run(program, &seen, |_, _| {}).verify(&program.setup);
        }
        let mut oracle = Oracle::new(program.setup);
        run(program, &seen, |subject, history| {
            oracle.follow(subject, history)
        });
    });
    reshapes.assert_each(1);
}

#[test]
fn good_hasher() {
    follows_the_model(Spread::Good);
}

#[test]
fn identity_hasher() {
    follows_the_model(Spread::Identity);
}

#[test]
fn high_bits_hasher() {
    follows_the_model(Spread::HighBits);
}

#[test]
fn constant_hasher() {
    follows_the_model(Spread::Constant);
}

/// Keys may be missed or stored twice, so there is no model, but none gets another's value.
#[test]
fn inconsistent_hasher() {
    for_all(150, programs(Spread::Inconsistent), |program| {
        let mut owners = HashMap::new();
        run(program, &Reshapes::default(), |subject, history| {
            let record = &history.records[0];
            if let Call::On(key, _) = record.call {
                owners.insert(record.value, key);
            }
            for (_, step) in &record.steps {
                if let Step::Access(access) = step
                    && let Found::Value(value) = access.found
                {
                    assert_eq!(owners[&value], access.key);
                }
            }
            either!(&subject.container, map => assert!(map.len() <= map.capacity()));
        });
    });
}

/// Without callbacks a cache's writes take a path of their own, where the oracle cannot follow.
/// They must leave the order that it has checked on the other path.
#[test]
fn lru_order_does_not_depend_on_callbacks() {
    for_all(100, programs(Spread::Good), |program| {
        let [plain, heard] = [Callbacks::None, Callbacks::Exits].map(|callbacks| {
            let setup = Setup {
                kind: Kind::LRU,
                max_lifetime: None,
                callbacks,
                ..program.setup
            };
            let (program, mut orders) = (
                Program {
                    setup,
                    ..program.clone()
                },
                Vec::new(),
            );
            run(&program, &Reshapes::default(), |subject, _| {
                if let Container::Cache(cache) = &subject.container {
                    orders.push(Vec::from_iter(cache.iter_by_recency().map(|it| it.read())));
                }
            });
            orders
        });
        assert_eq!(plain, heard);
    });
}
