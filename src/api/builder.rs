//! Configuring a map, a table or a cache.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::{Cache, Map, Table};
use crate::engine::{Core, Evicting, Refusing, Settings, Unbounded};
use crate::error::BuildError;
use crate::eviction::{Eviction, Limit, Policy, Weigher, Weights};
use crate::expiry::{Clock, Lifetimes, Ttl};
use crate::hasher::DefaultHashBuilder;
use crate::hooks::{ARRIVALS, Cause, EXITS, Hooks, Verdict};
use crate::raw::MAX_CAPACITY;

const DEFAULT_COLLISION_RATE: f64 = 1e-9;

/// Configures a [`Map`]. Start with [`Map::builder`]. It has the options of [`TableBuilder`].
#[must_use = "a builder does nothing until `build` is called"]
pub struct MapBuilder<K, V, S = DefaultHashBuilder> {
    settings: Settings<K, V>,
    hasher: S,
}

/// Configures a [`Table`]. Start with [`Table::builder`].
///
/// Callbacks run on the thread whose operation causes them, and may call back into the table (keep
/// a `Weak` to it, or it will never be dropped). While one runs, the table drops no removed entry.
///
/// ```
/// use std::time::Duration;
/// use tierhash::{Table, Verdict};
///
/// struct Session { admin: bool }
///
/// let sessions = Table::<String, Session>::builder(100_000)
///     .default_ttl(Duration::from_secs(60))
///     .reset_ttl(Duration::from_secs(60))
///     .max_lifetime(Duration::from_secs(8 * 3600))
///     .on_get(|_, session| if session.admin { Verdict::Keep } else { Verdict::Refresh })
///     .on_expired(|id, _| println!("{id} timed out"))
///     .build()?;
/// # Ok::<(), tierhash::BuildError>(())
/// ```
///
/// Name the key and value types up front, as above, if a callback or `ttl_from` looks inside them:
/// the compiler checks it before it sees the type of the result.
#[must_use = "a builder does nothing until `build` is called"]
pub struct TableBuilder<K, V, S = DefaultHashBuilder> {
    settings: Settings<K, V>,
    hasher: S,
}

/// Configures a [`Cache`]. Start with [`Cache::builder`].
///
/// It has every option of [`TableBuilder`], and three more.
///
/// ```
/// use tierhash::Cache;
///
/// // At most 10,000 files, and at most 1,000 bytes in all.
/// let files = Cache::<&str, Vec<u8>>::builder(10_000)
///     .weigher(1_000, |_, bytes| bytes.len().try_into().unwrap_or(u32::MAX))
///     .build()?;
///
/// files.insert("a", vec![0; 600]);
/// files.insert("b", vec![0; 700]);
/// assert_eq!((files.len(), files.weight()), (1, 700));
/// # Ok::<(), tierhash::BuildError>(())
/// ```
#[must_use = "a builder does nothing until `build` is called"]
pub struct CacheBuilder<K, V, S = DefaultHashBuilder> {
    settings: Settings<K, V>,
    hasher: S,
    eviction: Eviction,
    weigher: Option<(u64, Weigher<K, V>)>,
}

fn checked<K, V>(settings: Settings<K, V>) -> Result<Settings<K, V>, BuildError> {
    match (settings.capacity, settings.collision_rate) {
        (capacity, _) if capacity > MAX_CAPACITY => Err(BuildError::CapacityTooLarge(capacity)),
        (_, rate) if rate > 0.0 && rate < 1.0 => Ok(settings),
        (_, rate) => Err(BuildError::InvalidCollisionRate(rate)),
    }
}

