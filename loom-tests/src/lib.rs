//! The harness for tierhash's loom models, which are in `tests/`. Run them with `cargo loom`.
//!
//! A [`Model`] is a few threads of [`Op`]s on one small map, table or cache. Loom runs them through
//! the public API and the real crossbeam-epoch, under every schedule within a bound on preemptions and
//! with each thread starting first. A model fails if
//!
//! - a run gives an outcome that the sequential specification does not allow;
//! - some order of the operations has an outcome that no run gave;
//! - a key or value is touched during or after its drop, or is not dropped exactly once;
//! - a segment, directory or slab is touched after it was freed;
//! - the callbacks, length, weight, deadline bounds or free room are wrong afterwards; or
//! - no run met a [`Sight`] that the model is there to exercise.
//!
//! `LOOM_EXTRA_PREEMPTIONS=1 cargo loom` raises every bound by one. `cargo loom -- --show-output`
//! prints how many runs each model took.

#[cfg(not(crossbeam_loom))]
compile_error!(
    "without `--cfg crossbeam_loom` the models would check nothing: run `cargo loom`, and if \
     RUSTFLAGS is set, unset it or add that flag to it"
);

mod explore;
mod ledger;
mod model;
mod op;
mod quarantine;
mod setup;
mod spec;
mod subject;
mod worker;

pub use explore::{explore, race, spawn};
pub use ledger::{Key, Sight, Value, unable_to_hash};
pub use model::Model;
pub use op::{Life, Op, Reply};
pub use setup::{Callbacks, Setup};
pub use subject::Subject;
