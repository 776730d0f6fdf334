//! What a race must be able to lead to, and what it may.

mod map;

use std::collections::BTreeSet;

use tierhash::Eviction;

use crate::op::{Exit, Op, Outcome, Reply};
use crate::setup::Setup;
use map::{Map, Room};

const ONE_ENTRY: Room = Room {
    entries: 1,
    weight: 0,
};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct State {
    map: Map,
    /// By thread, as are the claims.
    replies: Vec<Vec<Reply>>,
    /// Room that an operation in flight holds without an entry to show for it.
    claims: Vec<Room>,
}

impl State {
    fn outcome(&self) -> Outcome {
        let mut entries = self.map.entries.clone();
        entries.sort_unstable();
        Outcome {
            replies: self.replies.clone(),
            entries,
            exits: self.map.exits.clone(),
        }
    }

    fn claimed(&self) -> Room {
        let claims = self.claims.iter();
        claims.fold(Room::default(), |sum, &claim| sum + claim)
    }

    fn after(&self, thread: usize, (map, reply): (Map, Reply)) -> Self {
        let mut next = self.clone();
        next.map = map;
        next.replies[thread].push(reply);
        next
    }
}

pub(crate) struct Spec<'a> {
    setup: Setup,
    threads: &'a [Vec<Op>],
    start: State,
}

impl<'a> Spec<'a> {
    pub(crate) fn new(setup: Setup, given: &[Op], threads: &'a [Vec<Op>]) -> Self {
        let mut map = Map::new(setup);
        for &op in given {
            map.apply(op);
            assert!(map.fits(Room::default()), "{op:?} does not fit");
        }
        let start = State {
            map,
            replies: vec![Vec::new(); threads.len()],
            claims: vec![Room::default(); threads.len()],
        };
        Self {
            setup,
            threads,
            start,
        }
    }

    /// For each order of the operations, its outcomes when none overlap: several only if the
    /// eviction policy has a choice.
    pub(crate) fn serial_outcomes(&self) -> Vec<BTreeSet<Outcome>> {
        let (mut orders, mut unfinished) = (Vec::new(), vec![vec![self.start.clone()]]);
        while let Some(states) = unfinished.pop() {
            if self.next_ops(&states[0]).next().is_none() {
                orders.push(states.iter().map(State::outcome).collect());
            }
            for (thread, op) in self.next_ops(&states[0]) {
                let step = |state: &State| {
                    let results = self.alone(&state.map, op).into_iter();
                    Vec::from_iter(results.map(|result| state.after(thread, result)))
                };
                unfinished.push(states.iter().flat_map(step).collect());
            }
        }
        orders
    }

    /// The outcomes when operations overlap. Each still takes effect at one instant, but the room
    /// for a write is taken before that, and a cache may then evict any entry.
    pub(crate) fn legal_outcomes(&self) -> BTreeSet<Outcome> {
        let (mut seen, mut unvisited) = (BTreeSet::new(), vec![self.start.clone()]);
        while let Some(state) = unvisited.pop() {
            if !seen.insert(state.clone()) {
                continue;
            }
            for (thread, op) in self.next_ops(&state) {
                let mut claiming = state.clone();
                claiming.claims[thread] = state.map.need(op);
                unvisited.push(claiming);
                unvisited.extend(self.overlapping(&state, thread, op));
            }
            if self.setup.eviction.is_some() && !state.map.fits(state.claimed()) {
                let victims = evictions(&state.map, state.map.entries.len());
                unvisited.extend(victims.map(|(map, _)| State {
                    map,
                    ..state.clone()
                }));
            }
        }
        seen.iter()
            .filter(|state| self.next_ops(state).next().is_none())
            .filter(|state| state.map.fits(Room::default()))
            .map(State::outcome)
            .collect()
    }

    fn next_ops(&self, state: &State) -> impl Iterator<Item = (usize, Op)> {
        let threads = self.threads.iter().zip(&state.replies).enumerate();
        threads.filter_map(|(thread, (ops, replies))| Some((thread, *ops.get(replies.len())?)))
    }

