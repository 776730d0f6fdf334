//! A caller that waits for another's load.

use std::future::poll_fn;
use std::sync::Arc;

use super::Loading;
use super::call::{Call, Outcome, Ticket, Woken};
use super::leader::Leader;
use super::registry::Mode;
use crate::raw::KeyHash;
use crate::unwind::discarding;

pub(super) struct Waiter<'a, K, V, S> {
    loading: Loading<'a, K, V, S>,
    hash: KeyHash,
    call: Arc<Call<K, V>>,
    ticket: Ticket,
}

pub(super) enum Waited<'a, K, V, S> {
    Outcome(Outcome<V>),
    /// The leader left without one.
    Lead(Leader<'a, K, V, S>),
    /// The call has nothing for this waiter, but the cache may.
    Nothing,
}

impl<'a, K, V, S> Waiter<'a, K, V, S> {
    pub(super) fn new(
        loading: Loading<'a, K, V, S>,
        hash: KeyHash,
        call: Arc<Call<K, V>>,
        ticket: Ticket,
    ) -> Self {
        Self {
            loading,
            hash,
            call,
            ticket,
        }
    }

    pub(super) async fn wait(self, mode: Mode) -> Waited<'a, K, V, S>
    where
        V: Clone,
    {
        let Self { call, ticket, .. } = &self;
        let waited = match poll_fn(|context| call.poll(ticket, context.waker())).await {
            Woken::Lead => (self.loading.take_over(self.hash, call, mode)).map(Waited::Lead),
            Woken::Done => call.outcome(ticket).map(Waited::Outcome),
        };
        discarding(self, waited.unwrap_or(Waited::Nothing))
    }
}

impl<K, V, S> Drop for Waiter<'_, K, V, S> {
    fn drop(&mut self) {
        if self.call.leave(&self.ticket) {
            self.loading.pass_on(self.hash, &self.call);
        }
    }
}
