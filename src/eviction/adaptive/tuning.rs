//! How long an entry of each rank may go unused, and the feedback that sets those allowances.

use super::usage::{OLDEST, Rank, TURN, Time, Usage};
use crate::sync::Tally;

/// The entries that the hand should pass for each victim. More is slower and more exact.
pub(super) const EFFORT: u64 = 16;

/// In turns: under a tick, and the most that LRU would allow.
const PROBATION_RANGE: (f32, f32) = (0.5 / TURN as f32, 1.0);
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
    victims: Tally,
    proven_victims: Tally,
    /// Keys that came back in time for a longer probation to have kept them.
    new_regrets: Tally,
    /// Keys that came back in time for a somewhat longer tenure to have kept them.
    proven_regrets: Tally,
    /// Keys that came back too late for either.
    late_returns: Tally,
    /// The bits of an `f32`: a moving average of `proven_victims` over `victims`.
    proven_share: Tally,
}

impl Evidence {
    #[inline]
    pub(super) fn count_victim(&self, rank: Rank) {
        self.victims.add(1);
        self.proven_victims.add(rank.is_proven().into());
    }

    /// Learns from an evicted key that has come back after `age` ticks, and gives it its rank.
    pub(super) fn readmit(&self, rank: Rank, age: u16, allowances: Allowances) -> Rank {
        let (regret, deserves_tenure) = if age >= OLDEST {
            (None, false)
        } else if rank.is_proven() {
            let allowance = allowances.of(rank);
            let regret = (age < allowance + TURN / 2).then_some(&self.proven_regrets);
            (regret, age < allowance)
        } else {
            let regret = (age < TURN.min(allowances.tenure)).then_some(&self.new_regrets);
            // It must clearly beat the entry that it will displace, or each key of a long loop
            // would push out the one that is needed next.
            (regret, age < allowances.tenure / 2)
        };
        regret.unwrap_or(&self.late_returns).add(1);
        if deserves_tenure {
            rank.raised()
        } else {
            Rank::NEW
        }
    }
}

/// A [`Tuning`] in ticks. No allowance is zero.
#[derive(Clone, Copy)]
pub(super) struct Allowances {
    probation: u16,
    tenure: u16,
    /// Added to tenure for each step of merit.
    bonus: u16,
}

impl Allowances {
    pub(super) fn to_bits(self) -> u64 {
        u64::from(self.probation) | u64::from(self.tenure) << 16 | u64::from(self.bonus) << 32
    }

    #[inline]
    pub(super) fn from_bits(bits: u64) -> Self {
        Self {
            probation: bits as u16,
            tenure: (bits >> 16) as u16,
            bonus: (bits >> 32) as u16,
        }
    }

    /// The ticks until an entry is due for eviction: zero if it is, and the most for a vacancy.
    #[inline]
    pub(super) fn time_left(self, usage: Usage, now: Time) -> i16 {
        let left = self
            .of(usage.rank())
            .saturating_sub(usage.age(now).min(OLDEST));
        if usage.is_occupied() {
            left.cast_signed()
        } else {
            i16::MAX
        }
    }

    #[inline]
    fn of(self, rank: Rank) -> u16 {
        let tenure = self.tenure + rank.merit() * self.bonus;
        if rank.is_proven() {
            tenure
        } else {
            self.probation
        }
    }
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

    pub(super) fn allowances(self) -> Allowances {
        let ticks = |turns: f32| (turns * f32::from(TURN)) as u16;
        let reward = (1.0 - self.probation / MERITLESS_PROBATION).max(0.0);
        Allowances {
            // Tenure falls below probation only when most entries are new, and then bounds them.
            probation: ticks(self.probation.min(2.0 * self.tenure)) + 1,
            tenure: ticks(self.tenure) + 1,
            bonus: ticks(self.tenure * reward),
        }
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
