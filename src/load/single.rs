//! Loading one key: the path of every `get_or_load` and `fetch` after its miss.
//!
//! The result is left in a slot on the caller's stack. There it is not copied from frame to frame,
//! and a destructor that panics on the way out cannot leak it.

use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use equivalent::Equivalent;

use super::call::{Loaded, SharedError};
use super::caller::{Caller, Miss, Role};
use super::registry::Mode;
use super::{Loading, block_on};
use crate::expiry::Ttl;

pub(super) type Answer<V, E> = Option<Result<V, E>>;

/// It is `dyn`, so that the rest of a miss is compiled once for all loaders.
type Loader<'l, V, E> = &'l mut dyn FnMut(&mut Context<'_>, &mut Answer<V, E>) -> Poll<Ttl>;

/// What sets `fetch` apart from `get_or_load`, whose errors need not be `Send` or `'static`.
pub(crate) struct Terms<E> {
    mode: Mode,
    share: fn(&E) -> Option<SharedError>,
    receive: fn(SharedError) -> Option<E>,
}

impl<E> Terms<E> {
    pub(crate) const GET_OR_LOAD: Self = Self {
        mode: Mode::Exclusive,
        share: |_| None,
        receive: |_| None,
    };

    pub(super) fn accept<V>(&self, loaded: Option<Loaded<V>>, answer: &mut Answer<V, E>) {
        match loaded {
            Some(Loaded::Value(value)) => *answer = Some(Ok(value)),
            Some(Loaded::Error(error)) => *answer = (self.receive)(error).map(Err),
            Some(Loaded::Absent) | None => {}
        }
    }
}

impl<E: Send + Sync + 'static> Terms<Arc<E>> {
    pub(crate) const FETCH: Self = Self {
        mode: Mode::Concurrent,
        share: |error| Some(Arc::<E>::clone(error)),
        receive: |error| error.downcast().ok(),
    };
}

pub(crate) fn for_fetch<V, E>(loaded: Result<V, E>) -> Result<(V, Ttl), Arc<E>> {
    loaded.map(|value| (value, Ttl::Default)).map_err(Arc::new)
}

/// Puts a loader's result in the slot.
#[inline]
fn keep<V, E>(loaded: Result<(V, Ttl), E>, answer: &mut Answer<V, E>) -> Poll<Ttl> {
    let ttl = loaded.as_ref().map_or(Ttl::Default, |&(_, ttl)| ttl);
    *answer = Some(loaded.map(|(value, _)| value));
    Poll::Ready(ttl)
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Loading<'_, K, V, S> {
    /// The counted get with which a fetch begins. An old value will do while another reloads it.
    // Unoptimised, its copies of the value would stay in the caller's frame throughout the load.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn get<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Result<V, Miss> {
        let hash = self.core.hash(key);
        let loads = self.loads;
        let found = (self.core).get_for_load(hash, key, move || loads.is_loading(hash));
        found.map_err(|is_due| Miss::new(hash, is_due))
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Caller<'_, K, V, S> {
    #[inline]
    pub(crate) fn load<E>(
        mut self,
        terms: &Terms<E>,
        loader: impl FnOnce() -> Result<(V, Ttl), E>,
    ) -> Result<V, E> {
        let mut answer = None;
        let mut loader = Some(loader);
        block_on(|context| {
            self.poll(context, terms, &mut answer, &mut |_, answer| {
                keep(loader.take().expect("a loader runs once")(), answer)
            })
        });
        drop((self.key.take(), loader));
        answer.expect("a caller ends with an answer")
    }

    /// Box the loader: an `async fn` that pinned its argument would keep room for it twice.
    #[inline]
    pub(crate) fn load_async<T, E>(
        self,
        terms: &Terms<E>,
        loader: impl Future<Output = T> + Unpin,
        convert: impl Fn(T) -> Result<(V, Ttl), E>,
    ) -> impl Future<Output = Result<V, E>> {
        // In this order, so that a cancelled load is gone before another takes over.
        let mut parts = (Some(loader), self);
        poll_fn(move |context| {
            let mut answer = None;
            let (loader, caller) = &mut parts;
            let mut run = |context: &mut Context<'_>, answer: &mut _| {
                let running = Pin::new(loader.as_mut().expect("a loader runs once"));
                let ttl = keep(convert(ready!(running.poll(context))), answer);
                *loader = None;
                ttl
            };
            ready!(caller.poll(context, terms, &mut answer, &mut run));
            (caller.key, *loader) = (None, None);
            Poll::Ready(answer.expect("a caller ends with an answer"))
        })
    }

    fn poll<E>(
        &mut self,
        context: &mut Context<'_>,
        terms: &Terms<E>,
        answer: &mut Answer<V, E>,
        loader: Loader<'_, V, E>,
    ) -> Poll<()> {
        ready!(self.poll_turn(context.waker(), terms, answer));
        let Some(call) = self.leads() else {
            return Poll::Ready(());
        };
        call.set_running(true);
        let polled = loader(context, answer);
        call.set_running(false);
        let ttl = ready!(polled);
        self.core.count_load(matches!(answer, Some(Err(_))));
        match answer.as_ref().expect("the loader has ended") {
            Ok(value) => self.store(value, ttl),
            Err(error) => {
                self.fail(terms, error);
                self.peek(answer);
            }
        }
        Poll::Ready(())
    }

    /// Ready once this caller has the lead, or else an answer.
    #[inline]
    pub(super) fn poll_turn<E>(
        &mut self,
        waker: &Waker,
        terms: &Terms<E>,
        answer: &mut Answer<V, E>,
    ) -> Poll<()> {
        while answer.is_none() && self.leads().is_none() {
            match self.role {
                Role::Alone => self.join(terms.mode),
                _ => terms.accept(ready!(self.poll_wait(waker, terms.mode)), answer),
            }
            if answer.is_none() && matches!(self.role, Role::Alone) {
                self.peek(answer);
            }
        }
        Poll::Ready(())
    }

    /// Shares the error, or else passes the lead on. Only a reload keeps its key, to look for the
    /// old value with: by now that may have expired or been removed.
    #[cold]
    pub(super) fn fail<E>(&mut self, terms: &Terms<E>, error: &E) {
        let reloaded = self.leads().filter(|_| self.miss.is_due);
        let key = reloaded.and_then(|call| call.swap_key(None));
        // Dropped last, since its destructor might wait for this call.
        let _own = std::mem::replace(&mut self.key, key);
        match (terms.share)(error) {
            Some(error) => self.end_with(Loaded::Error(error)),
            None => self.leave(),
        }
    }

    /// Answers with the cache's value, if this caller has its key and there is one.
    #[cold]
    pub(super) fn peek<E>(&self, answer: &mut Answer<V, E>) -> bool {
        let peek = |key| self.core.peek_for_load(self.miss.hash, key);
        let found = self.key.as_ref().and_then(peek);
        found.map(|value| *answer = Some(Ok(value))).is_some()
    }
}
