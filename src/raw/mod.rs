//! The lock-free store, and all of the crate's `unsafe` code, behind a safe interface.
//!
//! This layer knows keys, values and deadlines, but no hashing, clock, callback or eviction.
//! `docs/correctness.md` gives the protocol. Its memory safety rests on three rules:
//!
//! 1. A node's key and value are written only while it is a [`Draft`], which no other thread can
//!    reach. A node is published at most once before it is recycled.
//! 2. A published node is retired exactly once, by the thread that ended it (or by its adder, if
//!    it never became live), and only after no slot leads to it.
//! 3. A node's key and value are read only under a pin that began before it was retired, and
//!    are dropped only after every such pin has ended.

#![allow(unsafe_code)]

mod arena;
#[cfg(tierhash_checks)]
mod audit;
mod batch;
mod bucket;
mod claim;
mod draft;
mod entry;
mod geometry;
mod guard;
mod index;
mod list;
mod local;
mod node;
mod per_thread;
mod permits;
mod platform;
mod pool;
mod postponed;
mod reclaim;
mod seat;
mod stack;
mod state;
mod store;
mod tags;
mod zeroed;

pub(crate) use arena::Arena;
pub(crate) use claim::{Claim, Publication};
pub(crate) use draft::Draft;
pub(crate) use entry::{Departure, Entry};
pub use geometry::MAX_CAPACITY;
pub(crate) use geometry::{Geometry, KeyHash, Slot, Tier};
pub(crate) use guard::{Guard, Held, Permit, Scope, View};

pub(crate) use list::List;
pub(crate) use node::NodeId;
pub(crate) use per_thread::PerThread;
pub(crate) use platform::{Intent, SystemClock, prefetch};
pub(crate) use state::{Exit, Moment};
pub(crate) use store::{Glance, Store};
pub(crate) use zeroed::{AllocError, Zeroed};
