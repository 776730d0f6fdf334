//! One load of one key: the pilot who runs it, and the passengers who wait for it.
//!
//! However the pilot leaves, its drop ends the flight and wakes every passenger. If there is no
//! value they board again, and the first to do so is the next pilot.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::{Arc, PoisonError};
use std::task::{Poll, Waker};

use crate::raw::KeyHash;
use crate::sync::blocking::thread::{self, ThreadId};
use crate::sync::blocking::{Mutex, MutexGuard};
use crate::watch::{Watch, Watches};

/// A panic in `Eq` or `Clone` under a lock leaves what it guards intact.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Flights by hash. No user code runs under this lock, which other keys need.
pub(super) struct Flights<K, V>(Mutex<BTreeMap<u64, Vec<Listing<K, V>>>>);

type Listing<K, V> = (Arc<FlightKey<K>>, Arc<Flight<V>>);
/// `None` once the key is on its way into the cache.
type FlightKey<K> = Mutex<Option<Arc<K>>>;
type Flight<V> = Mutex<Cabin<V>>;

struct Cabin<V> {
    ended: bool,
    value: Option<V>,
    /// The thread that is inside the loader, or storing its value.
    running_on: Option<ThreadId>,
    wakers: BTreeMap<u64, Waker>,
    boarded: u64,
}

impl<V> Cabin<V> {
    fn new() -> Self {
        Self {
            ended: false,
            value: None,
            running_on: None,
            wakers: BTreeMap::new(),
            boarded: 0,
        }
    }
}

pub(super) enum Boarding<'a, K, V> {
    Pilot(Pilot<'a, K, V>),
    Passenger(Passenger<V>),
}

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self(Mutex::new(BTreeMap::new()))
    }
}

impl<K: Eq, V> Flights<K, V> {
    /// Joins the key's flight, or starts one.
    ///
    /// # Panics
    ///
    /// If it is called from inside that flight's loader.
    pub(super) fn board<'a>(
        &'a self,
        hash: KeyHash,
        key: &Arc<K>,
        watches: &'a Watches,
    ) -> Boarding<'a, K, V> {
        let mut passed: Vec<Listing<K, V>> = Vec::new();
        loop {
            let mut flights = lock(&self.0);
            let listings = flights.entry(hash.bits()).or_default();
            let is_new = |listing: &&Listing<K, V>| {
                !passed.iter().any(|seen| Arc::ptr_eq(&seen.1, &listing.1))
            };
            let Some(listing) = listings.iter().find(is_new).cloned() else {
                let (key, flight) = (
                    Arc::new(Mutex::new(Some(Arc::clone(key)))),
                    Arc::new(Mutex::new(Cabin::new())),
                );
                listings.push((Arc::clone(&key), Arc::clone(&flight)));
                return Boarding::Pilot(Pilot {
                    flights: self,
                    hash,
                    key,
                    flight,
                    watch: watches.watch(hash),
                });
            };
            // A load that was overtaken before this call began is too old to answer it. Its watch
            // is sure to exist only while it is listed.
            let current = !watches.is_overtaken(hash);
            drop(flights);
            match Passenger::join(&listing, key, current) {
                Some(passenger) => return Boarding::Passenger(passenger),
                None => passed.push(listing),
            }
        }
    }
}

pub(super) struct Pilot<'a, K, V> {
    flights: &'a Flights<K, V>,
    hash: KeyHash,
    key: Arc<FlightKey<K>>,
    flight: Arc<Flight<V>>,
    /// Outlasts the listing, for latecomers to consult.
    watch: Watch<'a>,
}

impl<K, V> Pilot<'_, K, V> {
    pub(super) fn is_overtaken(&self) -> bool {
        self.watch.is_overtaken()
    }

    /// Runs a step of the loader.
    pub(super) fn fly<T>(&self, step: impl FnOnce() -> T) -> T {
        lock(&self.flight).running_on = Some(thread::current().id());
        let result = step();
        lock(&self.flight).running_on = None;
        result
    }

    /// Shares `value` with the passengers, and frees the key to be stored.
    pub(super) fn land(&self, key: Arc<K>, value: &V) -> K
    where
        V: Clone,
    {
        lock(&self.flight).running_on = Some(thread::current().id());
        *lock(&self.key) = None;
        if lock(&self.flight).boarded > 0 {
            let shared = value.clone();
            lock(&self.flight).value = Some(shared);
        }
        Arc::into_inner(key).expect("only the listing shared the key")
    }
}

impl<K, V> Drop for Pilot<'_, K, V> {
    fn drop(&mut self) {
        let mut flights = lock(&self.flights.0);
        let mut listings = flights.remove(&self.hash.bits()).unwrap_or_default();
        listings.retain(|(_, flight)| !Arc::ptr_eq(flight, &self.flight));
        if !listings.is_empty() {
            flights.insert(self.hash.bits(), listings);
        }
        drop(flights);

        let mut cabin = lock(&self.flight);
        cabin.ended = true;
        let wakers = std::mem::take(&mut cabin.wakers);
        drop(cabin);
        wakers.into_values().for_each(Waker::wake);
    }
}

pub(super) struct Passenger<V> {
    flight: Arc<Flight<V>>,
    ticket: u64,
    takes_value: bool,
}

impl<V> Passenger<V> {
    /// `None` if the flight is not one to wait for.
    fn join<K: Eq>(
        (their_key, flight): &Listing<K, V>,
        key: &Arc<K>,
        current: bool,
    ) -> Option<Self> {
        // Held throughout, so that the pilot cannot land between the match and the boarding.
        let their_key = lock(their_key);
        // A flight whose key has gone may be this key's: wait for it, but take no value.
        let same_key = match &*their_key {
            Some(theirs) if **theirs != **key => return None,
            theirs => theirs.is_some(),
        };
        let mut cabin = lock(flight);
        if cabin.running_on == Some(thread::current().id()) {
            assert!(
                !same_key,
                "tierhash: a loader asked for its own key, and would wait for itself for ever"
            );
            return None;
        }
        cabin.boarded += 1;
        Some(Self {
            flight: Arc::clone(flight),
            ticket: cabin.boarded,
            takes_value: same_key && current,
        })
    }
}

impl<V: Clone> Passenger<V> {
    /// Waits for the flight to end, and takes its value if there is one to take.
    pub(super) async fn arrival(self) -> Option<V> {
        poll_fn(|context| {
            let mut cabin = lock(&self.flight);
            if cabin.ended {
                return Poll::Ready(cabin.value.as_ref().filter(|_| self.takes_value).cloned());
            }
            let _replaced = cabin.wakers.insert(self.ticket, context.waker().clone());
            // A waker's drop may run a task's destructor.
            drop(cabin);
            Poll::Pending
        })
        .await
    }
}

impl<V> Drop for Passenger<V> {
    fn drop(&mut self) {
        // Dropped after the lock: a waker's drop may run a task's destructor.
        let _waker = lock(&self.flight).wakers.remove(&self.ticket);
    }
}
