//! Lifetimes and deadlines, with as few clock reads as possible.
//!
//! An entry that never expires needs none. On the system clock, the coarse reading serves unless
//! the deadline is near or the lifetime short. The paths that read it are marked cold, though they
//! are not rare, so that only they pay for saving registers around the call.

mod clock;
mod lifetime;
mod sweeper;
mod ttl;

use std::sync::Arc;
use std::time::Duration;

pub use clock::{Clock, ManualClock};
pub(crate) use sweeper::Sweeper;
pub use ttl::Ttl;

use self::lifetime::{COARSE_LAG, Lifetime};
use crate::cold::out_of_line;
use crate::raw::{Deadline, Draft, Entry, Local, Moment, SystemClock};

/// What a builder gathers.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Lifetimes {
    pub(crate) default: Option<Duration>,
    pub(crate) reset: Option<Duration>,
    pub(crate) max: Option<Duration>,
    pub(crate) refresh: Option<Duration>,
}

/// A time that is kept beside each entry, in the field with this number.
#[derive(Clone, Copy)]
struct Limit {
    after: Duration,
    field: usize,
}

/// What a new entry's times follow from.
#[derive(Clone, Copy)]
pub(crate) enum Life {
    /// It starts now.
    New(Ttl),
    /// It goes on from another entry's deadline, and the ceiling that its maximum lifetime set.
    Continued(Deadline, Moment),
}

#[derive(Clone)]
pub(crate) struct Expiry {
    /// `None` for the system's.
    clock: Option<Arc<dyn Clock>>,
    default: Option<Lifetime>,
    reset: Option<Lifetime>,
    max: Option<Limit>,
    refresh: Option<Limit>,
    fields: usize,
}

impl Expiry {
    pub(crate) fn new(clock: Option<Arc<dyn Clock>>, lifetimes: Lifetimes) -> Self {
        let lifetime = |duration| Lifetime::new(duration, clock.is_none());
        let mut fields = 0;
        let mut limit = |after| {
            fields += 1;
            Limit {
                after,
                field: fields - 1,
            }
        };
        Self {
            default: lifetimes.default.map(lifetime),
            reset: lifetimes.reset.map(lifetime),
            max: lifetimes.max.map(&mut limit),
            refresh: lifetimes.refresh.map(&mut limit),
            fields,
            clock,
        }
    }

    /// How many of the words beside each entry it uses. They are the first.
    #[inline]
    pub(crate) fn fields(&self) -> usize {
        self.fields
    }

    pub(crate) fn precise(&self) -> Duration {
        (self.clock.as_ref()).map_or_else(SystemClock::precise, |clock| clock.now())
    }

    pub(crate) fn now(&self) -> Moment {
        Moment::new(self.precise()).min(Moment::LAST_READING)
    }

    #[inline]
    pub(crate) fn has_passed(&self, moment: Moment) -> bool {
        moment != Moment::NEVER && self.has_reached(moment)
    }

    #[inline(always)]
    pub(crate) fn has_expired<K, V, L: Local>(&self, entry: Entry<'_, K, V, L>) -> bool {
        if !entry.expires() {
            return false;
        }

        crate::cold::cold_path();
        self.has_reached(entry.deadline().moment())
    }

    #[inline(always)]
    fn has_reached(&self, moment: Moment) -> bool {
        // Whole seconds are quicker to compare, and settle nearly every case.
        let later = |now: Duration| now.as_secs().wrapping_add(2).wrapping_mul(1_000_000_000);
        !(self.clock.is_none() && later(SystemClock::coarse()) < moment.bits())
            && self.has_reached_near(moment)
    }

    #[inline(never)]
    fn has_reached_near(&self, moment: Moment) -> bool {
        !(self.clock.is_none() && is_far_off(moment, coarse_nanos())) && self.now() >= moment
    }

    #[inline]
    fn lifetime(&self, ttl: Ttl) -> Option<Lifetime> {
        match ttl {
            Ttl::Default => self.default,
            Ttl::Never => None,
            Ttl::After(duration) => Some(Lifetime::new(duration, self.clock.is_none())),
        }
    }

    #[inline]
    fn after(&self, lifetime: Lifetime) -> Moment {
        match lifetime.is_long() {
            true => lifetime.after_coarse(coarse_nanos()),
            false => self.after_precise(lifetime.duration()),
        }
    }

    #[inline(never)]
    fn after_precise(&self, duration: Duration) -> Moment {
        if duration.is_zero() {
            // Expired whatever the clock does next.
            return Moment::ZERO;
        }
        let moment = Moment::new(self.precise().saturating_add(duration));
        if self.clock.is_none() {
            lifetime::round_down(moment, duration)
        } else {
            moment
        }
    }

    /// Whether an entry with this life is expired from the start.
    #[inline]
    pub(crate) fn is_zero(&self, life: Life) -> bool {
        let Life::New(ttl) = life else { return false };
        let limits = self.lifetime(ttl).map(Lifetime::duration).into_iter();
        (limits.chain(self.max.map(|max| max.after))).any(|limit| limit.is_zero())
    }

    /// The deadline for `ttl`, before any maximum lifetime.
    #[inline(always)]
    pub(crate) fn deadline(&self, ttl: Ttl) -> Deadline {
        let Some(lifetime) = self.lifetime(ttl) else {
            return Deadline::NEVER;
        };
        crate::cold::cold_path();
        Deadline::at(self.after(lifetime))
    }

