//! Loading many keys with one loader.
//!
//! Each key has its own call. A batch loads and stores the keys that it leads before it waits for
//! any other, so nobody waits for a batch that is itself waiting.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use equivalent::Equivalent;

use super::Loading;
use super::call::{Outcome, SharedKey};
use super::leader::Leader;
use super::registry::{Mode, Role};
use super::waiter::Waited;
use crate::expiry::Ttl;
use crate::raw::KeyHash;
use crate::unwind::discarding;

/// A key that needs a load, by its first place among the keys.
#[derive(Clone, Copy)]
struct Wanted {
    place: usize,
    hash: KeyHash,
}

struct Batch<'a, 'q, K, V, S, Q: ?Sized> {
    loading: Loading<'a, K, V, S>,
    keys: Vec<&'q Q>,
    /// The answers so far. A wanted key has its old value here, if it is only due for a refresh.
    values: Vec<Option<V>>,
    /// The hash and place of each wanted key, to match repeats and the loader's pairs with.
    places: BTreeSet<(u64, usize)>,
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
        F: Future<Output = Result<P, E>>,
    {
        let mut batch = Batch {
            loading: self,
            values: Vec::with_capacity(keys.len()),
            keys,
            places: BTreeSet::new(),
        };
        let (mut wanted, mut repeats) = (Vec::new(), Vec::new());
        for place in 0..batch.keys.len() {
            let key = batch.keys[place];
            let value = self.get(key).map_or_else(
                |miss| {
                    let hash = miss.hash;
                    let is_same = |earlier: &Q| earlier.equivalent(&key.to_owned());
                    if let Some(first) = batch.place_of(hash, is_same) {
                        repeats.push((place, first));
                    } else {
                        batch.places.insert((hash.bits(), place));
                        wanted.push(Wanted { place, hash });
                    }
                    miss.old
                },
                Some,
            );
            batch.values.push(value);
        }
        let mut error = None;
        while !wanted.is_empty() {
            wanted = batch.round(wanted, &mut loader, &mut error).await;
        }
        drop(loader);
        if let Some(error) = error {
            return Err(discarding(batch, error));
        }
        for (place, first) in repeats {
            batch.values[place] = batch.values[first].clone();
        }
        Ok(batch.values)
    }
}

