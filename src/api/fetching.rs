//! The loading calls of [`Cache`] that borrow their key and share their error.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::pin::{Pin, pin};
use std::sync::Arc;

use equivalent::Equivalent;

use super::Cache;
use crate::cold::out_of_line;
use crate::load::{SharedCache, Terms, block_on, for_fetch};
use crate::unwind::discarding;

/// # Fetching
///
/// Use [`fetch`](Self::fetch), or [`fetch_async`](Self::fetch_async) in async code, unless:
///
/// | If | Use |
/// |---|---|
/// | The load cannot fail | [`get_or_init`](Self::get_or_init) |
/// | Callers may time out, or none should wait for a refresh | [`fetch_spawned`](Self::fetch_spawned) |
/// | One query loads many keys | [`fetch_many`](Self::fetch_many) |
/// | The key cannot be cloned, or the error cannot be shared | [`get_or_load`](Self::get_or_load) |
/// | The value is cheap to make, and nobody may wait | [`get_or_insert_with`](Self::get_or_insert_with) |
///
/// These return a clone of the value, so keep a large one in an `Arc`.
impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// [`get_cloned`](Self::get_cloned), and on a miss, loads the value and stores it.
    ///
    /// - Callers that miss one key together, blocking or async, share one load. Other keys are not
    ///   held up.
    /// - `key` is a `&K`, or a form such as `&str` whose `to_owned` is a `K`. That is called only on
    ///   a miss.
    /// - If the load fails, they all get its error at once, and nothing is stored. A waiter whose
    ///   error type is another runs its own loader instead.
    /// - If the loader panics, only its own caller does, and one waiter takes over.
    /// - A write or removal of the key during the load wins, as do `clear` and a `retain` that does
    ///   not keep the key. The loaded value goes to those who were waiting, but is not stored, and
    ///   later callers do not wait for it.
    /// - The lifetime is the default or [`ttl_from`](crate::CacheBuilder::ttl_from)'s, and starts
    ///   when the load ends. To remember that the source has no such key, load an `Option`.
    /// - Under [`refresh_after`](crate::CacheBuilder::refresh_after), one caller reloads an old entry
    ///   while the others get the old value. If that fails, it gets the old value too.
    /// - A loader may use the cache and fetch other keys. As with locks, two loaders that each ask
    ///   for the other's key wait for ever.
    ///
    /// ```
    /// use std::{io, net::Ipv4Addr, time::Duration};
    /// use tierhash::{Cache, Ttl};
    ///
    /// #[derive(Clone)]
    /// struct Record {
    ///     address: Ipv4Addr,
    ///     ttl: Duration,
    /// }
    ///
    /// /// `None` if there is no such name.
    /// fn resolve(name: &str) -> io::Result<Option<Record>> {
    ///     let (address, ttl) = (Ipv4Addr::LOCALHOST, Duration::from_secs(300));
    ///     Ok((name == "localhost").then_some(Record { address, ttl }))
    /// }
    ///
    /// let names = Cache::<String, Option<Record>>::builder(10_000)
    ///     .ttl_from(|_, record| match record {
    ///         Some(record) => Ttl::After(record.ttl),
    ///         None => Ttl::After(Duration::from_secs(5)),
    ///     })
    ///     .build()?;
    ///
    /// let record = names.fetch("localhost", || resolve("localhost"))?;
    /// assert_eq!(record.unwrap().address, Ipv4Addr::LOCALHOST);
    /// assert!(names.fetch("nowhere", || resolve("nowhere"))?.is_none());
    /// assert!(names.peek("nowhere").unwrap().ttl() <= Some(Duration::from_secs(5)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// The error of the load that this call ran or waited for. `?` can box an `Arc<E>` if `E` is an
    /// [`Error`](std::error::Error). A `Box<dyn Error>` or an `anyhow::Error` is not, so convert
    /// those yourself, as with `.map_err(|error| error.to_string())`.
    ///
    /// # Panics
    ///
    /// If the loader asks for its own key.
    #[doc(alias("try_get_with", "try_get_with_by_ref", "optionally_get_with"))]
    #[doc(alias("or_try_insert_with", "get_value_or_guard", "singleflight"))]
    #[inline]
    pub fn fetch<Q, E>(&self, key: &Q, loader: impl FnOnce() -> Result<V, E>) -> Result<V, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        match self.loading().get(key) {
            Ok(value) => discarding(loader, Ok(value)),
            Err(miss) => out_of_line(move || {
                self.loading()
                    .caller(miss, Some(key.to_owned()))
                    .load(&Terms::FETCH, || for_fetch(loader()))
            }),
        }
    }

    /// [`fetch`](Self::fetch) for any async runtime.
    ///
    /// The future is `Send` if the cache can be shared and `loader` is `Send`. `loader` is polled
    /// only if this call has to load. If the call is cancelled meanwhile, so is the load, and a waiter
    /// starts again with its own: see [`fetch_spawned`](Self::fetch_spawned) if callers time out.
    ///
    /// ```
    /// # async fn query(name: &str) -> std::io::Result<u64> { Ok(name.len() as u64) }
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let ids: tierhash::Cache<String, u64> = tierhash::Cache::new(100);
    /// assert_eq!(ids.fetch_async("ada", query("ada")).await?, 3);
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// The error of the load that this call ran or waited for.
    #[doc(alias("try_get_with", "try_get_with_by_ref", "optionally_get_with"))]
    #[doc(alias("get_or_insert_async", "get_value_or_guard_async"))]
    pub async fn fetch_async<Q, E>(
        &self,
        key: &Q,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        let miss = match self.loading().get(key) {
            Ok(value) => return Ok(discarding(loader, value)),
            Err(miss) => miss,
        };
        self.loading()
            .caller(miss, Some(key.to_owned()))
            .load_async(&Terms::FETCH, Box::pin(loader), for_fetch)
            .await
    }

    /// [`fetch`](Self::fetch), for a load that cannot fail.
    ///
    /// ```
    /// let lengths: tierhash::Cache<String, usize> = tierhash::Cache::new(100);
    /// assert_eq!(lengths.get_or_init("key", || 3), 3);
    /// assert_eq!(lengths.get_or_init("key", || unreachable!()), 3);
    /// ```
    #[doc(alias("get_with", "get_with_by_ref"))]
    #[inline]
    pub fn get_or_init<Q>(&self, key: &Q, init: impl FnOnce() -> V) -> V
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        unfailing(self.fetch(key, || Ok(init())))
    }

    /// [`fetch_async`](Self::fetch_async), for a load that cannot fail.
    #[doc(alias("get_with", "get_with_by_ref"))]
    pub async fn get_or_init_async<Q>(&self, key: &Q, init: impl Future<Output = V>) -> V
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        let miss = match self.loading().get(key) {
            Ok(value) => return discarding(init, value),
            Err(miss) => miss,
        };
        let convert = |value| for_fetch(Ok(value));
        unfailing(
            self.loading()
                .caller(miss, Some(key.to_owned()))
                .load_async(&Terms::FETCH, Box::pin(init), convert)
                .await,
        )
    }

    /// [`fetch_async`](Self::fetch_async), with the load as a task of its own, so that it ends and is
    /// stored even if every caller gives up.
    ///
    /// `spawn` is called only if this call has to load, and hands the task to your runtime. Nobody
    /// waits for a [refresh](crate::CacheBuilder::refresh_after): all get the old value meanwhile. The
    /// task keeps the cache alive and has no time limit, so put one inside `loader`.
    ///
    /// ```
    /// use std::{io, sync::Arc, time::Duration};
    /// use tierhash::Cache;
    ///
    /// async fn download(path: String) -> io::Result<Arc<[u8]>> {
    ///     Ok(path.into_bytes().into())
    /// }
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// // 64 MB of objects. One that is a minute old is reloaded in the background, and is served for
    /// // up to an hour while the store is down.
    /// let objects = Cache::builder_by_weight(64 << 20, |_: &String, bytes: &Arc<[u8]>| {
    ///     u32::try_from(bytes.len()).unwrap_or(u32::MAX)
    /// })
    /// .refresh_after(Duration::from_secs(60))
    /// .default_ttl(Duration::from_secs(3600))
    /// .build()?;
    /// let objects = Arc::new(objects);
    ///
    /// let path = "logo.svg";
    /// let object = objects.fetch_spawned(path, download(path.to_owned()), |task| {
    ///     tokio::spawn(task);
    /// });
    /// let bytes = tokio::time::timeout(Duration::from_secs(10), object).await??;
    /// assert_eq!(bytes.len(), 8);
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// The error of the load that this call started or waited for.
    ///
    /// # Panics
    ///
    /// If the task panics or is dropped, a waiter takes over, and this call shares that load. With no
    /// waiter, it runs `loader` itself if the task never began to, and otherwise panics.
    pub async fn fetch_spawned<Q, E>(
        self: &Arc<Self>,
        key: &Q,
        loader: impl Future<Output = Result<V, E>> + Send + 'static,
        spawn: impl FnOnce(Pin<Box<dyn Future<Output = ()> + Send>>),
    ) -> Result<V, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
        K: Send + Sync + 'static,
        V: Send + Sync + 'static,
        S: Send + Sync + 'static,
    {
        let miss = match self.loading().get(key) {
            Ok(value) => return Ok(discarding((loader, spawn), value)),
            Err(miss) => miss,
        };
        let shared = SharedCache {
            cache: Arc::clone(self),
            loading: Self::loading,
        };
        Box::pin(shared.fetch(key, miss, Box::pin(loader), spawn)).await
    }

    /// [`fetch`](Self::fetch) for many keys, with one load for all that are neither cached nor being
    /// loaded.
    ///
    /// `loader` is given those keys, each once, and returns the pairs that the source has, in any
    /// order. Pairs that it was not asked for are dropped. The results are in the order of `keys`,
    /// with `None` where the source gave none; that is not remembered, and an entry that was due
    /// for a refresh is then removed.
    ///
    /// Keys that others are loading are waited for afterwards, so overlapping batches do not
    /// deadlock. `loader` runs again only if such a load comes to nothing: it is cancelled, panics, or
    /// fails with an error that this call cannot share.
    ///
    /// ```
    /// # use std::io;
    /// fn select(ids: Vec<u64>) -> io::Result<Vec<(u64, String)>> {
    ///     assert_eq!(ids, [2, 404]);
    ///     Ok(vec![(2, "Grace".to_owned())])
    /// }
    ///
    /// let users = tierhash::Cache::new(100);
    /// users.insert(1, "Ada".to_owned());
    ///
    /// let names = users.fetch_many(&[1, 2, 404], select)?;
    /// assert_eq!(names, [Some("Ada".to_owned()), Some("Grace".to_owned()), None]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// The error of any load that this call ran or waited for. What the others loaded is still stored.
    #[doc(alias("get_all", "load_many", "mget"))]
    pub fn fetch_many<'q, Q, E, P>(
        &self,
        keys: impl IntoIterator<Item = &'q Q>,
        mut loader: impl FnMut(Vec<K>) -> Result<P, E>,
    ) -> Result<Vec<Option<V>>, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized + 'q,
        E: Send + Sync + 'static,
        P: IntoIterator<Item = (K, V)>,
    {
        let loader = move |missing| std::future::ready(loader(missing));
        let mut call = pin!(self.loading().fetch_many(Vec::from_iter(keys), loader));
        let mut answer = None;
        block_on(|context| call.as_mut().poll(context).map(|it| answer = Some(it)));
        answer.expect("the call has ended")
    }

    /// [`fetch_many`](Self::fetch_many) for any async runtime.
    ///
    /// `loader` may move what it captures into its future. It is `Clone` for the case in which it has
    /// to run again.
    ///
    /// ```
    /// # use std::{io, sync::Arc};
    /// # struct Database;
    /// # impl Database {
    /// #     async fn select(&self, names: Vec<String>) -> io::Result<Vec<(String, usize)>> {
    /// #         Ok(names.into_iter().map(|name| (name.clone(), name.len())).collect())
    /// #     }
    /// # }
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let database = Arc::new(Database);
    /// let ids: tierhash::Cache<String, usize> = tierhash::Cache::new(100);
    /// let select = |missing| async move { database.select(missing).await };
    /// assert_eq!(ids.fetch_many_async(["ada", "grace"], select).await?, [Some(3), Some(5)]);
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// The error of any load that this call ran or waited for.
    #[doc(alias("get_all", "load_many", "mget"))]
    pub fn fetch_many_async<'q, Q, E, P, F>(
        &self,
        keys: impl IntoIterator<Item = &'q Q>,
        loader: impl FnOnce(Vec<K>) -> F + Clone,
    ) -> impl Future<Output = Result<Vec<Option<V>>, Arc<E>>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized + 'q,
        E: Send + Sync + 'static,
        P: IntoIterator<Item = (K, V)>,
        F: Future<Output = Result<P, E>>,
    {
        // Collected now, so that the future is `Send` whether or not the iterator is.
        let loader = move |missing| Box::pin(loader.clone()(missing));
        Box::pin(self.loading().fetch_many(Vec::from_iter(keys), loader))
    }
}

fn unfailing<V>(result: Result<V, Arc<Infallible>>) -> V {
    result.unwrap_or_else(|never| match *never {})
}
