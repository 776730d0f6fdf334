//! The writes that users call, each a thin rule over [`Op::store`].

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::Op;
use super::lane::Event;
use super::store::{Outcome, Rule, Unstored};
use crate::error::Full;
use crate::hooks::Verdict;
use crate::raw::{Entry, Glance, KeyHash, Veto};
use crate::ttl::Ttl;

impl<'g, K: Hash + Eq, V, S: BuildHasher, const EVICTS: bool> Op<'g, K, V, S, EVICTS> {
    /// Says whether it stored the entry, and gives the entry that stands for the key.
    #[inline]
    pub(crate) fn add(
        self,
        hash: KeyHash,
        key: K,
        value: V,
        ttl: Ttl,
        judge: Option<impl FnOnce(&K, &V) -> Verdict>,
    ) -> Result<(bool, Entry<'g, K, V>), Full<K, V>> {
        self.tend();
        let judged = judge.is_some();
        let present = match self
            .find(hash, &key)
            .and_then(|entry| self.refresh_unless(judged, entry))
        {
            Some(present) => present,
            None => {
                self.core.overtake_load::<EVICTS>(hash);
                let rule = Rule::IfAbsent { judged, veto: None };
                match self.store(hash, (key, value), None, ttl, rule, |_| None)? {
                    Outcome::Stored { new, .. } => return Ok((true, new)),
                    Outcome::NotKept { new, .. } => return Ok((false, new)),
                    Outcome::Present(present) => present,
                }
            }
        };
        self.used(present, Event::Duplicate, judge);
        Ok((false, present))
    }

    /// Adds a loaded entry unless the key is present or `veto` has become true.
    pub(crate) fn add_loaded(self, hash: KeyHash, key: K, value: V, ttl: Ttl, veto: Veto<'_>) {
        self.tend();
        let found = self.find(hash, &key);
        let rule = Rule::IfAbsent {
            judged: true,
            veto: Some(veto),
        };
        // The caller has its own copy of the value, so a refusal loses nothing.
        let _ = self.store(hash, (key, value), found, ttl, rule, |_| None);
    }

    /// Gives the entry that it replaced.
    #[inline]
    pub(crate) fn insert(
        self,
        hash: KeyHash,
        key: K,
        value: V,
        ttl: Ttl,
    ) -> Result<Option<Entry<'g, K, V>>, Full<K, V>> {
        self.tend();
        self.core.overtake_load::<EVICTS>(hash);
        let found = self.find(hash, &key);
        Ok(
            match self.store(hash, (key, value), found, ttl, Rule::Overwrite, |_| None)? {
                Outcome::Stored { old, .. } | Outcome::NotKept { old, .. } => old,
                Outcome::Present(_) => None,
            },
        )
    }

    pub(crate) fn upsert(
        self,
        hash: KeyHash,
        key: K,
        mut compute: impl FnMut(Option<&V>) -> V,
    ) -> Result<Entry<'g, K, V>, Full<K, V>> {
        self.tend();
        self.core.overtake_load::<EVICTS>(hash);
        let found = self.find(hash, &key);
        let value = compute(found.map(Entry::value));
        let outcome = self.store(
            hash,
            (key, value),
            found,
            Ttl::Default,
            Rule::Amend,
            |old| Some(compute(old)),
        )?;
        let (Outcome::Stored { new, .. } | Outcome::NotKept { new, .. } | Outcome::Present(new)) =
            outcome;
        Ok(new)
    }

    /// Not a `store`, because it has no key of its own to add.
    pub(crate) fn update<Q: Equivalent<K> + ?Sized>(
        self,
        glance: Glance,
        key: &Q,
        mut compute: impl FnMut(&V) -> V,
    ) -> Option<Entry<'g, K, V>> {
        self.tend();
        let mut seen = self.peek(glance, key)?;
        loop {
            let draft = seen
                .draft_successor(compute(seen.value()))
                .expect("tierhash: out of memory");
            let mut unstored = Some(Unstored {
                weight: self.weigh(&draft),
                draft,
            });
            let attempt = |old| {
                let result = self.try_replace(old, unstored.take()?, Ttl::Default, true);
                result.map_err(|returned| unstored = Some(returned)).ok()
            };
            match self.while_same(seen, attempt) {
                Ok(
                    Outcome::Stored { new, .. }
                    | Outcome::NotKept { new, .. }
                    | Outcome::Present(new),
                ) => return Some(new),
                Err(replacement) => seen = replacement?,
            }
        }
    }
}
