//! A live entry as one thread saw it, and the changes that it can undergo.

use std::ptr;

use super::draft::{Draft, KeySource};
use super::find::Rehash;
use super::guard::Guard;
use super::index::{KeyHash, NodeRef, Slot};
use super::pool::{Deadline, Exit, Node, NodeId, Pool, State};
use super::thread::{Credit, Local};

/// A key and a value that are readable for `'g`, and the live state that they were seen in.
pub(crate) struct Item<'g, K, V> {
    /// Where the holder of its key is, if the node is linked.
    pool: &'g Pool,
    node: &'g Node<K, V>,
    state: State,
}

/// A node that was live at some instant of this pin. Each change succeeds only if the state is
/// still the one that was seen; after a failure, [`Entry::reload`] tells what happened.
pub(crate) struct Entry<'g, K, V, L: Local> {
    pub(super) guard: &'g Guard<K, V, L>,
    pub(super) node: &'g Node<K, V>,
    pub(super) state: State,
    pub(super) id: NodeId,
    /// Its segment may have been replaced since.
    pub(super) slot: Slot<'g>,
    /// In place of padding, whose bytes the compiler would carry round a loop.
    _filler: u32,
}

impl<K, V> Clone for Item<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Item<'_, K, V> {}

impl<K, V, L: Local> Clone for Entry<'_, K, V, L> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V, L: Local> Copy for Entry<'_, K, V, L> {}

impl<'g, K, V> Item<'g, K, V> {
    #[inline(always)]
    pub(crate) fn key(self) -> &'g K {
        // SAFETY: a node is linked or not from its drafting until its recycling, and the holder of
        // a key outlasts every node that is linked to it.
        unsafe {
            if !self.state.is_linked() {
                return self.node.key.get();
            }
            crate::cold::cold_path();
            (*self.pool.address(self.node.link()).cast::<Node<K, V>>())
                .key
                .get()
        }
    }

    #[inline(always)]
    pub(crate) fn value(self) -> &'g V {
        // SAFETY: the value stays until the pin has ended.
        unsafe { self.node.value.get() }
    }

    /// The present deadline while the entry is live, and afterwards the one it was found with.
    pub(crate) fn current_deadline(self) -> Deadline {
        let state = self.node.state.load();
        if state.is_live() { state } else { self.state }.deadline()
    }

    /// # Safety
    ///
    /// The result is used only while the pin under which this was found lasts.
    #[inline]
    pub(super) unsafe fn extend<'a>(self) -> Item<'a, K, V> {
        // SAFETY: as the caller promises.
        let (pool, node) = unsafe { (&*ptr::from_ref(self.pool), &*ptr::from_ref(self.node)) };
        let state = self.state;
        Item { pool, node, state }
    }
}

impl<'g, K, V, L: Local> Guard<K, V, L> {
    /// # Safety
    ///
    /// The pin protects the node, which has had `state`, and whose key other threads may read.
    #[inline(always)]
    pub(super) unsafe fn item(&'g self, node: &'g Node<K, V>, state: State) -> Item<'g, K, V> {
        let pool = &self.store().index.pool;
        Item { pool, node, state }
    }

    /// For a node that is live or pending. Unless it is live, it must not leave `raw`.
    #[inline(always)]
    pub(super) fn entry(&'g self, slot: Slot<'g>, node: NodeRef<'g>) -> Entry<'g, K, V, L> {
        // SAFETY: it was reached during this pin.
        let typed = unsafe { node.address.cast().as_ref() };
        Entry::new(self, (node.id, typed), node.state, slot)
    }
}

impl<'g, K, V, L: Local> Entry<'g, K, V, L> {
    #[inline(always)]
    pub(super) fn new(
        guard: &'g Guard<K, V, L>,
        (id, node): (NodeId, &'g Node<K, V>),
        state: State,
        slot: Slot<'g>,
    ) -> Self {
        Self {
            guard,
            node,
            state,
            id,
            slot,
            _filler: 0,
        }
    }

    #[inline(always)]
    pub(crate) fn key(self) -> &'g K {
        self.item().key()
    }

