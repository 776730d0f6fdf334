//! Loading one key: the path of every `get_or_load` and `fetch` after its miss.

use std::hash::{BuildHasher, Hash};
use std::slice;
use std::sync::Arc;

use equivalent::Equivalent;

use super::Loading;
use super::call::{Outcome, SharedError, SharedKey};
use super::leader::Leader;
use super::registry::{Mode, Role};
use super::waiter::Waited;
use crate::expiry::Ttl;
use crate::raw::KeyHash;
use crate::unwind::discarding;

/// A key that a fetch has to load.
pub(crate) struct Miss<V> {
    pub(super) hash: KeyHash,
    /// Its value, if it has one that is due for a refresh.
    pub(super) old: Option<V>,
}

/// What sets `fetch` apart from `get_or_load`, whose errors need not be `Send` or `'static`.
pub(super) struct Policy<E> {
    mode: Mode,
    share: fn(&E) -> Option<SharedError>,
    receive: fn(SharedError) -> Option<E>,
}

impl<E> Policy<E> {
    const GET_OR_LOAD: Self = Self {
        mode: Mode::Exclusive,
        share: |_| None,
        receive: |_| None,
    };
}

impl<E: Send + Sync + 'static> Policy<Arc<E>> {
    pub(super) const FETCH: Self = Self {
        mode: Mode::Concurrent,
        share: |error| Some(Arc::<E>::clone(error)),
        receive: |error| error.downcast().ok(),
    };
}

pub(super) enum Turn<'a, K, V, S, E> {
    Lead(Leader<'a, K, V, S>),
    Answer(Result<V, E>),
}

impl<'a, K: Hash + Eq, V: Clone, S: BuildHasher> Loading<'a, K, V, S> {
    /// The counted get with which a fetch begins. An old value will do while another reloads it.
    #[inline]
    pub(crate) fn get<Q: Hash + Equivalent<K> + ?Sized>(self, key: &Q) -> Result<V, Miss<V>> {
        let hash = self.core.hash(key);
        let found = (self.core).get_for_load(hash, key, move || self.is_loading(hash));
        found.map_err(|old| Miss { hash, old })
    }

    pub(crate) async fn get_or_load<E>(
        self,
        key: K,
        loader: impl Future<Output = Result<(V, Ttl), E>>,
    ) -> Result<V, E> {
        let hash = self.core.hash(&key);
        self.load(hash, key, &Policy::GET_OR_LOAD, loader).await
    }

    pub(crate) async fn fetch<Q, E>(
        self,
        key: &Q,
        Miss { hash, old }: Miss<V>,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        let loader = for_fetch(loader);
        let Some(old) = old else {
            return (self.load(hash, key.to_owned(), &Policy::FETCH, loader)).await;
        };
        let owned = SharedKey::new(key.to_owned());
        let Some(leader) = self.lead_refresh(hash, &owned) else {
            return Ok(discarding((owned, loader), old));
        };
        // By the time that a reload fails, the old value may have expired or been removed.
        drop(old);
        let reloaded = self.lead(leader, owned, &Policy::FETCH, loader).await;
        reloaded.or_else(|error| match self.core.peek_for_load(hash, key) {
            Some(old) => Ok(discarding(error, old)),
            None => Err(error),
        })
    }

    async fn load<E>(
        self,
        hash: KeyHash,
        key: K,
        policy: &Policy<E>,
        loader: impl Future<Output = Result<(V, Ttl), E>>,
    ) -> Result<V, E> {
        let key = SharedKey::new(key);
        let leader = match self.await_turn(hash, &key, policy).await {
            Turn::Lead(leader) => leader,
            Turn::Answer(answer) => return discarding((key, loader), answer),
        };
        self.lead(leader, key, policy, loader).await
    }

    /// Waits until another's load has given the answer, or this caller has to load.
    pub(super) async fn await_turn<E>(
        self,
        hash: KeyHash,
        key: &SharedKey<K>,
        policy: &Policy<E>,
    ) -> Turn<'a, K, V, S, E> {
        loop {
            let waited = match self.join(hash, key, policy.mode) {
                Role::Leader(leader) => Waited::Lead(leader),
                Role::Waiter(waiter) => waiter.wait(policy.mode).await,
            };
            if let Some(turn) = self.turn_after(waited, hash, &**key, policy) {
                return turn;
            }
        }
    }

    /// `None` if the caller must join a call again.
    pub(super) fn turn_after<E>(
        self,
        waited: Waited<'a, K, V, S>,
        hash: KeyHash,
        key: &(impl Equivalent<K> + ?Sized),
        policy: &Policy<E>,
    ) -> Option<Turn<'a, K, V, S, E>> {
        let turn = match waited {
            Waited::Lead(leader) => leader.unless_cached(key).map(Turn::Lead),
            Waited::Outcome(Outcome::Value(value)) => Some(Turn::Answer(Ok(value))),
            Waited::Outcome(Outcome::Error(error)) => {
                (policy.receive)(error).map(|error| Turn::Answer(Err(error)))
            }
            Waited::Outcome(Outcome::Absent) | Waited::Nothing => None,
        };
        turn.or_else(|| Some(Turn::Answer(Ok(self.core.peek_for_load(hash, key)?))))
    }

    /// The lead of a refresh, unless another caller has it or has just finished.
    pub(super) fn lead_refresh(
        self,
        hash: KeyHash,
        key: &SharedKey<K>,
    ) -> Option<Leader<'a, K, V, S>> {
        match self.join(hash, key, Mode::Concurrent) {
            Role::Leader(leader) => leader.unless_cached(&**key),
            Role::Waiter(_) => None,
        }
    }

    pub(super) async fn lead<E>(
        self,
        leader: Leader<'a, K, V, S>,
        key: SharedKey<K>,
        policy: &Policy<E>,
        loader: impl Future<Output = Result<(V, Ttl), E>>,
    ) -> Result<V, E> {
        match self.run(slice::from_ref(&leader), loader).await {
            Ok((value, ttl)) => {
                leader.store(key, value.clone(), ttl);
                Ok(value)
            }
            Err(error) => {
                match (policy.share)(&error) {
                    Some(shared) => leader.end(Some(Outcome::Error(shared))),
                    None => drop(leader),
                }
                Err(discarding(key, error))
            }
        }
    }
}

pub(super) async fn for_fetch<V, E>(
    loader: impl Future<Output = Result<V, E>>,
) -> Result<(V, Ttl), Arc<E>> {
    Ok((loader.await?, Ttl::Default))
}
