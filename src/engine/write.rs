//! The writes in their general form, each a thin rule over [`Op::store`].

use std::cell::Cell;
use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::Op;
use super::lane::Event;
use super::report::Depth;
use super::room::Berth;
use super::store::{Landing, Outcome, Rule, Unstored};
use crate::error::Full;
use crate::hooks::Verdict;
use crate::raw::{Draft, Entry, KeyHash, View};
use crate::ttl::Ttl;
use crate::unwind::discarding;

struct HushedLanding<'g, L> {
    load: L,
    hush: Cell<Option<Depth<'g>>>,
}

impl<L: Landing> Landing for HushedLanding<'_, L> {
    fn is_overtaken(&self) -> bool {
        self.load.is_overtaken()
    }

    fn finish(&self) {
        self.hush.take();
        self.load.finish();
    }
}

impl<'g, K: Hash + Eq, V, S: BuildHasher, const EVICTS: bool> Op<'g, K, V, S, EVICTS> {
    pub(super) fn finish_add(
        self,
        hash: KeyHash,
        draft: Draft<'g, K, V>,
        berth: Option<Berth<'g, K, V, S, EVICTS>>,
        ttl: Ttl,
        judge: Option<impl FnOnce(&K, &V) -> Verdict>,
    ) -> Result<(bool, View<'g, K, V>), Full<K, V>> {
        let found = self.find(hash, draft.key());
        let rule = Rule::IfAbsent {
            judged: judge.is_some(),
            landing: None,
        };
        let outcome = match self.store(hash, draft, berth, found, ttl, rule) {
            Ok(outcome) => outcome,
            Err(full) => return Err(discarding(judge, full)),
        };
        if let Outcome::Present(present) = outcome {
            self.used(present, Event::Duplicate, judge);
        }
        Ok((matches!(outcome, Outcome::Stored { .. }), outcome.current()))
    }

    pub(super) fn finish_insert(
        self,
        hash: KeyHash,
        draft: Draft<'g, K, V>,
        berth: Option<Berth<'g, K, V, S, EVICTS>>,
        ttl: Ttl,
    ) -> Result<Option<View<'g, K, V>>, Full<K, V>> {
        let found = self.find(hash, draft.key());
        Ok(
            match self.store(hash, draft, berth, found, ttl, Rule::Overwrite)? {
                Outcome::Stored { old, .. } | Outcome::NotKept { old, .. } => old.map(Entry::view),
                Outcome::Present(_) => None,
            },
        )
    }

    /// Adds a loaded entry unless the key is present or the load is overtaken.
    ///
    /// No callback runs until the load has finished, since one might wait for it.
    pub(crate) fn add_loaded(self, hash: KeyHash, key: K, value: V, ttl: Ttl, load: impl Landing) {
        self.expect_write(hash);
        self.then_report(|| {
            let load = HushedLanding {
                load,
                hush: Cell::new(self.hush()),
            };
            let found = self.find(hash, &key);
            let rule = Rule::IfAbsent {
                judged: true,
                landing: Some(&load),
            };
            // The caller has its own copy of the value, so a refusal loses nothing.
            let _ = self
                .draft(key, value)
                .and_then(|draft| self.store(hash, draft, None, found, ttl, rule));
        });
        self.tend();
    }

    pub(crate) fn upsert(
        self,
        hash: KeyHash,
        key: K,
        mut compute: impl FnMut(Option<&V>) -> V,
    ) -> Result<View<'g, K, V>, Full<K, V>> {
        self.expect_write(hash);
        self.tend();
        self.core.overtake_load::<EVICTS>(hash);
        let found = self.find(hash, &key);
        let draft = self.draft(key, compute(found.map(Entry::value)))?;
        let outcome = self.store(
            hash,
            draft,
            None,
            found,
            Ttl::Default,
            Rule::Amend(&mut compute),
        );
        discarding(compute, outcome).map(|outcome| outcome.current())
    }

    /// Not a `store`, because it has no key of its own to add.
    pub(crate) fn update<Q: Equivalent<K> + ?Sized>(
        self,
        hash: KeyHash,
        key: &Q,
        mut compute: impl FnMut(&V) -> V,
    ) -> Option<View<'g, K, V>> {
        self.tend();
        let mut seen = self.find(hash, key)?;
        loop {
            let draft = seen
                .draft_successor(compute(seen.value()))
                .expect("tierhash: out of memory");
            let mut unstored = Some(Unstored {
                hash,
                weight: self.weigh(&draft),
                draft,
            });
            let attempt = |old| {
                let result = self.try_replace(old, unstored.take()?, &mut None, Ttl::Default, true);
                result.map_err(|returned| unstored = Some(returned)).ok()
            };
            match self.then_report(|| self.while_same(seen, attempt)) {
                Ok(outcome) => return Some(outcome.current()),
                Err(replacement) => seen = replacement?,
            }
        }
    }
}
