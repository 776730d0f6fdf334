//! One reading of a clock, and the deadlines that follow from it.
//!
//! On the system clock, deadlines are rounded down by up to 0.2% of the lifetime. So most writes and
//! resets of a busy key give it the deadline that it has already, and change no shared floor.

use std::time::Duration;

use crate::cold::out_of_line;
use crate::raw::{Deadline, Moment, SystemClock};

pub(super) const HAS_SYSTEM_CLOCK: bool = !cfg!(all(target_family = "wasm", target_os = "unknown"));

/// How far the coarse clock may trail the precise one. It is normally one kernel tick, 10 ms at
/// most; the rest allows for a timekeeping processor that is held up.
const COARSE_LAG_NANOS: u64 = 250_000_000;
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

impl Lifetime {
    #[inline]
    pub(super) fn new(duration: Duration) -> Self {
        let nanos = duration.as_nanos() as u64;
        let is_long = (LONG_SECONDS..YEAR_SECONDS).contains(&duration.as_secs());
        let mask = if is_long { mask_for(nanos) } else { 0 };
        Self {
            duration,
            nanos,
            mask,
        }
    }

    #[inline]
    pub(super) fn needs_precision(&self) -> bool {
        self.mask == 0
    }

    pub(super) fn duration(self) -> Duration {
        self.duration
    }
}

/// A reading of the system's clock as of its last tick, in nanoseconds. Where that does not settle
/// a question, the precise clock is read too.
#[derive(Clone, Copy)]
pub(super) struct Coarse(u64);

/// A reading of the system's clock that settles every question.
#[derive(Clone, Copy)]
pub(super) struct Precise(Duration);

pub(super) trait Reading: Copy {
    fn has_reached(self, moment: Moment) -> bool;

    fn after(self, lifetime: &Lifetime) -> Moment;

    /// The deadline of a lifetime that begins now, unless the `current` one has passed.
    #[inline(always)]
    fn renewed(self, current: Deadline, lifetime: &Lifetime) -> Option<Deadline> {
        (!self.has_reached(current.moment())).then(|| Deadline::at(self.deadline(lifetime)))
    }

    /// When an entry with this lifetime expires. If it is zero, that is so whatever the clock does.
    #[inline(always)]
    fn deadline(self, lifetime: &Lifetime) -> Moment {
        if lifetime.mask == 0 && lifetime.duration.is_zero() {
            Moment::ZERO
        } else {
            self.after(lifetime)
        }
    }
}

#[inline]
fn require_system_clock() {
    if !HAS_SYSTEM_CLOCK {
        panic!("tierhash: this target has no clock, so a TTL needs the builder's `.clock(..)`");
    }
}

pub(super) fn precise() -> Duration {
    require_system_clock();
    SystemClock::precise()
}

impl Reading for Duration {
    fn has_reached(self, moment: Moment) -> bool {
        Moment::new(self).min(Moment::LAST_READING) >= moment
    }

    fn after(self, lifetime: &Lifetime) -> Moment {
        Moment::new(self.saturating_add(lifetime.duration))
    }
}

impl Coarse {
    #[inline(always)]
    pub(super) fn now() -> Self {
        require_system_clock();
        // The kernel keeps this clock in 63 bits of nanoseconds.
        Self(SystemClock::coarse().as_nanos() as u64)
    }
}

impl Reading for Coarse {
    #[inline(always)]
    fn has_reached(self, moment: Moment) -> bool {
        // A moment's bits are never more than its nanoseconds.
        self.0 + COARSE_LAG_NANOS >= moment.bits()
            && out_of_line(move || precise().has_reached(moment))
    }

    #[inline(always)]
    fn after(self, lifetime: &Lifetime) -> Moment {
        debug_assert!(!lifetime.needs_precision());
        match self.0 + lifetime.nanos {
            sum @ ..Moment::EXACT => Moment::from_bits(sum & lifetime.mask),
            _ => out_of_line(move || Precise::now().after(lifetime)),
        }
    }
}

impl Precise {
    pub(super) fn now() -> Self {
        Self(precise())
    }
}

impl Reading for Precise {
    fn has_reached(self, moment: Moment) -> bool {
        self.0.has_reached(moment)
    }

    fn after(self, lifetime: &Lifetime) -> Moment {
        let moment = self.0.after(lifetime);
        let units = match moment.bits() {
            ..Moment::EXACT => lifetime.duration.as_nanos(),
            _ if moment == Moment::NEVER => return moment,
            _ => lifetime.duration.as_micros(),
        };
        Moment::from_bits(moment.bits() & mask_for(units.try_into().unwrap_or(u64::MAX)))
    }
}