impl<'a, K, V, S, Q> Batch<'a, '_, K, V, S, Q>
where
    K: Hash + Eq,
    V: Clone,
    S: BuildHasher,
    Q: Equivalent<K> + ToOwned<Owned = K> + ?Sized,
{
    fn place_of(&self, hash: KeyHash, is_it: impl Fn(&Q) -> bool) -> Option<usize> {
        let same_hash = (self.places).range((hash.bits(), 0)..=(hash.bits(), usize::MAX));
        (same_hash.map(|&(_, place)| place)).find(|&place| is_it(self.keys[place]))
    }

    /// Loads or waits for each key, and gives back those whose loads came to nothing. Both lists are
    /// in the order of their places. A failure gives back none, and is left in `error`, where a
    /// destructor's panic on the way out cannot leak it.
    async fn round<E, P, F>(
        &mut self,
        wanted: Vec<Wanted>,
        loader: &mut impl FnMut(Vec<K>) -> F,
        error: &mut Option<Arc<E>>,
    ) -> Vec<Wanted>
    where
        E: Send + Sync + 'static,
        P: IntoIterator<Item = (K, V)>,
        F: Future<Output = Result<P, E>>,
    {
        let loading = self.loading;
        let (mut leaders, mut led) = (Vec::new(), Vec::new());
        let (mut awaited, mut unanswered) = (Vec::new(), Vec::new());
        for wanted in wanted {
            let key = SharedKey::new(self.keys[wanted.place].to_owned());
            match loading.join(wanted.hash, &key, Mode::Concurrent) {
                Role::Leader(leader) => match leader.unless_cached(&*key) {
                    Some(leader) => {
                        leaders.push(leader);
                        led.push((wanted, key));
                    }
                    None => unanswered.push(wanted),
                },
                // An old value will do while another caller reloads it.
                Role::Waiter(_) if self.values[wanted.place].is_some() => {}
                Role::Waiter(waiter) => awaited.push((wanted, waiter)),
            }
        }

        if !led.is_empty() {
            let missing = led.iter().map(|(wanted, _)| self.keys[wanted.place]);
            let missing = missing.map(Q::to_owned).collect();
            let load = async { loader(missing).await.map(Vec::from_iter) };
            match loading.run(&leaders, load).await {
                Ok(pairs) => self.store(leaders, led, pairs),
                Err(failure) => {
                    if !self.outlasts_failure(leaders, led, error.insert(Arc::new(failure))) {
                        return Vec::new();
                    }
                    *error = None;
                }
            }
        }

        for (wanted, waiter) in awaited {
            match waiter.wait(Mode::Concurrent).await {
                Waited::Outcome(Outcome::Value(value)) => self.values[wanted.place] = Some(value),
                Waited::Outcome(Outcome::Absent) => {}
                Waited::Outcome(Outcome::Error(failure)) => match failure.downcast() {
                    Ok(failure) => {
                        *error = Some(failure);
                        return Vec::new();
                    }
                    Err(_) => unanswered.push(wanted),
                },
                // The lead is passed on, since it must not be held through the next wait.
                Waited::Lead(_) | Waited::Nothing => unanswered.push(wanted),
            }
        }
        unanswered.retain(|&wanted| !self.answer_from_cache(wanted));
        unanswered.sort_unstable_by_key(|wanted| wanted.place);
        unanswered
    }

    fn answer_from_cache(&mut self, Wanted { place, hash }: Wanted) -> bool {
        self.values[place] = self.loading.core.peek_for_load(hash, self.keys[place]);
        self.values[place].is_some()
    }

    fn store(
        &mut self,
        leaders: Vec<Leader<'a, K, V, S>>,
        led: Vec<(Wanted, SharedKey<K>)>,
        pairs: Vec<(K, V)>,
    ) {
        let mut loaded: Vec<Option<V>> = led.iter().map(|_| None).collect();
        for (key, value) in pairs {
            let hash = self.loading.core.hash(&key);
            // A key that was not asked for had no watch, so it may have been invalidated meanwhile.
            if let Some(place) = self.place_of(hash, |wanted| wanted.equivalent(&key))
                && let Ok(index) = led.binary_search_by_key(&place, |(wanted, _)| wanted.place)
            {
                loaded[index] = Some(value);
            }
        }
        // Every call has its outcome before any key is stored, since storing runs callbacks.
        let (mut unstored, mut gone) = (Vec::new(), Vec::new());
        for ((leader, (wanted, key)), value) in leaders.into_iter().zip(led).zip(loaded) {
            let old = std::mem::replace(&mut self.values[wanted.place], value.clone());
            match value {
                Some(value) => {
                    leader.offer(value.clone());
                    unstored.push((leader, key, value));
                }
                None => {
                    gone.extend((old.is_some() && !leader.is_overtaken()).then_some(wanted));
                    leader.end(Some(Outcome::Absent));
                }
            }
        }
        unstored
            .iter()
            .for_each(|(leader, ..)| leader.wake_waiters());
        for (leader, key, value) in unstored {
            leader.store(key, value, Ttl::Default);
        }
        for Wanted { place, hash } in gone {
            self.loading.core.remove_if_due(hash, self.keys[place]);
        }
    }

    /// Shares the error. The batch goes on only if it was refreshing values that are all still there.
    fn outlasts_failure<E: Send + Sync + 'static>(
        &mut self,
        leaders: Vec<Leader<'a, K, V, S>>,
        led: Vec<(Wanted, SharedKey<K>)>,
        error: &Arc<E>,
    ) -> bool {
        for leader in leaders {
            leader.end(Some(Outcome::Error(Arc::<E>::clone(error))));
        }
        let has_old_value = |&(wanted, _): &(Wanted, _)| {
            self.values[wanted.place].is_some() && self.answer_from_cache(wanted)
        };
        led.iter().all(has_old_value)
    }
}
