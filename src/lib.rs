//! A lock-free concurrent hash map and cache, with expiry and callbacks.
//!
//! - [`Map`] has no limit. It grows and shrinks with its entries.
//! - [`Table`] has an exact capacity, and never drops a live entry. When it is full, it refuses.
//! - [`Cache`] makes room by [eviction](Eviction), so its writes cannot fail. It also
//!   [loads](Cache::fetch) a missing key once, however many callers ask.
//!
//! [`Set`] is a `Map` of keys alone. [`MutexMap`] changes values in place, under a lock for each key.
//!
//! Every operation takes `&self`; share any of them between threads through an `Arc`.
//!
//! ```
//! use std::{sync::Arc, thread, time::Duration};
//! use tierhash::Map;
//!
//! let seen: Arc<Map<String, u32>> =
//!     Arc::new(Map::builder().default_ttl(Duration::from_secs(60)).build()?);
//!
//! let threads = [1, 2, 3].map(|id| {
//!     let seen = Arc::clone(&seen);
//!     thread::spawn(move || seen.add("request-42".to_owned(), id))
//! });
//! let winners = threads.map(|thread| thread.join().unwrap());
//!
//! assert_eq!(winners.iter().filter(|&&won| won).count(), 1);
//! assert!(seen.contains_key("request-42"));
//! # Ok::<(), tierhash::BuildError>(())
//! ```
//!
//! # What you can rely on
//!
//! 1. **Linearizable.** Every single-key operation takes effect at one instant, and a key is never
//!    stored twice.
//! 2. **Lock-free.** A thread that stops anywhere, even inside a callback, `Hash`, `Eq` or `Drop`,
//!    or while it holds a [`Ref`], stops no other. The only waits are the allocator's, and those of
//!    [`MutexMap`], [`Cache::fetch`] and the other loading calls. The crate starts no thread.
//! 3. **Exact capacity.** N distinct keys fit in capacity N, and key N + 1 does not. Adds still in
//!    flight count; removed and expired entries do not.
//! 4. **Expiry.** An entry is expired once `now >= deadline`, and once any operation has treated it
//!    so, it never comes back. Operations remove the expired entries that they meet and writes
//!    sweep a little; an idle table needs [`purge_expired`](Table::purge_expired). See [`Ttl`].
//! 5. **Callbacks.** Every stored entry gets [`on_add`](TableBuilder::on_add) once and, after that
//!    has returned, exactly one of [`on_del`](TableBuilder::on_del) and
//!    [`on_expired`](TableBuilder::on_expired). Callbacks may call back into the table.
//! 6. **Drops.** Every key and value is dropped exactly once: some time after its removal, when no
//!    reader can see it, and at the latest with the table. See [`reclaim`](Table::reclaim).
//! 7. **Panics** in a callback, closure, `Hash`, `Eq` or `Drop` reach the caller and leave the table
//!    usable at its full capacity.
//! 8. **Hashers.** Weak ones still reach full capacity. With a constant or inconsistent one every
//!    call ends and no key gets another's value. A `Map` never refuses a key for its hash, and slows
//!    down in step with the keys that share one; the other two
//!    hold at most 108 keys with one hash. See [`DefaultHashBuilder`].
//! 9. **Cost follows the contents.** A capacity is only a limit. The index and the time of a walk
//!    follow the entries that are present, and a past burst of threads, loads or entries slows no
//!    call. Free nodes are kept for reuse until [`shrink_to_fit`](Map::shrink_to_fit) or `clear`.
//! 10. **Removed values do not pile up.** With no reader in the way, at most 16 + `len / 8` wait to
//!     be dropped, plus 4 for each live thread that removed some. With more busy threads than cores,
//!     writers yield to a reader that was descheduled, a bounded number of times.
//! 11. **Settings cost their own work.** Statistics, callbacks, idle time, weights and `update` put
//!     no entry or table on a slower path.
//! 12. **Cost does not follow the threads.** No single-key call, nor `is_empty`, does work for each
//!     idle thread, but for crossbeam-epoch's scans in every 128th pin and in a grace period.
//!
//! # Limits
//!
//! - Nothing holds more than [`MAX_CAPACITY`] entries.
//! - A [`Ref`] or [`pin`](Table::pin) that is held for long blocks nobody, but removed entries pile
//!   up until it ends. [`Stats`] shows them.
//! - Values are never changed in place. Use [`update`](Table::update), or a [`MutexMap`]. An atomic
//!   inside a value works too, but `retain` and `remove_if` can remove it just after a change.
//! - After a `fork`, the child's copy still counts the other threads' `Ref`s and loads as under way.
//!   Fork before a table has other users, or build a new one in the child.
//!
//! With the `serde` feature, a `Map` is written and read exactly as a `HashMap` is, and a `Set` as a
//! `HashSet`.

#![deny(unsafe_code)]

#[cfg(not(target_has_atomic = "64"))]
compile_error!("tierhash needs a target with 64-bit atomics");

mod api;
#[cfg(tierhash_checks)]
#[path = "../instruments/checks.rs"]
pub mod checks;
mod cold;
mod engine;
mod error;
mod eviction;
mod expiry;
mod hasher;
mod hooks;
mod load;
#[cfg(crossbeam_loom)]
#[doc(hidden)]
#[path = "../instruments/models.rs"]
pub mod models;
mod raw;
mod stats;
mod sync;
mod unwind;
mod watch;

pub use api::{
    Cache, CacheBuilder, Computed, IntoIter, Iter, Map, MapBuilder, MutexMap, MutexMapBuilder,
    PinnedCache, PinnedMap, PinnedTable, Ref, Set, SetRef, Table, TableBuilder,
};
pub use engine::Change;
pub use equivalent::Equivalent;
pub use error::{BuildError, Full, FullReason};
pub use eviction::Eviction;
pub use expiry::{Clock, ManualClock, Ttl};
pub use hasher::{DefaultHashBuilder, DefaultHasher};
pub use hooks::{Cause, Verdict};
pub use raw::MAX_CAPACITY;
pub use stats::{Stats, TierStats};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../tests/doc/stack.md")]
struct StackUse;

#[cfg(doctest)]
#[path = "../tests/doc/compile_fail.rs"]
mod compile_fail;
