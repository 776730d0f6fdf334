//! A thread's queue of ended entries whose exit callbacks are still to run.
//!
//! While it is not empty it holds a pin of its own, so the entries stay readable.

use super::entry::Entry;
use super::guard::Scope;
use super::state::Exit;

/// Room that an emptied queue keeps, so that the usual few entries cost no allocation.
const KEPT_ROOM: usize = 64;

impl<K, V> Entry<'_, K, V> {
    pub(crate) fn postpone(self, exit: Exit) {
        let mut queue = self.scope.pin.private().postponed.borrow_mut();
        if queue.is_empty() {
            self.scope.pin.prolong();
        }
        queue.push_back((self.id, self.state, exit));
    }
}

impl<'g, K, V> Scope<'g, K, V> {
    pub(crate) fn postponed_count(self) -> usize {
        self.pin.private().postponed.borrow().len()
    }

    /// The entry that this thread postponed first, leaving aside the first `skipped`.
    pub(crate) fn next_postponed(self, skipped: usize) -> Option<(&'g K, &'g V, Exit)> {
        let mut queue = self.pin.private().postponed.borrow_mut();
        let (id, state, exit) = queue.remove(skipped)?;
        if queue.is_empty() {
            queue.shrink_to(KEPT_ROOM);
            // SAFETY: this undoes the `prolong` from when the queue ceased to be empty.
            unsafe { self.pin.shorten() };
        }
        let (pool, node) = (&self.store.pool, self.store.pool.node(id));
        // SAFETY: the node was live in `state` under a pin that the queue has carried on until
        // now, and that this scope carries on for `'g`.
        Some(unsafe { (pool.key_holder(node, state).key(), node.value(), exit) })
    }
}
