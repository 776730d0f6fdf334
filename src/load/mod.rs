//! De-duplicated loading: the one place where a thread may wait for another.
//!
//! Callers that miss meet in a [`flight`], under locks that no other operation takes. Writes stay
//! lock-free: they tell a load that it is out of date through a [`watch`].

mod flight;
mod park;
mod watch;

use std::cell::RefCell;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;

use flight::{Boarding, Flights, Pilot};
pub(crate) use park::block_on;
use watch::Watches;

use crate::engine::{Core, Landing};
use crate::raw::KeyHash;
use crate::sync::TINY;
use crate::ttl::Ttl;
use crate::unwind::discarding;

/// A power of two, and at least four: a watch keeps its flags in the bits that choose the shard.
const SHARDS: usize = if TINY { 4 } else { 32 };

/// A cache's loads in progress.
pub(crate) struct Loads<K, V> {
    /// Apart from the flights, so that taking a lock does not disturb the lines that writes read.
    watches: [Watches; SHARDS],
    flights: [Flights<K, V>; SHARDS],
}

impl<K, V> Default for Loads<K, V> {
    fn default() -> Self {
        Self {
            watches: Default::default(),
            flights: Default::default(),
        }
    }
}

#[inline]
fn shard(hash: KeyHash) -> usize {
    hash.bits() as usize % SHARDS
}

impl<K, V> Loads<K, V> {
    /// Marks any load of a key with this hash as out of date, and says whether there was one.
    #[inline]
    pub(crate) fn overtake(&self, hash: KeyHash) -> bool {
        self.watches[shard(hash)].overtake(hash)
    }

    /// Marks every load as out of date, and then shows its hash to `each`.
    pub(crate) fn overtake_all(&self, mut each: impl FnMut(KeyHash)) {
        for (shard, watches) in self.watches.iter().enumerate() {
            watches.overtake_all(shard, &mut each);
        }
    }
}

impl<K, V> Landing for RefCell<Option<Pilot<'_, K, V>>> {
    fn is_overtaken(&self) -> bool {
        self.borrow().as_ref().is_none_or(Pilot::is_overtaken)
    }

    fn finish(&self) {
        self.take();
    }
}

/// The value for a key that has just missed: from `loader`, or from another caller's.
///
/// No pin is held across an `await`.
pub(crate) async fn load<K, V, S, E>(
    core: &Core<K, V, S>,
    loads: &Loads<K, V>,
    key: K,
    loader: impl Future<Output = Result<(V, Ttl), E>>,
) -> Result<V, E>
where
    K: Hash + Eq,
    V: Clone,
    S: BuildHasher,
{
    let (hash, key) = (core.hash(&key), Arc::new(key));
    let (watches, flights) = (&loads.watches[shard(hash)], &loads.flights[shard(hash)]);
    let cached = |key: &K| {
        let guard = core.pin();
        core.op::<true>(guard.scope())
            .find(hash, key)
            .map(|entry| entry.value().clone())
    };

    let pilot = loop {
        match flights.board(hash, &key, watches) {
            // An earlier flight may have stored the key, and ended, since the miss. It is read
            // only after this flight has ended, because an expiry's callback might wait for that.
            Boarding::Pilot(pilot) => {
                if !core.holds(hash, &key) {
                    break pilot;
                }
            }
            Boarding::Passenger(passenger) => {
                if let Some(value) = passenger.arrival().await {
                    return Ok(discarding((key, loader), value));
                }
            }
        }
        if let Some(value) = cached(&key) {
            return Ok(discarding((key, loader), value));
        }
    };

    let mut loader = pin!(loader);
    let (value, ttl) = poll_fn(|context| pilot.fly(|| loader.as_mut().poll(context))).await?;

    let key = pilot.land(key, &value);
    let stored = value.clone();
    core.op::<true>(core.pin().scope()).add_loaded(
        hash,
        key,
        stored,
        ttl,
        RefCell::new(Some(pilot)),
    );
    Ok(value)
}
