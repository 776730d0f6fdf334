//! Runs calls on a map, table or cache, records what happened, and checks that against a model.
//!
//! `checks/` shares this. The crate that includes it supplies `pause`, which runs in every key,
//! clock and callback, so that other threads can get in there.

pub mod call;
pub mod journal;
pub mod judge;
pub mod model;
pub mod script;
pub mod search;
pub mod setup;
pub mod tracked;
