//! `Map`, `compute`, sizing calls and chosen lifetimes, one call at a time.

#[path = "../rig/mod.rs"]
mod rig;

mod collisions;
mod compute;
mod default_hasher;
mod extract;
mod growth;
mod hashers;
mod lifetimes;
mod map;
mod mutex_map;
mod set;
mod ttl_from;
mod weight;
