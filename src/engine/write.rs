//! What adding and replacing share: a write in flight, and the callbacks that follow it.

use std::hash::{BuildHasher, Hash};

use super::counters::{Event, Total, add_to, count};
use super::{Bound, Core, Entry, Guard, Load, Local};
use crate::cold::out_of_line;
use crate::error::{Full, FullReason};
use crate::expiry::Life;
use crate::hooks::Hooks;
use crate::raw::{Draft, Exit, Item, KeyHash, Permit};
use crate::sync::Raised;
use crate::unwind::{FirstPanic, discarding};

/// A write in flight. Its fields are given up in this order, so no user code runs on its room.
pub(super) struct Write<'g, K, V> {
    /// Kept from one try to the next, since a key that rivals have seen cannot be handed back.
    pub(super) permit: Option<Permit<'g>>,
    pub(super) draft: Draft<'g, K, V, Local>,
    pub(super) postponed: Postponed<'g, K, V>,
    pub(super) hash: KeyHash,
    pub(super) weight: u32,
    pub(super) life: Life,
}

/// The exit callbacks that a write has held back. They run when it ends, even by a panic.
pub(super) struct Postponed<'g, K, V> {
    pub(super) guard: &'g Guard<K, V>,
    /// `None` if there are none.
    hooks: Option<&'g Hooks<K, V>>,
}

impl<'g, K, V> Postponed<'g, K, V> {
    #[inline]
    pub(super) fn new(guard: &'g Guard<K, V>) -> Self {
        Self { guard, hooks: None }
    }

    /// Holds exit callbacks back until the result is dropped.
    #[inline]
    pub(super) fn hold_back(&mut self, hooks: &'g Hooks<K, V>) -> Option<Raised<'g>> {
        self.hooks = Some(hooks).filter(|hooks| hooks.hears_exits());
        self.hooks.map(|_| self.guard.local().nesting.hold_back())
    }
}

impl<K, V> Drop for Postponed<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if let (Some(hooks), guard) = (self.hooks, self.guard) {
            out_of_line(move || {
                let mut panic = FirstPanic::default();
                hooks.drain(guard, &guard.local().nesting, &mut panic);
                panic.resume_unless_unwinding();
            });
        }
    }
}

/// What a write came to.
pub(super) struct Written<'g, K, V> {
    /// Readable even if it was not kept.
    pub(super) new: Item<'g, K, V>,
    pub(super) old: Option<Item<'g, K, V>>,
    pub(super) was_kept: bool,
}

/// Which kind of write it is.
#[derive(Clone, Copy)]
pub(super) enum Rule<'a> {
    /// A write that would replace the key if it were present.
    Overwrite,
    /// One that would not, so that only one such may win.
    IfAbsent,
    Load(&'a dyn Load),
}

/// `None` if another write got in first, so that the caller must look again.
pub(super) type Attempt<'g, K, V> = Option<Written<'g, K, V>>;

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    #[inline(always)]
    pub(super) fn draft<'g>(
        guard: &'g Guard<K, V>,
        (key, value): (K, V),
    ) -> Result<Draft<'g, K, V, Local>, Full<K, V>> {
        (guard.draft(key, value))
            .map_err(|parts| Self::refuse(guard, parts, FullReason::OutOfMemory))
    }

    #[inline]
    pub(super) fn begin_write<'g>(
        &self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        (key, value): (K, V),
        life: Life,
    ) -> Result<Write<'g, K, V>, Full<K, V>> {
        Ok(self.write_of(guard, hash, Self::draft(guard, (key, value))?, life))
    }

    #[inline]
    pub(super) fn write_of<'g>(
        &self,
        guard: &'g Guard<K, V>,
        hash: KeyHash,
        draft: Draft<'g, K, V, Local>,
        life: Life,
    ) -> Write<'g, K, V> {
        Write {
            weight: self.weigh(&draft),
            life: self.choose_life(&draft, life),
            permit: None,
            draft,
            postponed: Postponed::new(guard),
            hash,
        }
    }

    #[inline]
    pub(super) fn choose_life(&self, draft: &Draft<'_, K, V, Local>, life: Life) -> Life {
        match life {
            Life::New(ttl) if self.hooks.ttl_from.is_some() => {
                Life::New(self.hooks.choose_ttl(ttl, draft.key(), draft.value()))
            }
            _ => life,
        }
    }

    #[inline(always)]
    pub(super) fn announce(
        &self,
        new: Entry<'_, K, V>,
        old: Option<Entry<'_, K, V>>,
        rule: Rule<'_>,
        mut panic: FirstPanic,
    ) {
        if let Rule::Load(load) = rule {
            panic.catch(|| load.finish());
        }
        if self.is_silent && !self.is_over_bounds() {
            return panic.resume();
        }
        out_of_line(move || self.report_arrival(new, old, panic));
    }

    /// Runs the callbacks for a write: the exits of what it evicted or replaced, then the `new`
    /// entry's `on_add`, then its exit if it has left already. Each runs even if another panics.
    fn report_arrival(
        &self,
        new: Entry<'_, K, V>,
        old: Option<Entry<'_, K, V>>,
        mut panic: FirstPanic,
    ) {
        let (guard, hooks) = (new.guard(), &self.hooks);
        let event = if old.is_some() {
            Event::Replacement
        } else {
            Event::Add
        };
        count(guard, event, new.place().tier());
        old.into_iter()
            .for_each(|old| hooks.queue_exit(old, Exit::Replaced));
        panic.catch(|| self.keep_to_bounds(guard));
        hooks.drain(guard, &guard.local().nesting, &mut panic);
        if hooks.on_add.is_some() {
            panic.catch(|| hooks.call_add(new.key(), new.value()));
            if let Some(exit) = new.mark_heard().filter(|_| hooks.hears_exits()) {
                new.postpone(exit);
                hooks.drain(guard, &guard.local().nesting, &mut panic);
            }
        }
        panic.resume();
    }

    #[cold]
    pub(super) fn refuse(guard: &Guard<K, V>, parts: (K, V), reason: FullReason) -> Full<K, V> {
        add_to(guard, Total::Refusals, 1);
        Full::new(parts, reason)
    }
}

impl<K, V> Write<'_, K, V> {
    /// Runs what it has held back before it gives `result`, which a panic would otherwise leak.
    #[inline]
    pub(super) fn end<T>(&mut self, result: T) -> T {
        self.permit = None;
        let guard = self.postponed.guard;
        discarding(
            std::mem::replace(&mut self.postponed, Postponed::new(guard)),
            result,
        )
    }
}
