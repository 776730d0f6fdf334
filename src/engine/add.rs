//! Storing an entry whose key is absent.

use std::hash::{BuildHasher, Hash};

use super::counters::Event;
use super::evict::Writer;
use super::room::NoRoom;
use super::write::{Attempt, Rule, Write, Written};
use super::{Bound, Core, Entry, Evicting, Guard, Local};
use crate::cold::out_of_line;
use crate::error::{Full, FullReason};
use crate::expiry::{Life, Ttl};
use crate::hooks::Verdict;
use crate::raw::{Addition, Arrival, Deadline, Draft, Item, KeyHash, Permit, Probe, Usage};
use crate::unwind::discarding;

/// What an add came to.
enum Added<'g, K, V> {
    /// The flag says whether it was kept.
    New(Item<'g, K, V>, bool),
    Met(Entry<'g, K, V>),
}

impl<K: Hash + Eq, V, S: BuildHasher, B: Bound<K, V>> Core<K, V, S, B> {
    /// Says whether it stored the entry, and gives the entry that stands for the key.
    #[inline(always)]
    pub(crate) fn add<'g>(
        &'g self,
        guard: &'g Guard<K, V>,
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
        guard: &'g Guard<K, V>,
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
    pub(super) fn try_plain_add<'g>(
        &'g self,
        guard: &'g Guard<K, V>,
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
        let arrival = self.arrival(guard, hash, self.expiry.deadline(ttl));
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
            ..self.arrival(guard, hash, deadline)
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
        weight
            .into_iter()
            .for_each(|weight| self.spend_weight(new, weight));
        self.count_added(new, write.permit.take());
        self.announce(new, None, rule, panic);
        Ok(Some(Written {
            new: new.item(),
            old: None,
            was_kept: true,
        }))
    }

    #[inline(always)]
    fn arrival<'a>(&self, guard: &Guard<K, V>, hash: KeyHash, deadline: Deadline) -> Arrival<'a> {
        let admit = |it: &Evicting<K, V>| it.policy.admit(guard, &guard.local().eviction, hash);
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
}
