//! The hottest operations, for the common case: the first tag is the right one, and nothing races.
//!
//! Each takes the same steps as the general code, and hands over to it at the first surprise. The
//! point of the split is that nothing made here is passed to, or merged with the result of, a call
//! that is not inlined, except through [`aside`]. Otherwise the compiler would keep it in memory,
//! which doubles the instructions.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::Op;
use super::lane::Event;
use super::room::Berth;
use super::weight::Reserved;
use crate::aside::aside;
use crate::error::Full;
use crate::hooks::Verdict;
use crate::raw::{Entry, Exit, Glance, Intent, KeyHash, View};
use crate::ttl::Ttl;

impl<'g, K: Hash + Eq, V, S: BuildHasher, const EVICTS: bool> Op<'g, K, V, S, EVICTS> {
    #[inline(always)]
    pub(crate) fn peek<Q: Equivalent<K> + ?Sized>(
        self,
        glance: Glance<'_, K, V>,
        key: &Q,
    ) -> Option<View<'g, K, V>> {
        match self.confirm(glance, key) {
            Some(entry) => Some(entry.view()),
            None => aside(move || self.find(glance.hash, key).map(Entry::view)),
        }
    }

    #[inline(always)]
    pub(crate) fn get<Q: Equivalent<K> + ?Sized>(
        self,
        glance: Glance<'_, K, V>,
        key: &Q,
    ) -> Option<View<'g, K, V>> {
        if self.core.gets_only_read
            && let Some(entry) = self.confirm(glance, key)
        {
            self.count(Event::Hit, entry.slot());
            self.promote(entry.slot());
            return Some(entry.view());
        }
        aside(move || {
            let found = self.find_from(glance, key);
            self.finish_get(found, self.core.hooks.on_get.as_deref())
        })
    }

    #[inline(always)]
    pub(crate) fn remove<Q: Equivalent<K> + ?Sized>(
        self,
        glance: Glance<'_, K, V>,
        key: &Q,
    ) -> Option<View<'g, K, V>> {
        self.scope.tidy();
        if let Some(entry) = self.confirm(glance, key)
            && self
                .try_end(entry, Exit::Removed, Some(glance.hash))
                .is_some()
        {
            return Some(entry.view());
        }
        aside(move || self.remove_if(glance.hash, key, |_, _| true))
    }

    /// Gives the entry that it replaced.
    #[inline(always)]
    pub(crate) fn insert(
        self,
        hash: KeyHash,
        key: K,
        value: V,
        ttl: Ttl,
    ) -> Result<Option<View<'g, K, V>>, Full<K, V>> {
        self.expect_write(hash);
        self.tend();
        self.core.overtake_load::<EVICTS>(hash);
        let mut draft = self.draft(key, value)?;
        if self.writes_simply() {
            if let Some(glance) = self.core.glance(hash, Intent::Write) {
                if let Some(old) = self.scope.confirm(glance, draft.key())
                    && let Some(deadline) =
                        self.core.time.deadline_unless_passed(old.deadline(), ttl)
                {
                    let deadline = self.cap(draft.id(), deadline, None);
                    match self.supplant(old, draft, Reserved::NOTHING, &mut None, deadline) {
                        Ok(_) => return Ok(Some(old.view())),
                        Err(returned) => draft = returned,
                    }
                }
            } else if let Some(mut berth) = self.ready_berth(hash, draft.key()) {
                return match self.enter(&mut berth, draft, Reserved::NOTHING, ttl, None) {
                    Ok(_) => Ok(None),
                    Err(draft) => aside(move || self.finish_insert(hash, draft, Some(berth), ttl)),
                };
            }
        }
        aside(move || self.finish_insert(hash, draft, None, ttl))
    }

    /// Says whether it stored the entry, and gives the entry that stands for the key.
    #[inline(always)]
    pub(crate) fn add(
        self,
        hash: KeyHash,
        key: K,
        value: V,
        ttl: Ttl,
        judge: Option<impl FnOnce(&K, &V) -> Verdict>,
    ) -> Result<(bool, View<'g, K, V>), Full<K, V>> {
        self.tend();
        if let Some(glance) = self.core.glance(hash, Intent::Read) {
            if !self.core.time.resets()
                && let Some(present) = self.confirm(glance, &key)
            {
                self.used(present, Event::Duplicate, judge);
                return Ok((false, present.view()));
            }
            let (key, judged) = (&key, judge.is_some());
            let search = move || self.refresh_unless(judged, self.find_from(glance, key)?);
            if let Some(present) = aside(search) {
                self.used(present, Event::Duplicate, judge);
                return Ok((false, present.view()));
            }
        }
        self.expect_write(hash);
        self.core.overtake_load::<EVICTS>(hash);
        let draft = self.draft(key, value)?;
        if self.writes_simply()
            && let Some(mut berth) = self.ready_berth(hash, draft.key())
        {
            return match self.enter(&mut berth, draft, Reserved::NOTHING, ttl, None) {
                Ok(new) => Ok((true, new.view())),
                Err(draft) => aside(move || self.finish_add(hash, draft, Some(berth), ttl, judge)),
            };
        }
        aside(move || self.finish_add(hash, draft, None, ttl, judge))
    }

    /// [`Self::find`], which is spared its search if the glance was right.
    #[inline(always)]
    fn find_from<Q: Equivalent<K> + ?Sized>(
        self,
        glance: Glance<'_, K, V>,
        key: &Q,
    ) -> Option<Entry<'g, K, V>> {
        self.confirm(glance, key)
            .or_else(|| self.find(glance.hash, key))
    }

    /// The key's entry, if the glance was right and it has not expired. `None` proves nothing.
    #[inline(always)]
    fn confirm<Q: Equivalent<K> + ?Sized>(
        self,
        glance: Glance<'_, K, V>,
        key: &Q,
    ) -> Option<Entry<'g, K, V>> {
        let entry = self.scope.confirm(glance, key)?;
        if entry.expires() && self.core.time.has_reached(entry.deadline()) {
            None
        } else {
            Some(entry)
        }
    }

    /// Whether making room involves neither weights nor callbacks that must wait.
    #[inline(always)]
    fn writes_simply(self) -> bool {
        self.scale().is_none() && !self.hushes()
    }

    /// Room for a new key. `None` proves nothing.
    #[inline(always)]
    fn ready_berth(self, hash: KeyHash, key: &K) -> Option<Berth<'g, K, V, S, EVICTS>> {
        self.keep_to_limit();
        let permit = match self.scope.own_permit() {
            Some(permit) => permit,
            None => aside(move || self.find_permit(1, Some((hash, key))).ok())?,
        };
        Some(self.admit(hash, self.scope.claim(hash, permit).ok()?))
    }
}
