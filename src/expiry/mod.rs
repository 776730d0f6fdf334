//! Lifetimes and deadlines, with as few clock reads as possible.
//!
//! An entry that never expires needs none. On the system clock, the coarse reading serves unless
//! the deadline is near or the lifetime short. The paths that read it are marked cold, though they
//! are not rare, so that only they pay for saving registers around the call.

mod clock;
mod reading;
mod sweeper;
mod ttl;

use std::sync::Arc;
use std::time::Duration;

pub use clock::{Clock, ManualClock};
pub(crate) use sweeper::Sweeper;
pub use ttl::Ttl;

use self::reading::{Coarse, Lifetime, Precise, Reading};
use crate::cold::{cold_path, out_of_line};
use crate::raw::{Deadline, Draft, Entry, Local, Moment};

/// What a builder gathers.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Lifetimes {
    pub(crate) default: Option<Duration>,
    pub(crate) reset: Option<Duration>,
    pub(crate) max: Option<Duration>,
    pub(crate) refresh: Option<Duration>,
}

/// What a new entry's times follow from.
#[derive(Clone, Copy)]
pub(crate) enum Life {
    /// It starts now.
    New(Ttl),
    /// It goes on from the entry that it replaces.
    Kept,
    /// It goes on from this deadline, and the ceiling that a maximum lifetime set.
    Copied(Deadline, Moment),
}

impl Life {
    /// That of a computed value, which goes on from any entry unless it names a `ttl`.
    #[inline(always)]
    pub(crate) fn after(has_entry: bool, ttl: Option<Ttl>) -> Self {
        match ttl {
            None if has_entry => Self::Kept,
            _ => Self::New(ttl.unwrap_or_default()),
        }
    }
}

/// A new entry's deadline, and the times that are kept beside it.
struct Times {
    deadline: Deadline,
    ceiling: Moment,
    refresh: Moment,
}

#[derive(Clone)]
pub(crate) struct Expiry {
    /// `None` for the system's.
    clock: Option<Arc<dyn Clock>>,
    default: Option<Lifetime>,
    reset: Option<Lifetime>,
    /// Each of these two has one of the words beside an entry, in this order.
    max: Option<Lifetime>,
    refresh: Option<Lifetime>,
    fields: usize,
    /// Whether a write that names no lifetime may get a deadline, or has times to record.
    times_writes: bool,
}

/// Evaluates `$body` with one reading of the clock, which is fine enough for the `$lifetime`s. If a
/// thread were held up between two, it could give an entry a life that began after it had expired.
macro_rules! reading {
    ($expiry:ident, $now:ident $(, $lifetime:expr)* => $body:expr) => {
        match &$expiry.clock {
            None if false $(|| $lifetime.is_some_and(Lifetime::needs_precision))* => {
                out_of_line(move || {
                    let $now = Precise::now();
                    $body
                })
            }
            None => {
                let $now = Coarse::now();
                $body
            }
            Some(clock) => out_of_line(move || {
                let $now = clock.now();
                $body
            }),
        }
    };
}

impl Expiry {
    pub(crate) fn new(
        clock: Option<Arc<dyn Clock>>,
        lifetimes: Lifetimes,
        has_ttl_from: bool,
    ) -> Self {
        // One that is too long to end is none, so that a refresh keeps its entry's own lifetime.
        let default = lifetimes
            .default
            .filter(|&it| Moment::new(it) != Moment::NEVER);
        let fields = lifetimes.max.iter().chain(&lifetimes.refresh).count();
        Self {
            clock,
            default: default.map(Lifetime::new),
            reset: lifetimes.reset.map(Lifetime::new),
            max: lifetimes.max.map(Lifetime::new),
            refresh: lifetimes.refresh.map(Lifetime::new),
            fields,
            times_writes: fields > 0 || default.is_some() || has_ttl_from,
        }
    }

    /// How many of the words beside each entry it uses. They are the first.
    pub(crate) fn fields(&self) -> usize {
        self.fields
    }

    /// `None` on a target that has no clock, unless one was supplied.
    pub(crate) fn time(&self) -> Option<Duration> {
        (self.clock.is_some() || reading::HAS_SYSTEM_CLOCK).then(|| self.precise())
    }

