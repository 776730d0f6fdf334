//! Loading many keys with one loader.
//!
//! Each key has its own call. A batch loads and stores the keys that it leads before it waits for
//! any other, so nobody waits for a batch that is itself waiting.

use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, Waker, ready};

use equivalent::Equivalent;

use super::Loading;
use super::call::Loaded;
use super::caller::{Caller, Role};
use super::queue::Phase;
use super::registry::Mode;
use super::single::{Answer, Terms};
use crate::engine::CacheCore;
use crate::expiry::Ttl;
use crate::raw::KeyHash;
use crate::unwind::discarding;

struct Request<'a, 'q, K, V, S, Q: ?Sized, E> {
    core: &'a CacheCore<K, V, S>,
    keys: Vec<&'q Q>,
    /// A caller for each key that is still wanted, in the order of their first places in `keys`.
    callers: Vec<(usize, Caller<'a, K, V, S>)>,
    answers: Vec<Answer<V, Arc<E>>>,
    /// The hash and place of each miss, sorted, to match repeats and the loader's pairs with.
    missed: Vec<(u64, usize)>,
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Loading<'_, K, V, S> {
    pub(crate) async fn fetch_many<Q, E, P, F>(
        self,
        keys: Vec<&Q>,
        mut loader: impl FnMut(Vec<K>) -> F,
    ) -> Result<Vec<Option<V>>, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
        P: IntoIterator<Item = (K, V)>,
        F: Future<Output = Result<P, E>> + Unpin,
    {
        let (mut request, mut error) = (Request::new(self, keys), None);
        let repeats = request.take_repeats();
        while error.is_none() && !request.callers.is_empty() {
            let missing = request.join();
            if !missing.is_empty() {
                let (mut missing, mut load) = (Some(missing), None);
                let loaded = poll_fn(|context| {
                    request.set_running(true);
                    let load =
                        load.get_or_insert_with(|| loader(missing.take().unwrap_or_default()));
                    let polled = Pin::new(load).poll(context).map_ok(Vec::from_iter);
                    request.set_running(false);
                    polled
                });
                let loaded = loaded.await;
                drop(load);
                request.core.count_load(loaded.is_err());
                match loaded {
                    Ok(pairs) => request.store(pairs),
                    Err(failure) => error = request.fail(Arc::new(failure)),
                }
            }
            if error.is_none() {
                let mut next = 0;
                error = poll_fn(|context| request.poll(&mut next, context.waker())).await;
            }
        }
        drop(loader);
        if let Some(error) = error {
            return Err(discarding(request, error));
        }
        let values = request.answers.into_iter().map(|answer| answer?.ok());
        let mut values = Vec::from_iter(values);
        for (place, first) in repeats {
            values[place] = values[first].clone();
        }
        Ok(values)
    }
}

/// The first place with this hash that `is_it`.
fn first_place(
    missed: &[(u64, usize)],
    hash: KeyHash,
    is_it: &dyn Fn(usize) -> bool,
) -> Option<usize> {
    let from = &missed[missed.partition_point(|it| it.0 < hash.bits())..];
    let same_hash = from.iter().take_while(|it| it.0 == hash.bits());
    same_hash.map(|it| it.1).find(|&place| is_it(place))
}

impl<'a, 'q, K, V, S, Q, E> Request<'a, 'q, K, V, S, Q, E>
where
    K: Hash + Eq,
    V: Clone,
    S: BuildHasher,
    Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    E: Send + Sync + 'static,
{
    fn new(loading: Loading<'a, K, V, S>, keys: Vec<&'q Q>) -> Self {
        let (mut callers, mut answers) = (Vec::new(), Vec::with_capacity(keys.len()));
        for (place, &key) in keys.iter().enumerate() {
            let wanted = |miss| callers.push((place, loading.caller(miss, Some(key.to_owned()))));
            answers.push(loading.get(key).map_err(wanted).ok().map(Ok));
        }
        let mut missed = Vec::from_iter(callers.iter().map(|it| (it.1.miss.hash.bits(), it.0)));
        missed.sort_unstable();
        Self {
            core: loading.core,
            keys,
            callers,
            answers,
            missed,
        }
    }

    /// Leaves one caller for each key, and gives the place of each repeat with that of its first.
    fn take_repeats(&mut self) -> Vec<(usize, usize)> {
        let mut repeats = Vec::new();
        self.callers.retain(|&(place, ref caller)| {
            let key = caller.key.as_ref().expect("it has not joined yet");
            let is_it = |first: usize| first == place || self.keys[first].equivalent(key);
            let first = first_place(&self.missed, caller.miss.hash, &is_it);
            let earlier = first.filter(|&first| first != place);
            repeats.extend(earlier.map(|first| (place, first)));
            earlier.is_none()
        });
        repeats
    }

    /// Gives the keys that it leads.
    fn join(&mut self) -> Vec<K> {
        let mut missing = Vec::with_capacity(self.callers.len());
        for (place, caller) in &mut self.callers {
            caller.join(Mode::Concurrent);
            missing.extend(caller.leads().map(|_| self.keys[*place].to_owned()));
        }
        missing
    }

    fn set_running(&self, is_running: bool) {
        let calls = self.callers.iter().filter_map(|(_, caller)| caller.leads());
        calls.for_each(|call| call.set_running(is_running));
    }

    fn store(&mut self, pairs: Vec<(K, V)>) {
        for (key, value) in pairs {
            let is_it = |place: usize| self.keys[place].equivalent(&key);
            // A key that was not asked for had no watch, so it may have been invalidated meanwhile.
            if let Some(place) = first_place(&self.missed, self.core.hash(&key), &is_it)
                && let Ok(index) = self.callers.binary_search_by_key(&place, |it| it.0)
                && self.callers[index].1.leads().is_some()
            {
                self.answers[place] = Some(Ok(value));
            }
        }
        // Every call has its result before any key is stored, whose callbacks might ask for another.
        let mut gone = Vec::new();
        for (place, caller) in &mut self.callers {
            let Some(call) = caller.leads() else { continue };
            if let Some(Ok(value)) = &self.answers[*place] {
                let queue = &call.expect_company().queue;
                call.share(value);
                queue.wake_all(Phase::Offered);
            } else {
                let is_gone = caller.miss.is_due && !caller.is_overtaken(false);
                gone.extend(is_gone.then_some((caller.miss.hash, self.keys[*place])));
                caller.end_with(Loaded::Absent);
            }
            caller.key = None;
        }
        for (place, caller) in &mut self.callers {
            if let Some(Ok(value)) = &self.answers[*place] {
                caller.store(value, Ttl::Default);
            }
        }
        for (hash, key) in gone {
            self.core.remove_if_due(hash, key);
        }
    }

    /// Shares the error, and gives it back unless every key that failed still has an old value.
    fn fail(&mut self, error: Arc<E>) -> Option<Arc<E>> {
        let leaders = self.callers.iter_mut().filter(|it| it.1.leads().is_some());
        let mut failed = Vec::from_iter(leaders);
        (failed.iter_mut()).for_each(|(_, caller)| caller.fail(&Terms::FETCH, &error));
        let goes_on = (failed.iter()).all(|(place, caller)| caller.peek(&mut self.answers[*place]));
        (!goes_on).then_some(error)
    }

    /// Waits for each key from the `next` on. It ends with an error, or keeps the callers whose
    /// loads came to nothing.
    fn poll(&mut self, next: &mut usize, waker: &Waker) -> Poll<Option<Arc<E>>> {
        while let Some((place, caller)) = self.callers.get_mut(*next) {
            let answer = &mut self.answers[*place];
            if let Role::Waiter(..) = caller.role {
                match ready!(caller.poll_wait(waker, Mode::Concurrent)) {
                    Some(Loaded::Absent) => caller.key = None,
                    loaded => Terms::FETCH.accept(loaded, answer),
                }
                // A lead must not be held through the next wait.
                caller.leave();
            }
            match answer {
                Some(Ok(_)) => {}
                Some(Err(error)) => return Poll::Ready(Some(Arc::clone(error))),
                None => _ = caller.peek(answer),
            }
            *next += 1;
        }
        (self.callers).retain(|(place, it)| it.key.is_some() && self.answers[*place].is_none());
        Poll::Ready(None)
    }
}
