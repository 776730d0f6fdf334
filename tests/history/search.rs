//! The search for an order of a history's steps that the model allows, within a fixed budget.
//!
//! It is Wing and Gong's depth-first search, with Lowe's memory of the positions already seen.

use std::collections::HashSet;
use std::ops::Range;

use super::journal::Instant;
use super::model::{Change, Step, World};
use super::setup::Setup;

/// The most positions that one search may reach. Each costs one try of every step that could come
/// next, so this bounds time as well as memory, and alike on every machine.
const MAX_POSITIONS: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    Legal,
    Illegal,
    /// The budget ran out first.
    Undecided,
}

type Timed = (Range<Instant>, Step);

/// Looks for an instant in each step's span at which the model allows it.
pub fn linearize(setup: &Setup, mut steps: Vec<Timed>) -> Finding {
    // The step that must end first is the likeliest to come next.
    steps.sort_by_key(|(span, _)| span.end);
    let mut seen = HashSet::new();
    let mut open = vec![Position {
        taken: vec![false; steps.len()],
        world: World::default(),
    }];
    while let Some(position) = open.pop() {
        if !position.taken.contains(&false) {
            return Finding::Legal;
        }
        if seen.len() > MAX_POSITIONS {
            return Finding::Undecided;
        }
        let next = position.successors(setup, &steps).into_iter().rev();
        open.extend(next.filter(|next| seen.insert(next.clone())));
    }
    Finding::Illegal
}

/// Some of the steps, and a world that they can lead to.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Position {
    taken: Vec<bool>,
    world: World,
}

impl Position {
    /// `steps` are in the order of their ends.
    fn successors(&self, setup: &Setup, steps: &[Timed]) -> Vec<Self> {
        let left = (0..steps.len()).filter(|&index| !self.taken[index]);
        let first_end = left.clone().next().map(|index| steps[index].0.end);
        let mut successors = Vec::new();
        for index in left.filter(|&index| Some(steps[index].0.start) <= first_end) {
            let step = &steps[index].1;
            let worlds = self.world.after(setup, step);
            // A look that is allowed now gains nothing by waiting, so no other order need be tried.
            if only_looks(step) && worlds.contains(&self.world) {
                return vec![self.after(index, self.world.clone())];
            }
            successors.extend(worlds.into_iter().map(|world| self.after(index, world)));
        }
        successors
    }

    fn after(&self, index: usize, world: World) -> Self {
        let mut taken = self.taken.clone();
        taken[index] = true;
        Self { taken, world }
    }
}

/// Whether no later step can depend on when this one was taken.
fn only_looks(step: &Step) -> bool {
    match step {
        Step::Refused(..) | Step::Crowded(_) => true,
        Step::Access(access) => access.if_present == Change::Nothing && access.if_absent.is_none(),
        _ => false,
    }
}
