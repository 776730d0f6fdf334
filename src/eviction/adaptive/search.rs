//! One thread's search for victims, a block of slots at a time.

use std::ops::Range;

use super::dial::{BLOCK, Cursor, Dial};
use super::tuning::{Allowances, EFFORT};
use super::usage::{OLDEST, Time, Usage};
use crate::sync::Tally;

/// The entries that a search examines before it settles for one that is not due yet.
const PATIENCE: u64 = 6 * EFFORT;
/// The fewest entries that the hand passes for each victim, on average. If it took every one, it
/// would empty the buckets behind it while those ahead overflowed.
const SPACING: u64 = EFFORT / 2;

#[derive(Default)]
pub(super) struct Search {
    cursor: Cursor,
    /// The last block that the hand passed, and a bit for each entry that was due there.
    block: Tally,
    due: Tally,
    /// Entries that the hand has passed, less `spacing` for each victim.
    credit: Tally,
    /// [`PATIENCE`] and [`SPACING`], or less in a cache of a few entries.
    patience: Tally,
    spacing: Tally,
    weyl_sequence: Tally,
}

impl Search {
    /// Makes a stretch of the dial yield about `batch` victims.
    pub(super) fn scale_to(&self, population: u64, batch: u64) {
        self.patience.set(PATIENCE.min(population));
        self.spacing.set(SPACING.min(population / SPACING));
        self.cursor
            .stretches
            .set(population.div_ceil(batch * EFFORT));
    }

    /// Four bits that follow no pattern of the workload's.
    #[inline]
    pub(super) fn chance(&self) -> u32 {
        self.weyl_sequence.add(0x9e37_79b9_7f4a_7c15);
        (self.weyl_sequence.get() >> 60) as u32
    }

    /// Moves the hand on to an entry that is due, or else picks the nearest to it that it passed.
    /// Also gives the effort that this took.
    pub(super) fn run(
        &self,
        dial: &Dial,
        allowances: Allowances,
        now: Time,
    ) -> (Option<usize>, u64) {
        let time_left = |slot: &usize| allowances.time_left(dial.get(*slot), now);
        let (mut examined, mut least_time_left, mut best_block) = (0, i16::MAX, None);
        for _ in 0..dial.reach(&self.cursor) {
            // An entry may have been used since its block was read.
            let mut due = std::iter::from_fn(|| self.take_due());
            if let Some(slot) = due.find(|slot| time_left(slot) == 0) {
                return (Some(slot), examined);
            }
            if examined >= self.patience.get() {
                break;
            }
            let Some(block) = dial.step(&self.cursor) else {
                continue;
            };
            let survey = Survey::new(dial.read(block), allowances, now);
            if survey.population == 0 {
                dial.skip(block);
            } else if survey.is_about_to_wrap {
                stop_wrapping(dial, block, now);
            }
            if survey.least_time_left < least_time_left {
                (least_time_left, best_block) = (survey.least_time_left, Some(block));
            }
            let population = u64::from(survey.population);
            examined += population;
            self.block.set(block as u64);
            self.due.set(survey.due.into());
            self.credit
                .set(PATIENCE.min(self.credit.get() + population));
        }
        let choice = best_block.and_then(|block| slots_of(block).min_by_key(time_left));
        // A small cache runs out of entries sooner, but its tenure is no less too long.
        (choice, PATIENCE)
    }

    /// One of the last block's due entries, unless the hand must first move on.
    #[inline]
    fn take_due(&self) -> Option<usize> {
        let due = self.due.get() as u16;
        let credit = self
            .credit
            .get()
            .checked_sub(self.spacing.get())
            .filter(|_| due != 0)?;
        // While many are due, taking the oldest would drop all of a loop in order, and taking
        // the first would spare the others for ever.
        let start = self.chance();
        let offset = (due.rotate_right(start).trailing_zeros() + start) % u16::BITS;
        self.credit.set(credit);
        self.due.set((due ^ (1 << offset)).into());
        Some(self.block.get() as usize * BLOCK + offset as usize)
    }
}

fn slots_of(block: usize) -> Range<usize> {
    block * BLOCK..(block + 1) * BLOCK
}

/// Keeps long-unused entries from looking fresh again.
#[cold]
fn stop_wrapping(dial: &Dial, block: usize, now: Time) {
    for slot in slots_of(block) {
        let usage = dial.get(slot);
        if usage.is_about_to_wrap(now) {
            dial.restamp(slot, usage, now.earlier_by(OLDEST));
        }
    }
}

/// What a block holds.
struct Survey {
    population: u16,
    /// A bit for each entry that is due.
    due: u16,
    least_time_left: i16,
    is_about_to_wrap: bool,
}

impl Survey {
    /// It has no branches and only 16-bit numbers, so it compiles to vector instructions.
    #[inline]
    fn new(usages: [Usage; BLOCK], allowances: Allowances, now: Time) -> Self {
        let mut survey = Self {
            population: 0,
            due: 0,
            least_time_left: i16::MAX,
            is_about_to_wrap: false,
        };
        for (offset, &usage) in usages.iter().enumerate() {
            let time_left = allowances.time_left(usage, now);
            survey.population += u16::from(usage.is_occupied());
            survey.due |= if time_left == 0 { 1 << offset } else { 0 };
            survey.least_time_left = survey.least_time_left.min(time_left);
            survey.is_about_to_wrap |= usage.is_about_to_wrap(now);
        }
        survey
    }
}
