//! A lifetime, ready to be added to a reading of the system clock.
//!
//! There, deadlines are rounded down by up to 0.2% of the lifetime. So most writes and resets of a
//! busy key give it the deadline that it has already, and change no shared bound.

use std::time::Duration;

use crate::raw::Moment;

/// How far the coarse clock may trail the precise one. It is normally one kernel tick, 10 ms at
/// most; the rest allows for a timekeeping processor that is held up.
pub(super) const COARSE_LAG: Duration = Duration::from_millis(250);
/// From this lifetime on, the lag (under 0.8%) and the rounding stay within 1% of it.
const LONG_SECONDS: u64 = 32;
/// Up to this, the sum with a reading needs no care, unless the machine has been up for 17 years.
const YEAR_SECONDS: u64 = 365 * 86_400;
const ROUNDING_BITS: u32 = 9;

#[derive(Clone, Copy)]
pub(super) struct Lifetime {
    duration: Duration,
    nanos: u64,
    /// Rounds a deadline down. It is zero unless the coarse clock will do.
    mask: u64,
}

/// Clears the bits that are worth less than 0.2% of `units`.
#[inline]
fn mask_for(units: u64) -> u64 {
    u64::MAX << (units >> ROUNDING_BITS).max(1).ilog2()
}

pub(super) fn round_down(moment: Moment, lifetime: Duration) -> Moment {
    let units = if moment.bits() < Moment::EXACT {
        lifetime.as_nanos()
    } else {
        lifetime.as_micros()
    };
    let rounded = moment.bits() & mask_for(units.try_into().unwrap_or(u64::MAX));
    if moment == Moment::NEVER {
        moment
    } else {
        Moment::from_bits(rounded)
    }
}

impl Lifetime {
    #[inline]
    pub(super) fn new(duration: Duration, on_system_clock: bool) -> Self {
        let nanos = duration.as_nanos() as u64;
        let is_long = on_system_clock && (LONG_SECONDS..YEAR_SECONDS).contains(&duration.as_secs());
        let mask = if is_long { mask_for(nanos) } else { 0 };
        Self {
            duration,
            nanos,
            mask,
        }
    }

    #[inline]
    pub(super) fn duration(self) -> Duration {
        self.duration
    }

    #[inline]
    pub(super) fn is_long(self) -> bool {
        self.mask != 0
    }

    /// For one that is long.
    #[inline]
    pub(super) fn after_coarse(self, reading: u64) -> Moment {
        let sum = (reading + self.nanos) & self.mask;
        if sum < Moment::EXACT {
            return Moment::from_bits(sum);
        }
        crate::cold::cold_path();
        Moment::new(Duration::from_nanos(sum))
    }
}
