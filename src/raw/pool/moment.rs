//! Time, in as many bits as a state word can spare.

use std::time::Duration;

/// A reading of a table's clock, in 60 bits: nanoseconds for its first 18 years, and microseconds
/// for the next 18,000.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

impl Moment {
    /// The bits of a word that a moment leaves free.
    pub(in crate::raw) const SPARE_BITS: u32 = 4;
    pub(crate) const ZERO: Self = Self(0);
    /// Later than any reading.
    pub(crate) const NEVER: Self = Self(u64::MAX >> Self::SPARE_BITS);
    pub(crate) const LAST_READING: Self = Self(Self::NEVER.0 - 1);

    const EXACT_SECONDS: u64 = (1 << 59) / 1_000_000_000;
    /// Below this, a moment's bits are its nanoseconds.
    pub(crate) const EXACT: u64 = Self::EXACT_SECONDS * 1_000_000_000;

    /// Rounds down, and gives [`Self::NEVER`] for what is out of range.
    #[inline]
    pub(crate) fn new(time: Duration) -> Self {
        if time.as_secs() < Self::EXACT_SECONDS {
            return Self(time.as_nanos() as u64);
        }
        crate::cold::cold_path();
        let micros = (time - Duration::from_secs(Self::EXACT_SECONDS)).as_micros();
        Self((u128::from(Self::EXACT) + micros).min(Self::NEVER.0.into()) as u64)
    }

    pub(crate) fn as_duration(self) -> Duration {
        Duration::from_nanos(self.0.min(Self::EXACT))
            + Duration::from_micros(self.0.saturating_sub(Self::EXACT))
    }

    #[inline]
    pub(crate) const fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    pub(crate) fn from_bits(bits: u64) -> Self {
        Self(bits.min(Self::NEVER.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const YEAR: Duration = Duration::from_secs(365 * 86_400);

    #[test]
    fn moments_keep_their_order_and_their_precision() {
        let edge = Duration::from_secs(Moment::EXACT_SECONDS);
        let (nano, micro) = (Duration::from_nanos(1), Duration::from_micros(1));
        let times = [
            Duration::ZERO,
            nano,
            YEAR * 18,
            edge - nano,
            edge,
            edge + micro,
            YEAR * 18_000,
        ];
        assert!(times.map(Moment::new).is_sorted_by(|a, b| a < b));
        assert_eq!(times.map(|time| Moment::new(time).as_duration()), times);
        assert_eq!(Moment::new(Duration::MAX), Moment::NEVER);
    }
}
