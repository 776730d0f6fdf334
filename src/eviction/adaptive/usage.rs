//! The 16 bits kept about an entry: when it was last used, and how much.
//!
//! Time is counted in arrivals. A *turn* is as many as the cache holds entries, so every rule
//! reads the same at any size.

const RANK_BITS: u32 = 3;
const RANK_MASK: u16 = (1 << RANK_BITS) - 1;

/// Ticks in a turn.
pub(super) const TURN: u16 = 64;
/// Ages are told apart up to this many ticks. Stamps wrap after four times as many.
pub(super) const OLDEST: u16 = 32 * TURN;
/// A stamp up to this many ticks ahead is a racing use, and not one that has wrapped.
const SKEW: u16 = 8 * TURN;

/// A tick, shifted to its place in a [`Usage`].
#[derive(Clone, Copy)]
pub(super) struct Time(pub(super) u16);

impl Time {
    pub(super) const fn from_ticks(ticks: u16) -> Self {
        Self(ticks << RANK_BITS)
    }

    pub(super) fn earlier_by(self, ticks: u16) -> Self {
        Self(self.0.wrapping_sub(Self::from_ticks(ticks).0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank(u16);

impl Rank {
    /// On probation. So are the ranks up to `PROVEN`, which count uses in the tick of arrival:
    /// a short burst says little about whether a key will be wanted later.
    pub(super) const NEW: Self = Self(1);
    pub(super) const PROVEN: Self = Self(4);
    const TOP: Self = Self(6);

    #[inline]
    pub(super) fn is_proven(self) -> bool {
        self.0 >= Self::PROVEN.0
    }

    /// Steps above `PROVEN`.
    #[inline]
    pub(super) fn merit(self) -> u16 {
        self.0.saturating_sub(Self::PROVEN.0)
    }

    /// The rank after a use in a later tick.
    #[inline]
    pub(super) fn raised(self) -> Self {
        Self(self.0 + 1).clamp(Self::PROVEN, Self::TOP)
    }
}

/// A [`Time`] and a [`Rank`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Usage(pub(super) u16);

impl Usage {
    pub(super) const VACANT: Self = Self(0);

    #[inline]
    pub(super) fn new(used: Time, rank: Rank) -> Self {
        Self(used.0 | rank.0)
    }

    #[inline]
    pub(super) fn is_occupied(self) -> bool {
        self != Self::VACANT
    }

    #[inline]
    pub(super) fn rank(self) -> Rank {
        Rank(self.0 & RANK_MASK)
    }

    /// Ticks since the last use.
    #[inline]
    pub(super) fn age(self, now: Time) -> u16 {
        let used = Time(self.0 & !RANK_MASK).earlier_by(SKEW);
        (now.0.wrapping_sub(used.0) >> RANK_BITS).saturating_sub(SKEW)
    }

    #[inline]
    pub(super) fn is_about_to_wrap(self, now: Time) -> bool {
        self.is_occupied() & (self.age(now) > 2 * OLDEST)
    }

    /// What a use makes of it; `None` if that changes nothing.
    #[inline]
    pub(super) fn after_use(self, now: Time) -> Option<Self> {
        // This is the rank if the ticks are equal, and greater than any rank if not.
        let difference = self.0 ^ now.0;
        if (Rank::PROVEN.0..=RANK_MASK).contains(&difference) || self == Self::VACANT {
            None
        } else if difference <= RANK_MASK {
            Some(Self(self.0 + 1))
        } else {
            Some(Self::new(now, self.rank().raised()))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ages_survive_the_wrap_and_a_racing_use_is_fresh() {
        for tick in [0, 1, OLDEST, 4 * OLDEST - 1] {
            let now = Time::from_ticks(tick);
            for age in [0, 1, TURN, 2 * OLDEST] {
                assert_eq!(Usage::new(now.earlier_by(age), Rank::TOP).age(now), age);
            }
            assert_eq!(Usage::new(now, Rank::NEW).age(now.earlier_by(3)), 0);
        }
    }

    #[test]
    fn repeated_uses_soon_write_nothing() {
        let now = Time::from_ticks(7);
        let writes = |first| std::iter::successors(Some(first), |u: &Usage| u.after_use(now));
        assert_eq!(writes(Usage::VACANT).count(), 1);
        assert_eq!(writes(Usage::new(now.earlier_by(1), Rank::NEW)).count(), 2);
        let settled = writes(Usage::new(now, Rank::NEW)).last();
        assert_eq!(settled.map(Usage::rank), Some(Rank::PROVEN));
    }
}
