//! The nodes, and the batches of them that belong to no thread.
//!
//! The pool may outgrow the capacity, so a stalled reader costs memory and never a refusal.

use std::ops::Range;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::arena::Arena;
use super::batch::BATCH;
use super::node::{Node, NodeId};
use super::platform::Intent;
use super::stack::Stack;
use super::state::State;
use super::zeroed::AllocError;
use crate::sync::{AtomicU32, AtomicU64, Ordering::Relaxed, TINY};
use crate::unwind::FirstPanic;

/// Never-used nodes that a thread takes at a time.
const FRESH_RUN: u32 = if TINY { 1 } else { 64 };

pub(super) struct Pool<K, V> {
    nodes: Arena<Node<K, V>>,
    /// How many retired nodes a thread gathers before it starts their grace period.
    pub(super) batch_size: usize,
    /// The first node that was never handed out.
    fresh: CachePadded<AtomicU32>,
    /// Empty nodes that overflowed a thread's free list.
    pub(super) spare: CachePadded<Stack>,
    /// Shared with the functions deferred to the collector.
    pub(super) grace: Arc<CachePadded<Grace>>,
}

/// Batches of retired nodes, on their way through a grace period.
#[derive(Default)]
pub(super) struct Grace {
    /// Batches whose grace period has begun, and has ended. They only tell `reclaim` when to stop.
    pub(super) begun: AtomicU64,
    pub(super) ended: AtomicU64,
    /// About the largest that their difference has been. Always `Relaxed`: it only sets how long
    /// `reclaim` keeps trying.
    pub(super) longest_backlog: AtomicU64,
    /// Batches that no reader can see, whose keys and values are still to be dropped.
    pub(super) ripe: Stack,
}

impl Grace {
    /// About how many batches are in their grace period.
    pub(super) fn backlog(&self) -> u64 {
        // Relaxed: it only steers housekeeping.
        self.begun
            .load(Relaxed)
            .saturating_sub(self.ended.load(Relaxed))
    }
}

/// How many nodes a store of this capacity expects to need, removed ones included.
pub(super) fn expected_nodes(capacity: usize) -> usize {
    // Whatever the capacity, each writing thread keeps a few batches in their grace period.
    let removed = (capacity / 64).max((capacity / 2).min(16 * BATCH));
    capacity
        .saturating_add(removed + 2 * FRESH_RUN as usize)
        .min(u32::MAX as usize)
}

impl<K, V> Pool<K, V> {
    pub(super) fn new(capacity: usize) -> Result<Self, AllocError> {
        Ok(Self {
            nodes: Arena::new(expected_nodes(capacity))?,
            // Small tables keep less garbage, at the price of more frequent grace periods.
            batch_size: (capacity / 4).clamp(BATCH.div_ceil(4), BATCH),
            fresh: CachePadded::new(AtomicU32::new(1)),
            spare: CachePadded::default(),
            grace: Arc::default(),
        })
    }

    #[inline]
    pub(super) fn node(&self, id: NodeId) -> &Node<K, V> {
        self.nodes.get(id.get())
    }

    /// The node, unless it is one of those that the pool had to grow for.
    #[inline(always)]
    pub(super) fn nearby_node(&self, id: NodeId) -> Option<&Node<K, V>> {
        self.nodes.get_expected(id.get())
    }

    pub(super) fn contains(&self, node: &Node<K, V>) -> bool {
        self.nodes.contains(node)
    }

    /// Starts fetching a node, if there is one. It need not be protected by a pin.
    #[inline(always)]
    pub(super) fn prefetch(&self, id: Option<NodeId>, intent: Intent) {
        let position = id.map_or(0, NodeId::get);
        Node::prefetch(self.nodes.likely_address(position), intent);
    }

    /// How many nodes were ever handed out.
    pub(super) fn size(&self) -> usize {
        // Relaxed: a statistic.
        self.fresh.load(Relaxed) as usize - 1
    }

    /// Takes a run of nodes that were never used.
    pub(super) fn take_fresh(&self) -> Result<Range<u32>, AllocError> {
        // Relaxed: this only divides up numbers. The arena publishes the memory behind them.
        let mut start = self.fresh.load(Relaxed);
        loop {
            let end = start.checked_add(FRESH_RUN).ok_or(AllocError)?;
            // No chunk is shorter than a run, so the two ends cover it.
            self.nodes.try_get(start)?;
            self.nodes.try_get(end - 1)?;
            match self.fresh.compare_exchange(start, end, Relaxed, Relaxed) {
                Ok(_) => return Ok(start..end),
                Err(current) => start = current,
            }
        }
    }

    /// The node that holds the key of `node`.
    ///
    /// # Safety
    ///
    /// `state` is one that the node has had since it was last drafted, and it is not being recycled.
    #[inline]
    pub(super) unsafe fn key_holder<'p>(
        &'p self,
        node: &'p Node<K, V>,
        state: State,
    ) -> &'p Node<K, V> {
        if state.is_linked() {
            std::hint::cold_path();
            // SAFETY: a node is linked or not from its drafting until its recycling.
            self.node(unsafe { node.link() })
        } else {
            node
        }
    }

    /// Moves out what a node owns, and gives `free` each node that is thereby left empty.
    ///
    /// # Safety
    ///
    /// The node was filled, no reader can reach it, and this is called once for that filling.
    #[inline]
    pub(super) unsafe fn empty(
        &self,
        id: NodeId,
        mut free: impl FnMut(NodeId),
    ) -> (Option<K>, Option<V>) {
        let node = self.node(id);
        let state = node.state.load();
        // SAFETY: nobody else can reach the value, and it is there unless it was moved.
        let value = (!state.value_moved()).then(|| unsafe { node.take_value() });
        // The two halves of a holder are emptied in either order, perhaps by different threads.
        let key = match (state.is_linked(), state.key_passed()) {
            (false, false) => {
                // SAFETY: the key is this node's alone.
                let key = unsafe { node.take_key() };
                free(id);
                Some(key)
            }
            (false, true) => {
                if node.state.mark_half_emptied() {
                    free(id);
                }
                None
            }
            (true, true) => {
                free(id);
                None
            }
            (true, false) => {
                // SAFETY: the node is linked. It is the key's last user, and each earlier one was
                // unlinked before it, so their readers have gone too.
                let (holder, key) = unsafe { (node.link(), self.node(node.link()).take_key()) };
                if self.node(holder).state.mark_half_emptied() {
                    free(holder);
                }
                free(id);
                Some(key)
            }
        };
        (key, value)
    }

    /// Drops what `nodes` own, all of it even if a destructor panics.
    ///
    /// # Safety
    ///
    /// As for [`Self::empty`], for each node.
    #[inline]
    pub(super) unsafe fn destroy(
        &self,
        nodes: impl Iterator<Item = NodeId>,
        mut free: impl FnMut(NodeId),
        panic: &mut FirstPanic,
    ) {
        for id in nodes {
            // SAFETY: as the caller promises.
            let (key, value) = unsafe { self.empty(id, &mut free) };
            panic.catch(|| drop(value));
            panic.catch(|| drop(key));
        }
    }
}

impl<K, V> Drop for Pool<K, V> {
    fn drop(&mut self) {
        let mut panic = FirstPanic::default();
        // The store drops its collector first, which runs every deferred function.
        while let Some(batch) =
            Arc::get_mut(&mut self.grace).and_then(|grace| grace.ripe.pop_exclusive())
        {
            // SAFETY: each node of a ripe batch was retired once, and is out of every reader's reach.
            unsafe { self.destroy(batch.iter(), drop, &mut panic) };
        }
        panic.resume_unless_unwinding();
    }
}