    /// What `op` can do with nothing else in flight.
    fn alone(&self, before: &Map, op: Op) -> Vec<(Map, Reply)> {
        let mut map = before.clone();
        let reply = map.apply(op);
        match self.setup.eviction {
            None if map.fits(Room::default()) => vec![(map, reply)],
            None => vec![(before.clone(), Reply::Full)],
            Some(_) if op == Op::EvictIfFull && !map.fits(ONE_ENTRY) => {
                self.victims(&map).collect()
            }
            Some(_) => self.shed(map).into_iter().map(|map| (map, reply)).collect(),
        }
    }

    fn shed(&self, map: Map) -> Vec<Map> {
        if map.fits(Room::default()) {
            return vec![map];
        }
        let smaller = self.victims(&map);
        smaller.flat_map(|(map, _)| self.shed(map)).collect()
    }

    fn victims(&self, map: &Map) -> impl Iterator<Item = (Map, Reply)> {
        match self.setup.eviction {
            Some(Eviction::Lru) => evictions(map, 1),
            _ => evictions(map, map.entries.len()),
        }
    }

    /// What `op` can do at the instant that it takes effect among others.
    fn overlapping(&self, state: &State, thread: usize, op: Op) -> Vec<State> {
        let mut released = state.clone();
        released.claims[thread] = Room::default();
        let (before, need) = (&state.map, state.map.need(op));
        let mut map = before.clone();
        let reply = map.apply(op);

        let mut holding = state.clone();
        holding.claims[thread] = self.held_until_return(state, thread, op, &map);

        let mut results = Vec::new();
        let (used, max_weight) = (map.used(), self.setup.max_weight.unwrap_or(u32::MAX));
        if used.entries <= self.setup.capacity && used.weight <= max_weight {
            results.push((&holding, (map, reply)));
        }
        let is_full = !before.fits(released.claimed() + ONE_ENTRY);
        if is_full && self.setup.eviction.is_none() && need.entries > 0 {
            results.push((&released, (before.clone(), Reply::Full)));
        }
        let is_crowded_out = need.entries > 0 && !before.could_hold(released.claimed() + need);
        if is_crowded_out && self.setup.eviction.is_some() && matches!(op, Op::Add(..)) {
            results.push((&released, (before.clone(), Reply::Did(false))));
        }
        if op == Op::EvictIfFull {
            if !before.fits(ONE_ENTRY) {
                results.clear();
            }
            let victims = evictions(before, before.entries.len()).filter(|_| is_full);
            results.extend(victims.map(|result| (&released, result)));
        }
        let results = results.into_iter();
        Vec::from_iter(results.map(|(state, result)| state.after(thread, result)))
    }

    /// The room that `op` may keep from others once it has taken effect, leaving `after`.
    fn held_until_return(&self, state: &State, thread: usize, op: Op, after: &Map) -> Room {
        let (claim, before) = (state.claims[thread], state.map.used());
        match op {
            // Each add that races with a fall in capacity may evict one entry too many.
            Op::SetCapacity(capacity) if capacity < state.map.capacity() => {
                let all_ops = self.threads.iter().flatten();
                Room {
                    entries: all_ops.filter(|op| matches!(op, Op::Add(..))).count(),
                    weight: 0,
                }
            }
            _ if after.used().entries > before.entries => Room::default(),
            // A claim that proved needless, and weight that was freed. A permit is free at once.
            _ => Room {
                weight: claim.weight + before.weight.saturating_sub(after.used().weight),
                ..claim
            },
        }
    }
}

/// The map without each of its `oldest` entries in turn.
fn evictions(map: &Map, oldest: usize) -> impl Iterator<Item = (Map, Reply)> {
    (0..oldest).map(|position| {
        let mut map = map.clone();
        let victim = map.end(position, Exit::Evicted);
        (map, Reply::Found(victim))
    })
}
