//! The 16 bits kept about an entry, and the limits on how long it may go unused.
//!
//! Time is counted in new keys, so every rule reads the same at any size. A *turn* is as many new
//! keys as the cache holds entries that could be evicted.

/// Ticks in a turn.
pub(super) const TURN: u16 = 32;

const LEVEL_BITS: u32 = 3;
const LEVEL_MASK: u16 = (1 << LEVEL_BITS) - 1;
/// Times and ages are kept in the unit that they have in a [`Rank`], where they wrap.
const TICK: u16 = 1 << LEVEL_BITS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    /// On probation, and not known to have been asked for before.
    New = 0,
    /// On probation, although it was used again at once, or has been evicted before.
    Seen = 1,
    Protected = 2,
}

const PROTECTED: u16 = Class::Protected as u16;
const TOP_LEVEL: u16 = PROTECTED + 2;

/// The tick of an entry's last use, and its level: a [`Class`], and then up to two more uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Rank(pub(super) u16);

impl Rank {
    #[inline]
    fn level(self) -> u16 {
        self.0 & LEVEL_MASK
    }

    #[inline]
    pub(super) fn class(self) -> Class {
        [Class::New, Class::Seen, Class::Protected][usize::from(self.level().min(PROTECTED))]
    }

    #[inline]
    pub(super) fn last_use(self) -> u16 {
        self.0 / TICK
    }
}

/// The time, and how long each kind of entry may go unused. It fits one atomic word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Limits {
    now: u16,
    probation: u16,
    /// For protected entries. No age reaches the largest value.
    tenure: u16,
    /// Added to tenure for each level above protected.
    bonus: u16,
}

impl Limits {
    pub(super) fn initial() -> Self {
        Self::new(0, TICK, u16::MAX)
    }

    /// Frequency counts for less as probation nears tenure, since only recency is paying then.
    fn new(now: u16, probation: u16, tenure: u16) -> Self {
        let bonus = tenure.saturating_sub(2 * probation).min(u16::MAX / 2);
        Self {
            now,
            probation,
            tenure,
            bonus,
        }
    }

    #[inline]
    pub(super) fn from_bits(bits: u64) -> Self {
        Self {
            now: bits as u16,
            probation: (bits >> 16) as u16,
            tenure: (bits >> 32) as u16,
            bonus: (bits >> 48) as u16,
        }
    }

    pub(super) fn to_bits(self) -> u64 {
        [self.bonus, self.tenure, self.probation, self.now]
            .into_iter()
            .fold(0, |bits, field| bits << 16 | u64::from(field))
    }

    /// In ticks, like the next two.
    #[inline]
    pub(super) fn now(self) -> u16 {
        self.now / TICK
    }

    #[inline]
    pub(super) fn probation(self) -> u16 {
        self.probation / TICK
    }

    #[inline]
    pub(super) fn tenure(self) -> u16 {
        self.tenure / TICK
    }

    /// Tenure grows as fast as time passes, so time alone makes no protected entry due.
    pub(super) fn advanced(self, ticks: u16, probation: u16) -> Self {
        let tenure = self.tenure.saturating_add(ticks * TICK);
        let now = self.now.wrapping_add(ticks * TICK);
        Self::new(now, probation * TICK, tenure)
    }

    /// Takes an eighth off tenure, or off probation once every protected entry is due.
    pub(super) fn shortened(self) -> Self {
        let shorten = |limit: u16| (limit - limit / 8).saturating_sub(1) & !LEVEL_MASK;
        match self.tenure {
            0 => Self::new(self.now, shorten(self.probation), 0),
            tenure => Self::new(self.now, self.probation, shorten(tenure)),
        }
    }

    #[inline]
    pub(super) fn first_rank(self, class: Class) -> Rank {
        Rank(self.now | class as u16)
    }

    /// What a use makes of a rank; `None` if that changes nothing.
    #[inline]
    pub(super) fn after_use(self, rank: Rank) -> Option<Rank> {
        // This is the level if the ticks are equal, and greater than any level if not.
        match rank.0 ^ self.now {
            PROTECTED..=LEVEL_MASK => None,
            // A use straight after the last says less about whether the key will be wanted later.
            0..PROTECTED => Some(Rank(rank.0 + 1)),
            _ => Some(Rank(
                self.now | (rank.level() + 1).clamp(PROTECTED, TOP_LEVEL),
            )),
        }
    }

    #[inline]
    pub(super) fn age(self, rank: Rank) -> u16 {
        self.now.wrapping_sub(rank.0 & !LEVEL_MASK)
    }

    /// How much longer the entry may go unused. It is due at zero. This has no branch, so that the
    /// compiler vectorises it.
    #[inline]
    pub(super) fn time_left(self, rank: Rank) -> u16 {
        let levels = rank.level().saturating_sub(PROTECTED);
        let tenure = self.tenure.saturating_add(levels.wrapping_mul(self.bonus));
        let limit =
            std::hint::select_unpredictable(rank.level() < PROTECTED, self.probation, tenure);
        limit.saturating_sub(self.age(rank))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeated_uses_soon_write_nothing() {
        let limits = Limits::initial();
        let writes = |limits: Limits, rank| {
            std::iter::successors(Some(rank), |&rank| limits.after_use(rank)).count() - 1
        };
        let new = limits.first_rank(Class::New);
        assert_eq!(writes(limits, new), 2);
        assert_eq!(writes(limits.advanced(1, 1), new), 1);
    }

    #[test]
    fn time_alone_makes_no_protected_entry_due() {
        let mut limits = Limits::new(0, TICK, TICK);
        let rank = limits.first_rank(Class::Protected);
        for _ in 0..3 * (u16::MAX / TICK) {
            limits = limits.advanced(1, 1);
            assert!(limits.time_left(rank) > 0);
        }
    }

    #[test]
    fn a_bounded_number_of_steps_makes_every_entry_due() {
        let longest = Limits::initial().advanced(0, TURN);
        let shortest = (0..80).fold(longest, |limits, _| limits.shortened());
        assert!((0..=u16::MAX).all(|rank| shortest.time_left(Rank(rank)) == 0));
    }
}
