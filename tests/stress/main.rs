//! Threads, panics and re-entry: the tests that `scripts/sanitize` runs.

#[path = "../rig/mod.rs"]
mod rig;

mod brief;
mod fetching;
mod forgetting;
mod interruptions;
mod loading;
mod merges;
mod mutex_map;
mod races;
mod rebuilds;
mod thread_life;
mod tour;