macro_rules! common_options {
    ($builder:ident { $($own_field:ident),* }) => {
        impl<K, V> $builder<K, V> {
            pub(super) fn new(capacity: usize) -> Self {
                let settings = Settings {
                    capacity,
                    collision_rate: DEFAULT_COLLISION_RATE,
                    lifetimes: Lifetimes::default(),
                    clock: None,
                    hooks: Hooks::default(),
                    record_stats: false,
                };
                Self { settings, hasher: Default::default(), $($own_field: Default::default()),* }
            }
        }

        impl<K, V, S> $builder<K, V, S> {
            /// The lifetime of entries whose write names none. Unset, they never expire.
            #[doc(alias = "time_to_live")]
            pub fn default_ttl(mut self, ttl: Duration) -> Self {
                self.settings.lifetimes.default = Some(ttl);
                self
            }

            /// An idle timeout: a get, or an add that meets a live entry, moves its deadline to
            /// this long from now, even if that is sooner.
            ///
            /// Entries that never expire are left alone, so set [`default_ttl`](Self::default_ttl) too.
            pub fn reset_ttl(mut self, ttl: Duration) -> Self {
                self.settings.lifetimes.reset = Some(ttl);
                self
            }

            /// An entry expires once it has gone this long without a use. This is
            /// [`default_ttl`](Self::default_ttl) and [`reset_ttl`](Self::reset_ttl) together.
            pub fn time_to_idle(self, idle: Duration) -> Self {
                self.default_ttl(idle).reset_ttl(idle)
            }

            /// Chooses an entry's lifetime from its key and value, wherever the default would apply.
            /// An answer of [`Ttl::Default`] means [`default_ttl`](Self::default_ttl).
            ///
            /// ```
            /// use std::{net::IpAddr, time::Duration};
            /// use tierhash::{Map, Ttl};
            ///
            /// #[derive(Clone, Copy, PartialEq, Eq, Hash)]
            /// enum Action { Login, Post }
            ///
            /// // A rate limiter. A window begins at the first attempt, since `upsert` keeps the deadline.
            /// let attempts = Map::<(IpAddr, Action), u32>::builder()
            ///     .ttl_from(|(_, action), _| match action {
            ///         Action::Login => Ttl::After(Duration::from_secs(600)),
            ///         Action::Post => Ttl::After(Duration::from_secs(60)),
            ///     })
            ///     .build()?;
            /// let retry_after = |client, action| {
            ///     let count = attempts.upsert((client, action), |n| n.map_or(1, |n| n.saturating_add(1)));
            ///     count.ttl().filter(|_| *count > 2)
            /// };
            ///
            /// let client = "10.0.0.1".parse()?;
            /// assert_eq!(retry_after(client, Action::Login), None);
            /// assert_eq!(retry_after(client, Action::Login), None);
            /// assert!(retry_after(client, Action::Login) > Some(Duration::from_secs(60)));
            /// assert_eq!(retry_after(client, Action::Post), None);
            /// # Ok::<(), Box<dyn std::error::Error>>(())
            /// ```
            #[doc(alias = "expire_after", alias = "Expiry")]
            pub fn ttl_from(mut self, choose: impl Fn(&K, &V) -> Ttl + Send + Sync + 'static) -> Self {
                self.settings.hooks.ttl_from = Some(Arc::new(choose));
                self
            }

            /// No TTL, reset or `set_ttl` keeps an entry longer than this after it was added or
            /// inserted. `update` and `upsert` do not restart it. It costs 8 bytes an entry.
            pub fn max_lifetime(mut self, lifetime: Duration) -> Self {
                self.settings.lifetimes.max = Some(lifetime);
                self
            }

            /// The source of time. The default is the system's monotonic clock, which on Linux and
            /// macOS stands still while the machine is suspended.
            pub fn clock(mut self, clock: impl Clock) -> Self {
                self.settings.clock = Some(Arc::new(clock));
                self
            }

            /// The hasher, in place of [`DefaultHashBuilder`].
            pub fn hasher<H: std::hash::BuildHasher>(self, hasher: H) -> $builder<K, V, H> {
                $builder { settings: self.settings, hasher, $($own_field: self.$own_field),* }
            }

            /// The accepted chance that a key needs the overflow tier at full load: more than 0 and
            /// less than 1, and 10<sup>-9</sup> unless set.
            ///
            /// A higher rate shrinks the secondary tier, by at most half a byte an entry. The
            /// capacity is exact at any rate.
            pub fn collision_rate(mut self, rate: f64) -> Self {
                self.settings.collision_rate = rate;
                self
            }

            /// Counts operations for [`Stats`](crate::Stats). Each thread has its own counters.
            pub fn record_stats(mut self) -> Self {
                self.settings.record_stats = true;
                self
            }

            /// Called once for each entry, a replacement too, after it has become visible.
            ///
            /// The entry's exit callback starts only after this has returned.
            pub fn on_add(mut self, callback: impl Fn(&K, &V) + Send + Sync + 'static) -> Self {
                self.settings.hooks.on_add = Some(Arc::new(callback));
                self.settings.hooks.heard |= ARRIVALS;
                self
            }

            /// Called with the live entry that an add has met.
            pub fn on_hit(mut self, callback: impl Fn(&K, &V) -> Verdict + Send + Sync + 'static) -> Self {
                self.settings.hooks.on_hit = Some(Arc::new(callback));
                self
            }

            /// Called with the live entry that a get has found.
            pub fn on_get(mut self, callback: impl Fn(&K, &V) -> Verdict + Send + Sync + 'static) -> Self {
                self.settings.hooks.on_get = Some(Arc::new(callback));
                self
            }

            /// Called once for each entry that leaves other than by expiry.
            ///
            /// Other threads may still be reading the value, so release its resources in `Drop`.
            #[doc(alias = "eviction_listener", alias = "on_evict")]
            pub fn on_del(mut self, callback: impl Fn(&K, &V, Cause) + Send + Sync + 'static) -> Self {
                self.settings.hooks.on_del = Some(Arc::new(callback));
                self.settings.hooks.heard |= EXITS;
                self
            }

            /// Called once for each entry that leaves by expiry, when an operation finds it expired.
            ///
            /// There is no timer: without operations, nothing is called until `purge_expired`.
            pub fn on_expired(mut self, callback: impl Fn(&K, &V) + Send + Sync + 'static) -> Self {
                self.settings.hooks.on_expired = Some(Arc::new(callback));
                self.settings.hooks.heard |= EXITS;
                self
            }
        }

        impl<K, V, S> fmt::Debug for $builder<K, V, S> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($builder))
                    .field("capacity", &self.settings.capacity)
                    .field("lifetimes", &self.settings.lifetimes)
                    .finish_non_exhaustive()
            }
        }
    };
}

