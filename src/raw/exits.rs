//! The entries that a thread has ended, and whose exit callbacks are still to run.

use std::cell::UnsafeCell;

use super::entry::{Entry, Item};
use super::guard::Guard;
use super::pool::{Exit, NodeId, State};
use super::thread::Local;

/// Room that an emptied queue keeps, so that the usual few entries cost no allocation.
const KEPT_ROOM: usize = 16;

/// Only its thread touches it, and it is empty outside an operation.
#[derive(Default)]
pub(super) struct ExitQueue(UnsafeCell<Queued>);

#[derive(Default)]
struct Queued {
    /// Each node, and the state that it was last live in.
    exits: Vec<(NodeId, State, Exit)>,
    /// While there are any, a pin that keeps them readable.
    epoch: Option<crossbeam_epoch::Guard>,
}

impl<'g, K, V, L: Local> Guard<K, V, L> {
    /// # Safety
    ///
    /// `job` runs no other code that could come here: not even the allocator.
    #[inline(always)]
    unsafe fn with_queue<T>(&self, job: impl FnOnce(&mut Queued) -> T) -> T {
        // SAFETY: a guard stays on its record's thread, and as the caller promises.
        job(unsafe { &mut *self.record().exits.0.get() })
    }

    #[inline]
    pub(crate) fn queued_exits(&self) -> usize {
        // SAFETY: it only reads.
        unsafe { self.with_queue(|queue| queue.exits.len()) }
    }

    #[inline]
    pub(crate) fn queued_exit(&'g self, position: usize) -> Option<(Item<'g, K, V>, Exit)> {
        // SAFETY: it only reads. The node was live in this state under a pin that the queue has
        // carried on until now, and that this guard carries on for `'g`.
        unsafe {
            let (id, state, exit) = self.with_queue(|queue| queue.exits.get(position).copied())?;
            Some((self.item(self.node(id), state), exit))
        }
    }

    /// Forgets all but the first `len`.
    #[inline]
    pub(crate) fn truncate_exits(&self, len: usize) {
        let truncate = |queue: &mut Queued| {
            queue.exits.truncate(len);
            (len == 0).then(|| (queue.epoch.take(), queue.exits.capacity()))
        };
        // SAFETY: the pin is dropped only afterwards.
        if unsafe { self.with_queue(truncate) }.is_some_and(|(_, room)| room > KEPT_ROOM) {
            self.resize_queue(KEPT_ROOM);
        }
    }

    /// Gives the queue this much room, unless the allocator has queued more meanwhile.
    #[cold]
    fn resize_queue(&self, room: usize) {
        let mut other = Vec::with_capacity(room);
        // SAFETY: nothing is allocated or freed inside.
        unsafe {
            self.with_queue(|queue| {
                if queue.exits.len() <= room {
                    other.extend_from_slice(&queue.exits);
                    std::mem::swap(&mut queue.exits, &mut other);
                }
            });
        }
    }

    /// # Safety
    ///
    /// The node was live in this state during this pin.
    #[inline(never)]
    unsafe fn push_exit(&self, id: NodeId, state: State, exit: Exit) {
        // SAFETY: the push needs no room, and a nested pin only counts. This thread owns the handle.
        unsafe {
            while self.with_queue(|queue| queue.exits.len() == queue.exits.capacity()) {
                self.resize_queue((2 * self.queued_exits()).max(2));
            }
            self.with_queue(|queue| {
                queue.exits.push((id, state, exit));
                (queue.epoch).get_or_insert_with(|| self.record().participant.handle().pin());
            });
        }
    }
}

impl<K, V, L: Local> Entry<'_, K, V, L> {
    /// Queues the exit of an entry that has ended, and keeps it readable until then.
    #[inline(always)]
    pub(crate) fn queue_exit(self, exit: Exit) {
        // SAFETY: an entry was live in its state during its guard's pin.
        unsafe { self.guard.push_exit(self.id, self.state, exit) };
    }
}
