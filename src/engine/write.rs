//! Storing an entry: as a replacement if its key is present, and as an add if not. Each write
//! switches between the two for as long as other threads change which applies.

use std::hash::{BuildHasher, Hash};

use super::counters::{Event, Total, add_to, count};
use super::evict::Writer;
use super::room::NoRoom;
use super::{Bound, Core, Entry, Evicting, Guard, Load, Local};
use crate::cold::out_of_line;
use crate::error::{Full, FullReason};
use crate::expiry::{Life, Ttl};
use crate::hooks::{Hooks, Verdict};
use crate::raw::{Addition, Arrival, Deadline, Draft, Exit, Item, KeyHash, Permit, Probe, Usage};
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
    pub(super) guard: &'g Guard<'g, K, V>,
    /// `None` if there are none.
    hooks: Option<&'g Hooks<K, V>>,
}

impl<'g, K, V> Postponed<'g, K, V> {
    #[inline]
    pub(super) fn new(guard: &'g Guard<'g, K, V>) -> Self {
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

/// What an add came to.
enum Added<'g, K, V> {
    /// The flag says whether it was kept.
    New(Item<'g, K, V>, bool),
    Met(Entry<'g, K, V>),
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
    /// Gives the entry that it replaced.
    #[inline(always)]
    pub(crate) fn insert<'g>(
        &'g self,
        guard: &'g Guard<'g, K, V>,
        hash: KeyHash,
        parts: (K, V),
        ttl: Ttl,
    ) -> Result<Option<Item<'g, K, V>>, Full<K, V>> {
        self.sweep_if_due(guard);
        self.overtake_load(guard, hash);
        let (mut draft, mut permit) = (Self::draft(guard, parts)?, None);
        if self.has_plain_writes {
            match guard.probe(hash, draft.key(), true) {
                Probe::Found(old) => {
                    if let Some(deadline) = self.expiry.deadline_unless_expired(ttl, old)
                        && let Some(new) =
                            old.replace(&mut draft, deadline, self.hooks.on_add.is_some())
                    {
                        self.promote(new);
                        self.announce(new, Some(old), Rule::Overwrite, FirstPanic::default());
                        return Ok(Some(old.item()));
                    }
                }
                Probe::Absent
                    if self
                        .try_plain_add(guard, hash, &mut draft, &mut permit, ttl)?
                        .is_some() =>
                {
                    return Ok(None);
                }
                _ => {}
            }
        }
        out_of_line(move || {
            self.finish_insert(Write {
                permit,
                ..self.write_of(guard, hash, draft, Life::New(ttl))
            })
        })
    }

    pub(super) fn finish_insert<'g>(
        &'g self,
        mut write: Write<'g, K, V>,
    ) -> Result<Option<Item<'g, K, V>>, Full<K, V>> {
        let (guard, hash) = (write.postponed.guard, write.hash);
        loop {
            guard.help(hash.bits(), &|key| self.hash(key));
            let attempt = match guard.find(hash, write.draft.key()) {
                Some(old) => self.try_replace(&mut write, old, Rule::Overwrite),
                None => self
                    .try_add(&mut write, Rule::Overwrite)
                    .map_err(|full| write.end(full))?,
            };
            if let Some(written) = attempt {
                return Ok(written.old);
            }
        }
    }

    /// Says whether it stored the entry, and gives the entry that stands for the key.
    #[inline(always)]
    pub(crate) fn add<'g>(
        &'g self,
        guard: &'g Guard<'g, K, V>,
        hash: KeyHash,
        (key, value): (K, V),
        ttl: Ttl,
        judge: Option<impl FnOnce(&K, &V) -> Verdict>,
    ) -> Result<(bool, Item<'g, K, V>), Full<K, V>> {
        self.sweep_if_due(guard);
        let judged = judge.is_some();
        let find = move |key: &K| self.refresh_unless(judged, self.find(guard, hash, key)?);
        let found = match guard.probe(hash, &key, false) {
            Probe::Found(entry) if !self.expiry.resets() && !self.expiry.has_expired(entry) => {
                Some(entry)
            }
            Probe::Absent => None,
            _ => out_of_line(|| find(&key)),
        };
        let present = match found.map_or_else(
            || self.add_absent(guard, hash, (key, value), ttl, find),
            |it| Ok(Added::Met(it)),
        ) {
            Ok(Added::New(item, was_kept)) => return Ok((was_kept, item)),
            Ok(Added::Met(present)) => present,
            Err(full) => return Err(discarding(judge, full)),
        };
        self.used(present, Event::Duplicate, judge);
        Ok((false, present.item()))
    }

    /// Adds a key that was just absent, unless `find` then gives an entry of it.
    #[inline(always)]
    fn add_absent<'g>(
        &'g self,
        guard: &'g Guard<'g, K, V>,
        hash: KeyHash,
        parts: (K, V),
        ttl: Ttl,
        find: impl Fn(&K) -> Option<Entry<'g, K, V>>,
    ) -> Result<Added<'g, K, V>, Full<K, V>> {
        self.overtake_load(guard, hash);
        let (mut draft, mut permit) = (Self::draft(guard, parts)?, None);
        if self.has_plain_writes
            && let Some(new) = self.try_plain_add(guard, hash, &mut draft, &mut permit, ttl)?
        {
            return Ok(Added::New(new, true));
        }
        out_of_line(move || {
            let mut write = Write {
                permit,
                ..self.write_of(guard, hash, draft, Life::New(ttl))
            };
            loop {
                let held_back = write.postponed.hold_back(&self.hooks);
                if let Some(present) = find(write.draft.key()) {
                    return Ok(Added::Met(present));
                }
                drop(held_back);
                let attempt = self.try_add(&mut write, Rule::IfAbsent);
                if let Some(written) = attempt.map_err(|full| write.end(full))? {
                    return Ok(Added::New(written.new, written.was_kept));
                }
            }
        })
    }

    /// The first try at an add, where there are no weights and no callbacks to hold back.
    #[inline(always)]
    fn try_plain_add<'g>(
        &'g self,
        guard: &'g Guard<'g, K, V>,
        hash: KeyHash,
        draft: &mut Draft<'g, K, V, Local>,
        permit: &mut Option<Permit<'g>>,
        ttl: Ttl,
    ) -> Result<Option<Item<'g, K, V>>, Full<K, V>> {
        if self.is_over_bounds() {
            return Ok(None);
        }
        if B::IS_BOUNDED {
            let writer = || Writer {
                hash,
                key: draft.key(),
                life: Life::New(ttl),
            };
            *permit = guard
                .own_permit()
                .or_else(|| self.find_permit(guard, 1, Some(&writer())).ok());
            if permit.is_none() {
                return Ok(None);
            }
        }
        let arrival = self.arrival(guard, hash, self.expiry.deadline(ttl), true);
        match draft.add(arrival, |key| self.hash(key)) {
            Addition::Won(new, panic) => {
                self.count_added(new, permit.take());
                self.announce(new, None, Rule::Overwrite, panic);
                Ok(Some(new.item()))
            }
            Addition::Lost | Addition::NoSlot(_) => Ok(None),
            Addition::OutOfMemory(key, value) => {
                Err(Self::refuse(guard, (key, value), FullReason::OutOfMemory))
            }
        }
    }

    #[inline(always)]
    fn arrival<'a>(
        &self,
        guard: &Guard<'_, K, V>,
        hash: KeyHash,
        deadline: Deadline,
        has_weight: bool,
    ) -> Arrival<'a> {
        let admit = |it: &Evicting<K, V>| {
            it.policy
                .admit(guard, &guard.local().eviction, hash, has_weight)
        };
        Arrival {
            hash,
            deadline,
            unheard: self.hooks.on_add.is_some(),
            usage: self.bound.evicting().map_or(Usage::None, admit),
            veto: None,
        }
    }

    /// Gives a new entry its permit, or counts it where there is no capacity.
    #[inline]
    fn count_added(&self, new: Entry<'_, K, V>, permit: Option<Permit<'_>>) {
        match permit {
            Some(permit) => permit.spend(),
            None => new.guard().count_entry(),
        }
        self.note_added(new);
    }

    #[inline(always)]
    fn draft<'g>(
        guard: &'g Guard<'g, K, V>,
        (key, value): (K, V),
    ) -> Result<Draft<'g, K, V, Local>, Full<K, V>> {
        (guard.draft(key, value))
            .map_err(|parts| Self::refuse(guard, parts, FullReason::OutOfMemory))
    }

    #[inline]
    pub(super) fn begin_write<'g>(
        &self,
        guard: &'g Guard<'g, K, V>,
        hash: KeyHash,
        (key, value): (K, V),
        life: Life,
    ) -> Result<Write<'g, K, V>, Full<K, V>> {
        Ok(self.write_of(guard, hash, Self::draft(guard, (key, value))?, life))
    }

    #[inline]
    pub(super) fn write_of<'g>(
        &self,
        guard: &'g Guard<'g, K, V>,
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

    /// Adds the draft, unless a twin is in the way, or it is a load that was overtaken.
    pub(super) fn try_add<'g>(
        &'g self,
        write: &mut Write<'g, K, V>,
        rule: Rule<'_>,
    ) -> Result<Attempt<'g, K, V>, Full<K, V>> {
        let (guard, hash) = (write.postponed.guard, write.hash);
        let weight = match self.make_room(write) {
            Ok(weight) => weight,
            Err(why) => return self.without_room(write, rule, why),
        };
        let load = if let Rule::Load(load) = rule {
            Some(load)
        } else {
            None
        };
        let veto = load.map(|load| || load.is_overtaken());
        let deadline = self.expiry.start(&write.draft, write.life);
        let arrival = Arrival {
            veto: veto.as_ref().map(|veto| veto as _),
            ..self.arrival(guard, hash, deadline, write.weight > 0)
        };
        let (new, panic) = match write.draft.add(arrival, |key| self.hash(key)) {
            Addition::Won(new, panic) => (new, panic),
            Addition::Lost => return Ok(None),
            Addition::NoSlot(why) => {
                drop(weight);
                return self.without_room(write, rule, NoRoom::NoSlot(why));
            }
            Addition::OutOfMemory(key, value) => {
                return Err(Self::refuse(guard, (key, value), FullReason::OutOfMemory));
            }
        };
        weight.into_iter().for_each(|weight| weight.spend());
        self.count_added(new, write.permit.take());
        self.announce(new, None, rule, panic);
        Ok(Some(Written {
            new: new.item(),
            old: None,
            was_kept: true,
        }))
    }

    /// Replaces `old`, if it is still as it was seen and has not expired.
    pub(super) fn try_replace<'g>(
        &'g self,
        write: &mut Write<'g, K, V>,
        old: Entry<'g, K, V>,
        rule: Rule<'_>,
    ) -> Attempt<'g, K, V> {
        let weight = match self.make_room_to_replace(write, old) {
            Ok(weight) => weight,
            Err(why) => return self.displace(write, old, why),
        };
        if self.expiry.has_expired(old) {
            // An `on_expired` that added the key again would be met on the next try, without end.
            let _held_back = write.postponed.hold_back(&self.hooks);
            self.expire(old);
            return None;
        }
        let deadline = self.expiry.start(&write.draft, write.life);
        let new = old.replace(&mut write.draft, deadline, self.hooks.on_add.is_some())?;
        // Room from an add that lost its race must not be held through the callbacks.
        write.permit = None;
        if let Some(weight) = weight {
            weight.spend();
            self.release_weight(old, write.weight);
        }
        self.promote(new);
        self.announce(new, Some(old), rule, FirstPanic::default());
        Some(Written {
            new: new.item(),
            old: Some(old.item()),
            was_kept: true,
        })
    }

    #[inline(always)]
    fn announce(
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
    pub(super) fn refuse(guard: &Guard<'_, K, V>, parts: (K, V), reason: FullReason) -> Full<K, V> {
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
