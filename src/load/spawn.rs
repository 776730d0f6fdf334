//! A load that runs as a task of its own, and so outlives its callers.

use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::Pin;
use std::sync::Arc;

use super::Loading;
use super::call::SharedCall;
use super::caller::{Caller, Miss, Role};
use super::registry::Mode;
use super::single::{Terms, for_fetch};
use crate::sync::blocking::{Mutex, lock};
use crate::unwind::discarding;

type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Takes the loader at its first poll. If a task never starts, its caller may do so instead.
fn claim<F: Future + Unpin>(
    unclaimed: Arc<Mutex<Option<F>>>,
) -> impl Future<Output = F::Output> + Unpin {
    let mut loader = None;
    poll_fn(move |context| {
        loader = loader.take().or_else(|| lock(&unclaimed).take());
        let loader = loader
            .as_mut()
            .expect("tierhash: a spawned load panicked or was cancelled");
        Pin::new(loader).poll(context)
    })
}

/// A share in a cache, which a task can own.
pub(crate) struct SharedCache<C, K, V, S> {
    pub(crate) cache: Arc<C>,
    pub(crate) loading: fn(&C) -> Loading<'_, K, V, S>,
}

/// What a task holds until it starts. If it never does, the lead is passed on.
struct Unstarted<C, K, V, S>(SharedCache<C, K, V, S>, Miss, Option<SharedCall<K, V>>);

impl<C, K, V, S> Unstarted<C, K, V, S> {
    fn start(&mut self) -> Caller<'_, K, V, S> {
        let mut caller = (self.0.loading)(&self.0.cache).caller(self.1, None);
        caller.role = self.2.take().map_or(Role::Alone, Role::Leader);
        caller
    }
}

impl<C, K, V, S> Drop for Unstarted<C, K, V, S> {
    fn drop(&mut self) {
        self.start();
    }
}

impl<C, K, V, S> SharedCache<C, K, V, S>
where
    C: Send + Sync + 'static,
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    pub(crate) async fn fetch<Q, E>(
        self,
        key: &Q,
        miss: Miss,
        loader: impl Future<Output = Result<V, E>> + Send + Unpin + 'static,
        spawn: impl FnOnce(Task),
    ) -> Result<V, Arc<E>>
    where
        Q: ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        let mut answer = None;
        let loader = Arc::new(Mutex::new(Some(loader)));
        let mut caller = (self.loading)(&self.cache).caller(miss, Some(key.to_owned()));
        if miss.is_due && caller.peek(&mut answer) {
            // Nobody waits for a refresh.
            caller.join(Mode::Concurrent);
        }
        poll_fn(|context| caller.poll_turn(context.waker(), &Terms::FETCH, &mut answer)).await;
        if let Some(call) = caller.leads().cloned() {
            let (cache, loading) = (Arc::clone(&self.cache), self.loading);
            let shared = Self { cache, loading };
            // It waits for the task, and goes on as any other caller if that is lost.
            caller.role = Role::Waiter(call.clone(), call.expect_company().queue.observe());
            let mut unstarted = Unstarted(shared, caller.miss, Some(call));
            let loader = claim(loader.clone());
            spawn(Box::pin(async move {
                // The waiters get the result from the call.
                let leader = unstarted.start();
                let _ = leader.load_async(&Terms::FETCH, loader, for_fetch).await;
            }));
        } else {
            drop(spawn);
        }
        if let Some(answer) = answer {
            return discarding((caller, loader), answer);
        }
        caller.key = Some(key.to_owned());
        caller
            .load_async(&Terms::FETCH, claim(loader), for_fetch)
            .await
    }
}
