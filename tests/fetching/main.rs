//! The fetch family in front of a source that is slow or down, on futures that are polled by hand.

mod batches;
mod failures;
mod harness;
mod listings;
mod overtaking;
mod races;
mod refresh;
mod spawned;
mod types;
mod unchanged;
