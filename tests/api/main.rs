//! `Map`, `compute`, sizing calls, chosen lifetimes and `serde`, one call at a time.

#[path = "../rig/mod.rs"]
mod rig;

mod compute;
mod growth;
mod lifetimes;
mod map;
#[cfg(feature = "serde")]
mod serde;
mod weight;
