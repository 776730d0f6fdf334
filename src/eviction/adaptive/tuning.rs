//! How long an entry of each rank may go unused, and the feedback that sets those allowances.

use super::usage::{OLDEST, Rank, TURN};
use crate::sync::Tally;

/// The entries that the hand should pass for each victim. More is slower and more exact.
pub(super) const EFFORT: u64 = 16;

/// In turns: one tick, and the most that LRU would allow.
const PROBATION_RANGE: (f32, f32) = (1.0 / TURN as f32, 1.0);
/// In turns. At the top no age reaches it, so a scan of any length spares the proven entries.
const TENURE_RANGE: (f32, f32) = (1.0 / 8.0, 2.0 * OLDEST as f32 / TURN as f32);
/// How many arrivals one regretted eviction can add to probation, or take from it.
const REGRET_GAIN: f32 = 4.0;
/// The share of probation that is lost in a turn made up of late returns.
const LATE_GAIN: f32 = 1.0 / 8.0;
/// Smaller caches are tuned as gently as one of this size, or chance would swamp the feedback.
const STEADY_POPULATION: f32 = 256.0;
/// The evictions over which the share of proven victims is averaged.
const SHARE_WINDOW: f32 = 64.0;
/// From this probation up, the workload is taken to reward recency alone and merit earns nothing.
const MERITLESS_PROBATION: f32 = 1.0 / 3.0;

/// What one thread has seen since it last tuned the cache.
#[derive(Default)]
pub(super) struct Evidence {
    pub(super) examined: Tally,
    pub(super) victims: Tally,
    pub(super) proven_victims: Tally,
    /// Keys that came back in time for a longer probation to have kept them.
    pub(super) new_regrets: Tally,
    /// Keys that came back in time for a somewhat longer tenure to have kept them.
    pub(super) proven_regrets: Tally,
    /// Keys that came back too late for either.
    pub(super) late_returns: Tally,
    /// The bits of an `f32`: a moving average of `proven_victims` over `victims`.
    proven_share: Tally,
}

/// The two allowances, in turns.
#[derive(Clone, Copy)]
pub(super) struct Tuning {
    probation: f32,
    tenure: f32,
}

impl Tuning {
    pub(super) const INITIAL: Self = Self {
        probation: 0.1,
        tenure: TENURE_RANGE.1,
    };

    pub(super) fn to_bits(self) -> u64 {
        u64::from(self.probation.to_bits()) << u32::BITS | u64::from(self.tenure.to_bits())
    }

    pub(super) fn from_bits(bits: u64) -> Self {
        Self {
            probation: f32::from_bits((bits >> u32::BITS) as u32),
            tenure: f32::from_bits(bits as u32),
        }
    }

    /// In ticks.
    pub(super) fn allowance(self, rank: Rank) -> f32 {
        let turns = match rank.merit() {
            // Tenure falls below probation only when most entries are new, and then bounds them.
            None => self.probation.min(2.0 * self.tenure),
            Some(merit) => {
                let reward = (1.0 - self.probation / MERITLESS_PROBATION).max(0.0);
                self.tenure * (1.0 + reward * f32::from(merit))
            }
        };
        turns * f32::from(TURN)
    }

    /// Uses up `evidence`.
    pub(super) fn revised(self, evidence: &Evidence, population: u64) -> Self {
        let take = |tally: &Tally| {
            let count = tally.get();
            tally.set(0);
            count as f32
        };
        let population = (population as f32).max(STEADY_POPULATION);
        let victims = take(&evidence.victims);

        let share = f32::from_bits(evidence.proven_share.get() as u32);
        let share =
            (share * SHARE_WINDOW + take(&evidence.proven_victims)) / (SHARE_WINDOW + victims);
        evidence.proven_share.set(share.to_bits().into());

        // Room should go to the kind of entry with more regrets for each eviction. Multiplying
        // each count by the other kind's share compares those rates without dividing by zero.
        let balance =
            take(&evidence.new_regrets) * share - take(&evidence.proven_regrets) * (1.0 - share);
        // Under LRU a long loop causes no regrets at all, so they alone would never end it.
        let decay = take(&evidence.late_returns) * LATE_GAIN * self.probation;
        let probation = self.probation + (REGRET_GAIN * balance - decay) / population;

        // Tenure takes what room is left: it grows while victims are easy to find.
        let ease = victims * EFFORT as f32 - take(&evidence.examined);
        let tenure = self.tenure * (ease / population).exp();

        Self {
            probation: probation.clamp(PROBATION_RANGE.0, PROBATION_RANGE.1),
            tenure: tenure.clamp(TENURE_RANGE.0, TENURE_RANGE.1),
        }
    }
}