    #[inline(always)]
    pub(crate) fn value(self) -> &'g V {
        self.item().value()
    }

    #[inline(always)]
    pub(crate) fn item(self) -> Item<'g, K, V> {
        // SAFETY: the pin protects the node, and a live or pending one's key may be read.
        unsafe { self.guard.item(self.node, self.state) }
    }

    #[inline(always)]
    pub(crate) fn guard(self) -> &'g Guard<K, V, L> {
        self.guard
    }

    #[inline(always)]
    pub(crate) fn slot(self) -> Slot<'g> {
        self.slot
    }

    #[inline(always)]
    pub(crate) fn deadline(self) -> Deadline {
        self.state.deadline()
    }

    #[inline(always)]
    pub(crate) fn expires(self) -> bool {
        self.state.expires()
    }

    /// The node that its key is in.
    #[inline(always)]
    pub(super) fn key_holder(self) -> NodeId {
        if !self.state.is_linked() {
            return self.id;
        }
        // SAFETY: the pin protects the node, which is linked from its drafting until its recycling.
        unsafe { self.node.link() }
    }

    /// Whether both are the same value of a key, whatever their deadlines.
    #[inline(always)]
    pub(crate) fn is(self, other: Self) -> bool {
        self.id == other.id
    }

    /// One of the words that are kept beside the entry.
    #[inline(always)]
    pub(crate) fn field(self, number: usize) -> u64 {
        // SAFETY: the pin protects the node.
        unsafe { self.guard.store().index.pool.field(self.id, number) }.get()
    }

    /// Where entries are weighed, that is the last of those words.
    #[inline(always)]
    pub(crate) fn weight(self) -> u32 {
        // SAFETY: the pin protects the node.
        unsafe { self.guard.store().index.pool.last_field(self.id) }.get() as u32
    }

    /// This entry as it is now, or its latest replacement; `None` if that has left.
    pub(crate) fn reload(self) -> Option<Self> {
        let latest = self.guard.index().latest(self.id);
        (latest.state.is_live()).then(|| self.guard.entry(self.slot, latest))
    }

    #[inline]
    fn change(self, to: State) -> bool {
        self.node.state.change(self.state, to)
    }

    #[inline]
    pub(crate) fn set_deadline(mut self, deadline: Deadline) -> Option<Self> {
        let state = self.state.with_deadline(deadline);
        if !self.change(state) {
            return None;
        }
        let is_earlier = deadline.moment() < self.deadline().moment();
        self.guard
            .index()
            .note_deadline(self.slot, state, is_earlier);
        self.state = state;
        Some(self)
    }

    /// Whether, if this state was the last, the thread that ended it owes the exit callback.
    #[inline(always)]
    pub(crate) fn was_heard(self) -> bool {
        !self.state.is_unheard()
    }

    /// Records that `on_add` has returned. If the entry left meanwhile, the caller owes the exit
    /// callback.
    #[must_use]
    pub(crate) fn mark_heard(self) -> Option<Exit> {
        self.node.state.mark_heard()
    }

    /// Finishes any rebuild that a change to it would spoil.
    #[inline(always)]
    pub(crate) fn help(self, rehash: impl Rehash<K>) {
        if !self.slot.segment.is_open() {
            self.guard.help(self.slot.segment, rehash);
        }
    }

    /// Removes the entry, and says whether its segment may have become sparse. `hash` is of use only outside
    /// the primary tier. Runs no user code.
    #[inline(always)]
    pub(crate) fn end(self, exit: Exit, credit: Credit, hash: Option<KeyHash>) -> Option<bool> {
        let (guard, node, state) = (self.guard, self.node, self.state);
        if !guard.permits().end(&node.state, state, exit, credit) {
            return None;
        }
        let is_sparse = guard.index().unlink(self.slot, self.id, state, hash);
        // SAFETY: this thread's exchange ended the node, and its slot no longer holds it.
        unsafe { guard.retire(self.id) };
        Some(is_sparse)
    }

    /// Spends `draft`, which must have an equal key, on this entry's place.
    ///
    /// # Panics
    ///
    /// If it borrows the key of any other entry, which would leave that key with two owners.
    #[inline(always)]
    pub(crate) fn replace(
        self,
        draft: &mut Draft<'g, K, V, L>,
        deadline: Deadline,
        unheard: bool,
    ) -> Option<Self> {
        let (guard, index) = (self.guard, self.guard.index());
        assert!(ptr::eq(guard, draft.guard));
        let passing = matches!(draft.key, KeySource::BorrowedFrom(_));
        assert!(!passing || draft.key == KeySource::BorrowedFrom(self.id));
        let (node, id) = (draft.node, draft.id);
        let state = State::live(deadline, draft.is_linked(), unheard);
        node.state.prepare(state);
        if !self.change(self.state.succeeded_by(id).passing_key(passing)) {
            return None;
        }
        draft.key = KeySource::Spent;
        let slot = index.advance(self.slot, self.id, id);
        // Even if it is unchanged, since the thread that set it may not have noted it yet.
        if state.expires() || self.expires() {
            crate::cold::cold_path();
            // The slot is settled, so a later copy has this deadline.
            index.note_deadline(slot, state, false);
        }
        // SAFETY: this thread's exchange ended the node, and the slot has moved on.
        unsafe { guard.retire(self.id) };
        Some(Self::new(guard, (id, node), state, slot))
    }
}
