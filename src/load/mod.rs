//! De-duplicated loading: the one place where a thread may wait for another.
//!
//! Callers that miss meet in a [`flight`], under locks that no other operation takes. Writes stay
//! lock-free: they tell a load that it is out of date through a [`watch`].

mod flight;
mod park;

use std::cell::RefCell;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;

use flight::{Boarding, Flights, Pilot};
pub(crate) use park::block_on;

use crate::engine::{CacheCore, Load};
use crate::expiry::Ttl;
use crate::raw::{KeyHash, OnceBox};
use crate::sync::TINY;
use crate::unwind::discarding;

/// A power of two, and at least four: a watch keeps its flags in the bits that choose the shard.
const SHARDS: usize = if TINY { 4 } else { 32 };

/// A cache's loads in progress.
pub(crate) struct Loads<K, V>(OnceBox<[Flights<K, V>; SHARDS]>);

impl<K, V> Default for Loads<K, V> {
    fn default() -> Self {
        Self(OnceBox::new())
    }
}

#[inline]
fn shard(hash: KeyHash) -> usize {
    hash.bits() as usize % SHARDS
}

impl<K, V> Load for RefCell<Option<Pilot<'_, K, V>>> {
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
    core: &CacheCore<K, V, S>,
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
    let (watches, flights) = (
        core.watches(),
        &loads.0.get_or_init(Default::default)[shard(hash)],
    );
    let cached = |key: &K| Some(core.peek_for_load(hash, key)?.0);
    let pilot = loop {
        match flights.board(hash, &key, watches) {
            // An earlier flight may have stored the key, and ended, since the miss. It is read
            // only after this flight has ended, because an expiry's callback might wait for that.
            Boarding::Pilot(pilot) => {
                if !core.holds_fresh(hash, &*key) {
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
    core.store_loaded(hash, key, stored, ttl, &RefCell::new(Some(pilot)));
    Ok(value)
}