    /// The same, unless the entry that it is to replace has expired. One reading of the clock
    /// usually settles both.
    #[inline(always)]
    pub(crate) fn deadline_unless_expired<K, V, L: Local>(
        &self,
        ttl: Ttl,
        old: Entry<'_, K, V, L>,
    ) -> Option<Deadline> {
        match self.lifetime(ttl) {
            None if !old.expires() => return Some(Deadline::NEVER),
            Some(lifetime) if lifetime.is_long() => {
                crate::cold::cold_path();
                let now = coarse_nanos();
                if is_far_off(old.deadline().moment(), now) {
                    return Some(Deadline::at(lifetime.after_coarse(now)));
                }
            }
            _ => crate::cold::cold_path(),
        }
        let old = old.deadline().moment();
        out_of_line(move || (!self.has_passed(old)).then(|| self.deadline(ttl)))
    }

    /// The deadline for a draft, whose other times are recorded beside it.
    #[inline]
    pub(crate) fn start<K, V, L: Local>(&self, draft: &Draft<'_, K, V, L>, life: Life) -> Deadline {
        let deadline = match life {
            Life::New(ttl) => self.deadline(ttl),
            Life::Continued(deadline, _) => deadline,
        };
        self.limit(draft, life, deadline)
    }

    #[inline]
    fn limit<K, V, L: Local>(
        &self,
        draft: &Draft<'_, K, V, L>,
        life: Life,
        deadline: Deadline,
    ) -> Deadline {
        if self.fields == 0 {
            return deadline;
        }
        crate::cold::cold_path();
        let after = |limit: Limit| self.after(Lifetime::new(limit.after, self.clock.is_none()));
        if let Some(refresh) = self.refresh {
            draft.set_field(refresh.field, after(refresh).bits());
        }
        let Some(max) = self.max else { return deadline };
        let ceiling = match life {
            Life::New(_) => after(max),
            Life::Continued(_, ceiling) => ceiling,
        };
        draft.set_field(max.field, ceiling.bits());
        capped(deadline, ceiling)
    }

    /// The latest deadline that the entry may ever have.
    #[inline]
    fn ceiling<K, V, L: Local>(&self, entry: Entry<'_, K, V, L>) -> Moment {
        (self.max).map_or(Moment::NEVER, |max| {
            Moment::from_bits(entry.field(max.field))
        })
    }

    /// For an entry that carries on from this one.
    #[inline]
    pub(crate) fn life_of<K, V, L: Local>(&self, entry: Entry<'_, K, V, L>) -> Life {
        Life::Continued(entry.deadline(), self.ceiling(entry))
    }

    /// Whether it was written longer ago than `refresh_after`.
    #[inline]
    pub(crate) fn is_due_for_refresh<K, V, L: Local>(&self, entry: Entry<'_, K, V, L>) -> bool {
        (self.refresh).is_some_and(|it| self.has_passed(Moment::from_bits(entry.field(it.field))))
    }

    pub(crate) fn has_default(&self) -> bool {
        self.default.is_some()
    }

    #[inline]
    pub(crate) fn resets(&self) -> bool {
        self.reset.is_some()
    }

    /// The deadline that a use gives an entry whose deadline is `current`.
    #[inline]
    pub(crate) fn reset(&self, current: Deadline) -> Deadline {
        let reset = self.reset.filter(|_| !current.is_endless());
        reset.map_or(current, |lifetime| Deadline::at(self.after(lifetime)))
    }

    /// Gives the entry a new deadline, if it is still as it was seen and has not expired.
    #[inline]
    pub(crate) fn try_reschedule<'g, K, V, L: Local>(
        &self,
        entry: Entry<'g, K, V, L>,
        deadline: Deadline,
    ) -> Option<Entry<'g, K, V, L>> {
        let deadline = capped(deadline, self.ceiling(entry));
        if deadline == entry.deadline() {
            return Some(entry);
        }
        // The clock reading behind the new deadline must be from before the old one. Otherwise a
        // use that was held up would give the entry a life that began after it had expired.
        if self.has_expired(entry) {
            return None;
        }
        entry.set_deadline(deadline)
    }

    pub(crate) fn left_until(&self, deadline: Deadline) -> Option<Duration> {
        let moment = deadline.moment();
        (moment != Moment::NEVER).then(|| moment.as_duration().saturating_sub(self.precise()))
    }
}

#[inline]
fn capped(deadline: Deadline, ceiling: Moment) -> Deadline {
    if deadline.is_endless() {
        Deadline::endless_until(ceiling)
    } else {
        Deadline::at(deadline.moment().min(ceiling))
    }
}

/// The kernel keeps this clock in 63 bits of nanoseconds.
#[inline]
fn coarse_nanos() -> u64 {
    SystemClock::coarse().as_nanos() as u64
}

/// Whether a coarse reading proves that `moment` has not passed. A moment's bits are never more
/// than its nanoseconds, so this errs only towards `false`.
#[inline]
fn is_far_off(moment: Moment, coarse_nanos: u64) -> bool {
    coarse_nanos + const { COARSE_LAG.as_nanos() as u64 } < moment.bits()
}
