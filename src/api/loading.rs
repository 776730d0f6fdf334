//! The loading calls of [`Cache`] that own their key and keep their error.

use std::hash::{BuildHasher, Hash};

use super::Cache;
use crate::cold::out_of_line;
use crate::expiry::Ttl;
use crate::load::{Caller, Loading, Miss, Terms};
use crate::unwind::discarding;

impl<K, V, S> Cache<K, V, S> {
    #[inline]
    pub(super) fn loading(&self) -> Loading<'_, K, V, S> {
        Loading {
            core: &self.core,
            loads: &self.loads,
        }
    }
}

/// # Loading with an owned key
impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// [`get_cloned`](Self::get_cloned), and on a miss, loads the value and stores it.
    ///
    /// Prefer [`fetch`](Self::fetch), unless the key cannot be cloned or the error cannot be shared:
    /// when the source is down, the callers of this try it one after another. It takes no notice of
    /// [`refresh_after`](crate::CacheBuilder::refresh_after).
    ///
    /// - One load runs for each key at a time. Other callers, blocking or async, wait for it and
    ///   share its value. Other keys are not held up, and no pin is held meanwhile.
    /// - If the loader fails or panics, only its own caller sees that, and one waiter takes over
    ///   with its own loader.
    /// - A write or removal of the key during the load wins, as do `retain` and `clear`: the caller
    ///   gets the loaded value, but it is not stored. So does a write of a key with the same 64-bit hash.
    /// - The default TTL starts when the load ends.
    /// - A loader may use the cache and load other keys. As with locks, two loaders that each ask
    ///   for the other's key wait for ever.
    ///
    /// ```
    /// let lengths = tierhash::Cache::new(100);
    ///
    /// let failed = lengths.get_or_load("key", || Err("the source is down"));
    /// assert_eq!(failed, Err("the source is down"));
    /// assert_eq!(lengths.get_or_load("key", || Ok::<_, &str>(3)), Ok(3));
    /// assert_eq!(lengths.get_or_load("key", || Err("not called")), Ok(3));
    /// ```
    ///
    /// # Errors
    ///
    /// The error of this call's own loader.
    ///
    /// # Panics
    ///
    /// If the loader asks for its own key.
    #[inline]
    pub fn get_or_load<E>(&self, key: K, loader: impl FnOnce() -> Result<V, E>) -> Result<V, E> {
        self.get_or_load_with_ttl(key, || loader().map(|value| (value, Ttl::Default)))
    }

    /// [`get_or_load`](Self::get_or_load), with a loader that also chooses the lifetime.
    ///
    /// ```
    /// use std::{io, net::Ipv4Addr, time::Duration};
    ///
    /// fn resolve(_name: &str) -> io::Result<(Ipv4Addr, Duration)> {
    ///     Ok((Ipv4Addr::LOCALHOST, Duration::from_secs(30)))
    /// }
    ///
    /// let addresses = tierhash::Cache::new(100);
    /// addresses.get_or_load_with_ttl("localhost", || resolve("localhost"))?;
    /// assert!(addresses.peek("localhost").unwrap().ttl().is_some());
    /// # Ok::<(), io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// The error of this call's own loader.
    #[inline]
    pub fn get_or_load_with_ttl<T: Into<Ttl>, E>(
        &self,
        key: K,
        loader: impl FnOnce() -> Result<(V, T), E>,
    ) -> Result<V, E> {
        match self.get_cloned(&key) {
            Some(value) => Ok(discarding((key, loader), value)),
            None => out_of_line(move || {
                self.caller(key)
                    .load(&Terms::GET_OR_LOAD, || with_ttl(loader()))
            }),
        }
    }

    /// [`get_or_load`](Self::get_or_load) for any async runtime.
    ///
    /// The future is `Send` if the loader, key, value and error are. `loader` is polled only if this
    /// call has to load. If the call is cancelled while it does, a waiter takes over.
    ///
    /// ```
    /// # async fn fetch(id: u64) -> std::io::Result<String> { Ok(format!("user {id}")) }
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> std::io::Result<()> {
    /// let users = tierhash::Cache::new(100);
    /// assert_eq!(users.get_or_load_async(7, fetch(7)).await?, "user 7");
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// The error of this call's own loader.
    pub async fn get_or_load_async<E>(
        &self,
        key: K,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E> {
        let caller = match self.get_or_caller(key) {
            Ok(value) => return Ok(discarding(loader, value)),
            Err(caller) => caller,
        };
        let convert = |loaded: Result<V, E>| loaded.map(|value| (value, Ttl::Default));
        caller
            .load_async(&Terms::GET_OR_LOAD, Box::pin(loader), convert)
            .await
    }

    /// [`get_or_load_async`](Self::get_or_load_async), with a loader that also chooses the lifetime.
    ///
    /// # Errors
    ///
    /// The error of this call's own loader.
    pub async fn get_or_load_with_ttl_async<T: Into<Ttl>, E>(
        &self,
        key: K,
        loader: impl Future<Output = Result<(V, T), E>>,
    ) -> Result<V, E> {
        let caller = match self.get_or_caller(key) {
            Ok(value) => return Ok(discarding(loader, value)),
            Err(caller) => caller,
        };
        caller
            .load_async(&Terms::GET_OR_LOAD, Box::pin(loader), with_ttl)
            .await
    }

    /// An `async fn` that borrowed its key would keep room for another copy.
    #[inline]
    fn get_or_caller(&self, key: K) -> Result<V, Caller<'_, K, V, S>> {
        match self.get_cloned(&key) {
            Some(value) => Ok(discarding(key, value)),
            None => Err(self.caller(key)),
        }
    }

    #[inline]
    fn caller(&self, key: K) -> Caller<'_, K, V, S> {
        (self.loading()).caller(Miss::new(self.core.hash(&key), false), Some(key))
    }
}

fn with_ttl<V, E>(loaded: Result<(V, impl Into<Ttl>), E>) -> Result<(V, Ttl), E> {
    loaded.map(|(value, ttl)| (value, ttl.into()))
}