common_options!(MapBuilder {});
common_options!(TableBuilder {});
common_options!(CacheBuilder { eviction, weigher });

impl<K, V, S> MapBuilder<K, V, S> {
    /// The map, which allocates nothing until it is used.
    ///
    /// # Errors
    ///
    /// If the collision rate is out of range.
    pub fn build(self) -> Result<Map<K, V, S>, BuildError> {
        let core = Core::new(checked(self.settings)?, self.hasher, Unbounded);
        Ok(Map { core })
    }
}

impl<K, V, S> TableBuilder<K, V, S> {
    /// It allocates nothing until it is used, whatever its capacity.
    ///
    /// # Errors
    ///
    /// If the capacity is more than [`MAX_CAPACITY`] or the collision rate is out of range.
    pub fn build(self) -> Result<Table<K, V, S>, BuildError> {
        let core = Core::new(checked(self.settings)?, self.hasher, Refusing);
        Ok(Table { core })
    }
}

impl<K, V, S> CacheBuilder<K, V, S> {
    /// The eviction policy, in place of [`Eviction::Adaptive`].
    pub fn eviction(mut self, eviction: Eviction) -> Self {
        self.eviction = eviction;
        self
    }

    /// A [`fetch`](Cache::fetch) of an entry that was written longer ago than this reloads it.
    ///
    /// One caller waits for the reload, and the others get the old value at once. If it fails, all
    /// get the old value, until its deadline. Under [`fetch_spawned`](Cache::fetch_spawned) nobody
    /// waits. Nothing is reloaded unless it is fetched: a `get` never does. It costs 8 bytes an entry.
    ///
    /// Where no TTL is chosen for the new value and there is no default, it gets the old one's lifetime.
    #[doc(alias = "refresh_after_write")]
    pub fn refresh_after(mut self, age: Duration) -> Self {
        self.settings.lifetimes.refresh = Some(age);
        self
    }

    /// A second bound, such as bytes: the weights of the entries never add up to more than
    /// `max_total`.
    ///
    /// Each value is weighed once, when it is written. An entry heavier than the bound is not kept
    /// and evicts nothing, though it still removes the value that it was to replace. An entry that
    /// weighs nothing is never evicted to free weight. It costs 8 bytes an entry.
    pub fn weigher(
        mut self,
        max_total: u64,
        weigher: impl Fn(&K, &V) -> u32 + Send + Sync + 'static,
    ) -> Self {
        self.weigher = Some((max_total, Box::new(weigher)));
        self
    }

    /// It allocates nothing until it is used, whatever its capacity.
    ///
    /// # Errors
    ///
    /// As for [`TableBuilder::build`].
    pub fn build(self) -> Result<Cache<K, V, S>, BuildError> {
        let weights = |(bound, weigher)| Box::new(Weights::new(bound, weigher));
        let evicting = Evicting {
            policy: Policy::new(self.eviction),
            limit: Limit::new(self.settings.capacity),
            weights: self.weigher.map(weights),
            watches: Default::default(),
        };
        let core = Core::new(checked(self.settings)?, self.hasher, evicting);
        let loads = Default::default();
        Ok(Cache { core, loads })
    }
}
