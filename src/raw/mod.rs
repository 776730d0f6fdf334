//! The lock-free store, and all of the crate's `unsafe` code, behind a safe interface.
//!
//! This layer knows keys, values and deadlines, but no hasher, clock, callback or eviction policy.
//! `docs/correctness.md` gives the protocol. Its memory safety rests on four rules:
//!
//! 1. A node's key and value are written only while it is a [`Draft`], which no other thread can
//!    reach. A node is published at most once before it is recycled.
//! 2. A published node is retired once, by the thread that ended it (or by its adder, if it never
//!    became live), and only after no slot that a new reader can reach leads to it.
//! 3. Whatever is retired, node or part of the structure, is read only under a pin that began
//!    before, and is dropped only after every such pin has ended.
//! 4. Inside this module, a `Pin` is only ever joined to the parts of the store that it came from.
//!    What crosses the module's boundary is checked.

#![allow(unsafe_code)]

mod add;
#[cfg(tierhash_checks)]
#[path = "../../instruments/audit_store.rs"]
mod audit;
mod collect;
mod draft;
mod entry;
mod epoch;
mod exits;
mod find;
mod guard;
mod index;
mod memory;
#[cfg(crossbeam_loom)]
#[path = "../../instruments/outline.rs"]
mod outline;
mod owned;
mod platform;
mod pool;
mod store;
mod thread;

pub(crate) use add::{Addition, Arrival};
pub(crate) use draft::Draft;
pub(crate) use entry::{Entry, Item};
pub(crate) use epoch::Swap;
pub(crate) use find::Rehash;
pub(crate) use guard::Guard;
pub(crate) use index::{
    Bookmark, Fit, KeyHash, LANES, NoSlot, Order, Pace, PinnedIndex, Ranking, Scan, Slot, Tier,
    Upcoming, Walk, equal_bytes, scale,
};
pub(crate) use memory::{AllocError, OnceBox, zeroed_words};
#[cfg(crossbeam_loom)]
pub use outline::Outline;
pub(crate) use owned::{Held, HeldPair, OwnedGuard};
pub(crate) use platform::SystemClock;
pub use pool::MAX_CAPACITY;
pub(crate) use pool::{Deadline, Exit, Moment};
pub(crate) use store::{Census, Options, Store};
#[cfg(crossbeam_loom)]
pub use thread::leave_all;
pub(crate) use thread::{Credit, Local, Permit};
