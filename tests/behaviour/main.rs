//! What each call does, through the public API alone.

#[path = "../rig/mod.rs"]
mod rig;

mod building;
mod callbacks;
mod capacity;
mod eviction;
mod expiry;
mod hashers;
mod operations;
mod reclamation;
mod stats;
mod system_clock;
mod types;
mod weights;
