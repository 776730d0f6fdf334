//! Turning lifetimes into deadlines, and deadlines into verdicts, with as few clock reads as possible.
//!
//! An entry that never expires needs none. On the system clock, the coarse reading serves unless
//! the deadline is near or the lifetime short.

use std::time::Duration;

use crate::clock::Clock;
use crate::raw::{Moment, SystemClock};
use crate::ttl::Ttl;

/// How far the coarse clock may trail the precise one. It is normally one kernel tick, 10 ms at
/// most; the rest allows for a timekeeping processor that is held up.
const COARSE_LAG: Duration = Duration::from_millis(250);
/// From this lifetime on, the lag (under 0.8%) and a skipped reset (0.2%) stay within 1% of it.
const LONG_LIFETIME: Duration = Duration::from_secs(32);
/// A reset that gains less than this share of its lifetime is skipped, so that the readers of a
/// hot entry do not all write to it.
const NEGLIGIBLE_GAIN: u32 = 512;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Lifetimes {
    pub(crate) default: Option<Duration>,
    pub(crate) reset: Option<Duration>,
    pub(crate) max: Option<Duration>,
}

enum Source {
    System(SystemClock),
    Custom(Box<dyn Clock>),
}

pub(crate) struct Time {
    source: Source,
    lifetimes: Lifetimes,
    /// In the units of a `Moment`.
    negligible_gain: u64,
}

impl Time {
    pub(super) fn new(clock: Option<Box<dyn Clock>>, lifetimes: Lifetimes) -> Self {
        let negligible = lifetimes
            .reset
            .filter(|_| clock.is_none())
            .unwrap_or_default()
            / NEGLIGIBLE_GAIN;
        Self {
            source: clock.map_or_else(|| Source::System(SystemClock::new()), Source::Custom),
            lifetimes,
            negligible_gain: Moment::new(negligible).bits(),
        }
    }

    pub(super) fn precise(&self) -> Duration {
        match &self.source {
            Source::System(clock) => clock.precise(),
            Source::Custom(clock) => clock.now(),
        }
    }

    pub(super) fn now(&self) -> Moment {
        Moment::new(self.precise()).min(Moment::LAST_READING)
    }

    #[inline]
    pub(super) fn has_passed(&self, deadline: Moment) -> bool {
        deadline != Moment::NEVER && self.has_reached(deadline)
    }

    #[inline(never)]
    pub(super) fn has_reached(&self, deadline: Moment) -> bool {
        if let Source::System(clock) = &self.source
            && is_far_off(deadline, clock.coarse_nanos())
        {
            return false;
        }
        self.now() >= deadline
    }

    /// The deadline for `ttl`, before any maximum lifetime.
    #[inline]
    pub(super) fn deadline(&self, ttl: Ttl) -> Moment {
        self.after(self.lifetime(ttl))
    }

    /// The same, unless `current` has passed. One reading of the clock usually settles both.
    #[inline(always)]
    pub(super) fn deadline_unless_passed(&self, current: Moment, ttl: Ttl) -> Option<Moment> {
        match self.lifetime(ttl) {
            Some(lifetime) => self.now_plus_unless_passed(current, lifetime),
            None => (!self.has_passed(current)).then_some(Moment::NEVER),
        }
    }

    #[inline]
    fn lifetime(&self, ttl: Ttl) -> Option<Duration> {
        match ttl {
            Ttl::Default => self.lifetimes.default,
            Ttl::Never => None,
            Ttl::After(lifetime) => Some(lifetime),
        }
    }

    /// The latest deadline that an entry written now may ever have.
    pub(super) fn ceiling(&self) -> Moment {
        self.after(self.lifetimes.max)
    }

    #[inline]
    pub(super) fn resets(&self) -> bool {
        self.lifetimes.reset.is_some()
    }

    /// The deadline that a use gives an entry whose deadline is `current`.
    #[inline]
    pub(super) fn reset(&self, current: Moment) -> Moment {
        if current == Moment::NEVER || !self.resets() {
            return current;
        }
        let deadline = self.after(self.lifetimes.reset);
        if deadline.bits().wrapping_sub(current.bits()) <= self.negligible_gain {
            current
        } else {
            deadline
        }
    }

    #[inline]
    fn after(&self, lifetime: Option<Duration>) -> Moment {
        lifetime.map_or(Moment::NEVER, |lifetime| self.now_plus(lifetime))
    }

    #[inline(never)]
    fn now_plus(&self, lifetime: Duration) -> Moment {
        match self.coarse_nanos_for(lifetime) {
            Some(now) => Moment::after_nanos(now, lifetime),
            // Expired whatever the clock does next.
            None if lifetime.is_zero() => Moment::ZERO,
            None => Moment::new(self.precise().saturating_add(lifetime)),
        }
    }

    #[inline(never)]
    fn now_plus_unless_passed(&self, current: Moment, lifetime: Duration) -> Option<Moment> {
        match self.coarse_nanos_for(lifetime) {
            Some(now) if is_far_off(current, now) => Some(Moment::after_nanos(now, lifetime)),
            _ => (!self.has_passed(current)).then(|| self.now_plus(lifetime)),
        }
    }

    /// The coarse reading, if it is good enough to start `lifetime` from.
    #[inline(always)]
    fn coarse_nanos_for(&self, lifetime: Duration) -> Option<u64> {
        match &self.source {
            Source::System(clock) if lifetime >= LONG_LIFETIME => Some(clock.coarse_nanos()),
            _ => None,
        }
    }

    pub(crate) fn left_until(&self, deadline: Moment) -> Option<Duration> {
        (deadline != Moment::NEVER).then(|| deadline.as_duration().saturating_sub(self.precise()))
    }
}

/// Whether a coarse reading proves that `deadline` has not passed. A moment's bits are never more
/// than its nanoseconds, so this errs only towards `false`.
#[inline]
fn is_far_off(deadline: Moment, coarse_nanos: u64) -> bool {
    coarse_nanos + const { COARSE_LAG.as_nanos() as u64 } < deadline.bits()
}
