//! A load that runs as a task of its own, and so outlives its callers.

use std::hash::{BuildHasher, Hash};
use std::pin::Pin;
use std::sync::Arc;

use equivalent::Equivalent;

use super::call::SharedKey;
use super::leader::{Lead, Leader};
use super::registry::Mode;
use super::single::{Miss, Policy, Turn, for_fetch};
use super::{Loading, lock};
use crate::sync::blocking::Mutex;
use crate::unwind::discarding;

type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// A share in a cache, which a task can own.
pub(crate) struct Owner<C, K, V, S> {
    pub(crate) cache: Arc<C>,
    pub(crate) loading: fn(&C) -> Loading<'_, K, V, S>,
}

/// What a task holds until it starts. If it never does, the lead is passed on.
struct Unstarted<C, K, V, S> {
    owner: Owner<C, K, V, S>,
    lead: Option<Lead<K, V>>,
}

impl<C, K, V, S> Unstarted<C, K, V, S> {
    fn take_lead(&mut self) -> Option<Leader<'_, K, V, S>> {
        let loading = (self.owner.loading)(&self.owner.cache);
        Some(Leader::new(loading, self.lead.take()?))
    }
}

impl<C, K, V, S> Drop for Unstarted<C, K, V, S> {
    fn drop(&mut self) {
        drop(self.take_lead());
    }
}

impl<C, K, V, S> Owner<C, K, V, S>
where
    C: Send + Sync + 'static,
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    pub(crate) async fn fetch<Q, E>(
        self,
        key: &Q,
        Miss { hash, old }: Miss<V>,
        loader: impl Future<Output = Result<V, E>> + Send + 'static,
        spawn: impl FnOnce(Task),
    ) -> Result<V, Arc<E>>
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        let loading = (self.loading)(&self.cache);
        let (owned, loader) = (
            SharedKey::new(key.to_owned()),
            Arc::new(Mutex::new(Some(loader))),
        );
        if let Some(old) = old {
            match loading.lead_refresh(hash, &owned) {
                Some(leader) => spawn(self.task(leader, owned, loader)),
                None => drop((owned, loader, spawn)),
            }
            return Ok(old);
        }
        let leader = match loading.await_turn(hash, &owned, &Policy::FETCH).await {
            Turn::Lead(leader) => leader,
            Turn::Answer(answer) => return discarding((owned, loader, spawn), answer),
        };
        let observer = leader.observer();
        spawn(self.task(leader, owned, Arc::clone(&loader)));

        let waited = observer.wait(Mode::Concurrent).await;
        if let Some(Turn::Answer(answer)) = loading.turn_after(waited, hash, key, &Policy::FETCH) {
            return discarding(loader, answer);
        }
        // The task is gone, and no other caller's load has made up for it.
        let unstarted = lock(&loader).take();
        let loader = unstarted.expect("tierhash: a spawned load panicked or was cancelled");
        loading.fetch(key, Miss { hash, old: None }, loader).await
    }

    fn task<E: Send + Sync + 'static>(
        &self,
        leader: Leader<'_, K, V, S>,
        key: SharedKey<K>,
        loader: Arc<Mutex<Option<impl Future<Output = Result<V, E>> + Send + 'static>>>,
    ) -> Task {
        let mut unstarted = Unstarted {
            owner: Self {
                cache: Arc::clone(&self.cache),
                loading: self.loading,
            },
            lead: Some(leader.into_lead()),
        };
        Box::pin(async move {
            let leader = unstarted.take_lead().expect("a task starts once");
            let loader = lock(&loader).take().expect("a task starts once");
            // The waiters get the result from the call.
            let loading = leader.loading;
            let _ = (loading.lead(leader, key, &Policy::FETCH, for_fetch(loader))).await;
        })
    }
}
