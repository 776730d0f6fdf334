//! The caller whose loader runs. However it leaves, its call is ended or passed on.

use std::cell::RefCell;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;

use equivalent::Equivalent;

use super::Loading;
use super::call::{Call, Outcome, SharedKey};
use super::waiter::Waiter;
use crate::engine::Load;
use crate::expiry::Ttl;
use crate::raw::KeyHash;
use crate::sync::blocking::thread;

/// The lead of a call, apart from any borrow of its cache. It must get back into a [`Leader`].
#[must_use]
pub(super) struct Lead<K, V> {
    hash: KeyHash,
    call: Arc<Call<K, V>>,
    /// The watch's version before the loader began.
    version: u64,
}

impl<K, V> Lead<K, V> {
    pub(super) fn new(hash: KeyHash, call: Arc<Call<K, V>>, version: u64) -> Self {
        Self {
            hash,
            call,
            version,
        }
    }
}

pub(super) struct Leader<'a, K, V, S> {
    pub(super) loading: Loading<'a, K, V, S>,
    /// `None` only on the way out.
    lead: Option<Lead<K, V>>,
}

impl<'a, K, V, S> Leader<'a, K, V, S> {
    pub(super) fn new(loading: Loading<'a, K, V, S>, lead: Lead<K, V>) -> Self {
        let lead = Some(lead);
        Self { loading, lead }
    }

    fn lead(&self) -> &Lead<K, V> {
        self.lead.as_ref().expect("a leader has the lead")
    }

    pub(super) fn into_lead(mut self) -> Lead<K, V> {
        self.lead.take().expect("a leader has the lead")
    }

    /// A waiter for this call, which never takes the lead back.
    pub(super) fn observer(&self) -> Waiter<'a, K, V, S> {
        let Lead { hash, call, .. } = self.lead();
        Waiter::new(self.loading, *hash, Arc::clone(call), call.observe())
    }

    /// Wakes every waiter. Without an outcome, they look in the cache again.
    pub(super) fn end(self, outcome: Option<Outcome<V>>) {
        let (loading, lead) = (self.loading, self.into_lead());
        if let Some(outcome) = outcome {
            lead.call.set_outcome(lead.version, outcome);
        }
        loading.end(lead.hash, &lead.call);
    }

    /// Lets callers have the value while other keys of a batch are stored, whose callbacks might
    /// ask for this one.
    pub(super) fn offer(&self, value: V) {
        self.lead().call.offer(self.lead().version, value);
    }

    pub(super) fn wake_waiters(&self) {
        self.lead().call.wake_all();
    }

    pub(super) fn is_overtaken(&self) -> bool {
        self.loading
            .is_overtaken(self.lead().hash, self.lead().version)
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Leader<'_, K, V, S> {
    /// Ends the call if an earlier one has stored the key since the miss. The value is read only
    /// afterwards, because an expiry's callback might wait for this call.
    pub(super) fn unless_cached(self, key: &(impl Equivalent<K> + ?Sized)) -> Option<Self> {
        if self.loading.core.holds_fresh(self.lead().hash, key) {
            // The caller may yet have to load, with this very key.
            self.lead().call.release_key();
            self.end(None);
            return None;
        }
        Some(self)
    }

    /// Stores the value unless the load is overtaken, and gives it to the waiters either way.
    pub(super) fn store(self, key: SharedKey<K>, value: V, ttl: Ttl) {
        let (core, lead) = (self.loading.core, self.lead());
        if lead.call.begin_storing() {
            let shared = Outcome::Value(value.clone());
            lead.call.set_outcome(lead.version, shared);
        }
        let key = SharedKey::try_unwrap(key)
            .ok()
            .expect("only the call shared the key");
        core.store_loaded(lead.hash, key, value, ttl, &RefCell::new(Some(self)));
    }
}

impl<K, V, S> Load for RefCell<Option<Leader<'_, K, V, S>>> {
    fn is_overtaken(&self) -> bool {
        self.borrow().as_ref().is_none_or(Leader::is_overtaken)
    }

    fn finish(&self) {
        if let Some(leader) = self.take() {
            leader.end(None);
        }
    }
}

impl<K, V, S> Drop for Leader<'_, K, V, S> {
    fn drop(&mut self) {
        if let Some(lead) = &self.lead {
            self.loading.pass_on(lead.hash, &lead.call);
        }
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Loading<'_, K, V, S> {
    /// Runs and counts the loader of these calls, so that they can tell when it asks for one of them.
    pub(super) async fn run<T, E>(
        self,
        leaders: &[Leader<'_, K, V, S>],
        loader: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let set_running_on = |thread| {
            for leader in leaders {
                leader.lead().call.set_running_on(thread);
            }
        };
        let mut loader = pin!(loader);
        let result = poll_fn(|context| {
            set_running_on(Some(thread::current().id()));
            let poll = loader.as_mut().poll(context);
            set_running_on(None);
            poll
        })
        .await;
        self.core.count_load(result.is_err());
        result
    }
}
