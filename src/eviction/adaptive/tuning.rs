//! The passing of time, and the feedback that sets the length of probation.
//!
//! A *regret* is a miss on a key that was evicted a short while ago. Room should go to the class,
//! probation or protected, that has more regrets for each of its evictions.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::cell::{Cell8, Cell16};
use super::history::Evicted;
use super::rank::{Class, Limits, TURN};
use crate::sync::Tally;

/// The most that one regret moves probation, in new keys.
const GAIN: f64 = 3.0;
/// What a regret weighs although the other class has no evictions to compare with.
const LEAST_WEIGHT: f64 = 1.0 / 8.0;
/// The share of probation that is lost in a turn. A loop or a scan causes no regrets when every
/// entry is on probation, so regrets alone would never end that.
const DECAY: f64 = 1.0 / 32.0;
/// In turns. The hand needs the rest of the cache to find victims in.
const LONGEST_PROBATION: f64 = 0.9;
/// The evictions over which the share of protected victims is averaged.
const SHARE_WINDOW: f64 = 64.0;
/// One, in the fixed-point halves of [`Tuning::fractions`].
const ONE: f64 = (1_u64 << u32::BITS) as f64;

/// What one thread has seen in its present batch.
#[derive(Default)]
pub(super) struct Evidence {
    /// Each regret counts for up to [`TURN`].
    probation_regrets: Cell16,
    protected_regrets: Cell16,
    probation_victims: Cell8,
    protected_victims: Cell8,
}

impl Evidence {
    #[inline]
    pub(super) fn count_victim(&self, class: Class) {
        let victims = match class {
            Class::Protected => &self.protected_victims,
            Class::New | Class::Seen => &self.probation_victims,
        };
        victims.set(victims.get().saturating_add(1));
    }

    /// A regret counts for less the more room it would have taken to avoid.
    #[inline]
    pub(super) fn count_miss(&self, Evicted { class, age }: Evicted, limits: Limits) {
        let (regrets, weight) = match class {
            // Its window is half as long, which errs towards LRU.
            Class::Protected => (&self.protected_regrets, TURN.saturating_sub(2 * age)),
            // The keys of a loop come back again and again, but keeping one longer would only
            // push out another that is needed sooner.
            Class::Seen if age >= limits.tenure() => return,
            _ => (
                &self.probation_regrets,
                TURN.saturating_sub(age.saturating_sub(limits.probation())),
            ),
        };
        regrets.set(regrets.get().saturating_add(weight));
    }

    pub(super) fn has_victims(&self) -> bool {
        self.probation_victims.get() | self.protected_victims.get() != 0
    }
}

/// What the threads' batches add up to.
#[derive(Default)]
pub(super) struct Tuning {
    /// Probation as a part of a turn, over the part of a tick that has passed. Relaxed: a hint.
    fractions: AtomicU64,
    /// A race on either of these loses one batch's news.
    entries: Tally,
    /// The bits of an `f64`.
    protected_share: Tally,
}

impl Tuning {
    /// As of the last batch.
    #[inline]
    pub(super) fn entries(&self) -> u64 {
        self.entries.get()
    }

    pub(super) fn shrink_to(&self, entries: u64) {
        self.entries.set(entries.min(self.entries()));
    }

    /// Uses up the evidence of a batch of at most `added` new keys. Gives the whole ticks that have
    /// passed, and the length of probation in ticks.
    pub(super) fn update(&self, evidence: &Evidence, added: u8, entries: u32) -> (u16, u16) {
        let protected = evidence.protected_victims.take();
        let victims = u32::from(protected) + u32::from(evidence.probation_victims.take());
        // A key that takes the room of a removed or expired one brings no other nearer to eviction.
        let growth = i64::from(entries) - self.entries.get().cast_signed();
        self.entries.set(entries.into());
        let per_entry = 1.0 / f64::from(entries.max(1));
        let turns =
            ((i64::from(victims) + growth).clamp(0, added.into()) as f64 * per_entry).min(1.0);

        let share = f64::from_bits(self.protected_share.get());
        let share =
            (share * SHARE_WINDOW + f64::from(protected)) / (SHARE_WINDOW + f64::from(victims));
        // The floor keeps it from decaying into subnormal numbers, which are slow.
        self.protected_share.set(share.max(f64::EPSILON).to_bits());
        // Multiplying by the other class's share compares the two rates without dividing by zero.
        let balance = f64::from(evidence.probation_regrets.take()) * (share + LEAST_WEIGHT)
            - f64::from(evidence.protected_regrets.take()) * (1.0 - share + LEAST_WEIGHT);
        let change = balance * per_entry * (GAIN * ONE / f64::from(TURN));

        let step = (turns * (f64::from(TURN) * ONE)) as i64;
        let (mut time, mut probation) = (0, 0);
        let _ = self.fractions.fetch_update(Relaxed, Relaxed, |bits| {
            let decayed = f64::from((bits >> u32::BITS) as u32) * (1.0 - DECAY * turns);
            probation = (decayed + change).min(LONGEST_PROBATION * ONE) as u32;
            time = i64::from(bits as u32) + step;
            Some(u64::from(probation) << u32::BITS | u64::from(time as u32))
        });
        let probation = (u64::from(probation) * u64::from(TURN)) >> u32::BITS;
        ((time >> u32::BITS) as u16, probation as u16)
    }
}
