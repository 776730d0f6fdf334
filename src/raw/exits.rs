//! The entries that a thread has ended, and whose exit callbacks are still to run.

use std::cell::Cell;
use std::collections::VecDeque;

use super::pool::{Exit, NodeId, State};

/// An ended entry whose exit callback is still to run, and a pin that keeps it readable.
pub(super) struct Postponed {
    pub(super) id: NodeId,
    pub(super) state: State,
    pub(super) exit: Exit,
    pub(super) _epoch: crossbeam_epoch::Guard,
}

/// Only its thread touches it, and it is empty outside an operation.
#[derive(Default)]
pub(super) struct ExitQueue(pub(super) Cell<VecDeque<Postponed>>);