    fn precise(&self) -> Duration {
        (self.clock.as_ref()).map_or_else(reading::precise, |clock| clock.now())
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
        entry.expires() && self.has_reached(entry.deadline().moment())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn has_reached(&self, moment: Moment) -> bool {
        cold_path();
        reading!(self, now => now.has_reached(moment))
    }

    /// `own` is room for a lifetime that is not one of the settings.
    #[inline(always)]
    fn lifetime<'a>(&'a self, ttl: Ttl, own: &'a mut Option<Lifetime>) -> Option<&'a Lifetime> {
        match ttl {
            Ttl::Default => self.default.as_ref(),
            Ttl::Never => None,
            Ttl::After(duration) => Some(own.insert(Lifetime::new(duration))),
        }
    }

    /// Whether a write may have times even in place of an entry that has none.
    #[inline(always)]
    pub(crate) fn is_timed(&self, life: Life) -> bool {
        self.times_writes || matches!(life, Life::New(Ttl::After(_)) | Life::Copied(..))
    }

    /// The deadline for a draft, whose other times are recorded beside it. `None` if the entry that
    /// it is to replace has expired.
    #[inline(always)]
    pub(crate) fn start<K, V, L: Local>(
        &self,
        draft: &Draft<'_, K, V, L>,
        life: Life,
        old: Option<Entry<'_, K, V, L>>,
    ) -> Option<Deadline> {
        let life = match (life, old) {
            (Life::Kept, Some(old)) => self.copy_of(old),
            _ => life,
        };
        let old = old.map_or(Deadline::NEVER, Entry::deadline);
        if self.fields == 0 {
            return match life {
                Life::New(ttl) => self.after_set(old, ttl),
                Life::Copied(deadline, _) => (!self.has_passed(old.moment())).then_some(deadline),
                Life::Kept => unreachable!("it replaces an entry"),
            };
        }
        let times = self.times(&life, old)?;
        if self.max.is_some() {
            draft.set_field(0, times.ceiling.bits());
        }
        if self.refresh.is_some() {
            draft.set_field(self.fields - 1, times.refresh.bits());
        }
        Some(times.deadline)
    }

    #[inline(never)]
    fn times(&self, life: &Life, old: Deadline) -> Option<Times> {
        let own = &mut None;
        let ttl = match *life {
            Life::New(ttl) => self.lifetime(ttl, own),
            Life::Kept | Life::Copied(..) => None,
        };
        // `lifetime_of` needs the distance between two of these, which rounding would wear away.
        if self.refresh.is_some() && self.default.is_none() {
            return out_of_line(move || self.times_at(self.precise(), life, ttl, old));
        }
        reading!(self, now, ttl, self.max.as_ref(), self.refresh.as_ref() => self.times_at(now, life, ttl, old))
    }

    #[inline(always)]
    fn times_at(
        &self,
        now: impl Reading,
        life: &Life,
        ttl: Option<&Lifetime>,
        old: Deadline,
    ) -> Option<Times> {
        let after =
            |lifetime: Option<&Lifetime>| lifetime.map_or(Moment::NEVER, |it| now.deadline(it));
        let (mut deadline, ceiling) = match *life {
            Life::Copied(deadline, ceiling) => (deadline, ceiling),
            _ => (Deadline::at(after(ttl)), after(self.max.as_ref())),
        };
        if self.max.is_some() {
            deadline = capped(deadline, ceiling);
        }
        let refresh = (self.refresh.as_ref()).map_or(Moment::NEVER, |it| now.after(it));
        (!now.has_reached(old.moment())).then_some(Times {
            deadline,
            ceiling,
            refresh,
        })
    }

    /// The latest deadline that the entry may ever have.
    #[inline(always)]
    fn ceiling<K, V, L: Local>(&self, entry: Entry<'_, K, V, L>) -> Moment {
        if self.max.is_none() {
            return Moment::NEVER;
        }
        cold_path();
        Moment::from_bits(entry.field(0))
    }

    /// For an entry that carries on from this one.
    #[inline(always)]
    pub(crate) fn copy_of<K, V, L: Local>(&self, entry: Entry<'_, K, V, L>) -> Life {
        Life::Copied(entry.deadline(), self.ceiling(entry))
    }

    #[inline(always)]
    pub(crate) fn refreshes(&self) -> bool {
        self.refresh.is_some()
    }

    /// Whether it was written longer ago than `refresh_after`.
    #[inline(always)]
    pub(crate) fn is_due_for_refresh<K, V, L: Local>(&self, entry: Entry<'_, K, V, L>) -> bool {
        self.refreshes() && self.has_passed(Moment::from_bits(entry.field(self.fields - 1)))
    }

    /// What stands for the default in a refresh of this entry. Where there is none, that is the
    /// time from its writing to its deadline.
    pub(crate) fn lifetime_of<K, V, L: Local>(&self, entry: Entry<'_, K, V, L>) -> Ttl {
        let is_inherited = self.default.is_none() && !entry.deadline().is_endless();
        let (true, Some(refresh)) = (is_inherited, self.refresh) else {
            return Ttl::Default;
        };
        let due = Moment::from_bits(entry.field(self.fields - 1)).as_duration();
        let written = due.saturating_sub(refresh.duration());
        let lifetime = (entry.deadline().moment().as_duration()).saturating_sub(written);
        // Uses that put its deadline off have not made its lifetime longer.
        Ttl::After(lifetime.min(self.reset.map_or(lifetime, Lifetime::duration)))
    }

    pub(crate) fn has_default(&self) -> bool {
        self.default.is_some()
    }

    /// The deadline for `ttl`, before any maximum lifetime.
    pub(crate) fn deadline(&self, ttl: Ttl) -> Deadline {
        self.after_set(Deadline::NEVER, ttl)
            .unwrap_or(Deadline::NEVER)
    }

    /// The deadline that a use gives an entry that was live when it began.
    pub(crate) fn reset(&self, current: Deadline) -> Deadline {
        let reset = self.reset.as_ref().filter(|_| !current.is_endless());
        reset.map_or(current, |lifetime| {
            Deadline::at(reading!(self, now, Some(lifetime) => now.deadline(lifetime)))
        })
    }

    #[inline]
    pub(crate) fn resets(&self) -> bool {
        self.reset.is_some()
    }

    /// The deadline that a use gives an entry, unless its `current` one has passed.
    #[inline(always)]
    pub(crate) fn after_use(&self, current: Deadline) -> Option<Deadline> {
        match &self.reset {
            Some(lifetime) if !current.is_endless() => self.renewed(current, lifetime),
            _ => (!self.has_passed(current.moment())).then_some(current),
        }
    }

    /// The deadline for `ttl`, unless the `current` one has passed.
    #[inline(always)]
    pub(crate) fn after_set(&self, current: Deadline, ttl: Ttl) -> Option<Deadline> {
        match self.lifetime(ttl, &mut None) {
            Some(lifetime) => self.renewed(current, lifetime),
            None => (!self.has_passed(current.moment())).then_some(Deadline::NEVER),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn renewed(&self, current: Deadline, lifetime: &Lifetime) -> Option<Deadline> {
        reading!(self, now, Some(lifetime) => now.renewed(current, lifetime))
    }

    /// Gives the entry a new deadline, if it is still as it was seen.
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
