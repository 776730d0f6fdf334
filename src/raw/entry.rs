//! A live entry as one thread saw it, and the changes that it can undergo.

use equivalent::Equivalent;

use super::draft::Draft;
use super::geometry::{KeyHash, Slot};
use super::guard::{Scope, View};
use super::node::{Node, NodeId};
use super::state::{Exit, Moment, State};
use super::store::Glance;

/// A node that was live at some instant of this pin. Each change succeeds only if the state is
/// still the one that was seen; after a failure, [`Entry::reload`] tells what happened.
///
/// Its slot has held this node, and not merely a predecessor that leads to it. So if the node is
/// still live, the slot holds it now.
pub(crate) struct Entry<'g, K, V> {
    pub(super) scope: Scope<'g, K, V>,
    pub(super) node: &'g Node<K, V>,
    pub(super) id: NodeId,
    pub(super) slot: Slot,
    pub(super) state: State,
}

impl<K, V> Clone for Entry<'_, K, V> {
    #[inline]
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Entry<'_, K, V> {}

impl<'g, K, V> Scope<'g, K, V> {
    /// The live entry of `key`.
    ///
    /// Keys never move, so one that is present throughout is found; and if none is found, the key
    /// was absent at some instant of the call.
    #[inline]
    pub(crate) fn find<Q: Equivalent<K> + ?Sized>(
        self,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Entry<'g, K, V>> {
        self.store.index.search(
            hash,
            #[inline(always)]
            |slot| {
                let entry = self.entry_at(slot)?;
                key.equivalent(entry.key()).then_some(entry)
            },
        )
    }

    /// The live entry of `key`, if the glance was right. `None` proves nothing.
    #[inline(always)]
    pub(crate) fn confirm<Q: Equivalent<K> + ?Sized>(
        self,
        glance: Glance<'_, K, V>,
        key: &Q,
    ) -> Option<Entry<'g, K, V>> {
        assert!(std::ptr::eq(self.store, glance.store));
        // Read again: only a node that is found under the pin is protected by it.
        let id = glance.place.word().node()?;
        if let Some(node) = self.store.pool.nearby_node(id)
            && let entry = self.read_node(glance.slot(), id, node)
            && entry.state.is_live_with_own_key()
        {
            // SAFETY: the node was reachable during this pin, and holds its key.
            return key.equivalent(unsafe { node.key() }).then_some(entry);
        }
        // The general case is apart, so that its tests and addresses cost the usual one nothing.
        std::hint::cold_path();
        let entry = self.read(glance.slot(), id);
        (entry.state.is_live() && key.equivalent(entry.key())).then_some(entry)
    }

    #[inline]
    pub(crate) fn entry_at(self, slot: Slot) -> Option<Entry<'g, K, V>> {
        let occupant = self.occupant(slot)?;
        if occupant.state.is_live() {
            Some(occupant)
        } else {
            occupant.latest()
        }
    }

    /// Whatever node the slot holds. Unless it is live, it must not leave `raw`.
    #[inline]
    pub(super) fn occupant(self, slot: Slot) -> Option<Entry<'g, K, V>> {
        Some(self.read(slot, self.store.index.node(slot)?))
    }

    #[inline(always)]
    fn read(self, slot: Slot, id: NodeId) -> Entry<'g, K, V> {
        self.read_node(slot, id, self.store.pool.node(id))
    }

    #[inline(always)]
    fn read_node(self, slot: Slot, id: NodeId, node: &'g Node<K, V>) -> Entry<'g, K, V> {
        Entry {
            scope: self,
            node,
            id,
            slot,
            state: node.state.load(),
        }
    }

    /// Gives up a claimed slot that is empty.
    #[inline(always)]
    pub(super) fn release_slot(self, slot: Slot, hash: Option<KeyHash>) {
        self.pin.local().slots_out[self.store.geometry().tier(slot) as usize].sub(1);
        self.store.index.release(slot, hash);
    }
}

impl<'g, K, V> Entry<'g, K, V> {
    #[inline(always)]
    pub(crate) fn key(self) -> &'g K {
        // SAFETY: the node was reachable during this pin, and the key outlasts every node that
        // uses it.
        unsafe { self.key_holder().key() }
    }

    #[inline]
    pub(crate) fn value(self) -> &'g V {
        self.view().value()
    }

    #[inline]
    pub(crate) fn view(self) -> View<'g, K, V> {
        View {
            node: self.node,
            state: self.state,
        }
    }

    #[inline(always)]
    fn key_holder(self) -> &'g Node<K, V> {
        // SAFETY: the state was read from this node, which the pin keeps from being recycled.
        unsafe { self.scope.store.pool.key_holder(self.node, self.state) }
    }

    #[inline]
    pub(crate) fn deadline(self) -> Moment {
        self.state.deadline()
    }

    #[inline]
    pub(crate) fn expires(self) -> bool {
        self.state.expires()
    }

    #[inline]
    pub(crate) fn id(self) -> NodeId {
        self.id
    }

    #[inline]
    pub(crate) fn slot(self) -> Slot {
        self.slot
    }

    /// This entry as it is now, or its latest replacement; `None` if that has left.
    #[inline]
    pub(crate) fn reload(self) -> Option<Self> {
        let current = Self {
            state: self.node.state.load(),
            ..self
        };
        if current.state.is_live() {
            Some(current)
        } else {
            current.latest()
        }
    }

    /// Follows replacements to a live node, moving the slot along so that nobody waits for a
    /// replacer that has stalled.
    #[cold]
    pub(super) fn latest(mut self) -> Option<Self> {
        while let Some(successor) = self.state.successor() {
            self.advance_slot(successor);
            // The successor is retired only after the slot has left it, and so after this pin began.
            self = self.scope.read(self.slot, successor);
        }
        self.state.is_live().then_some(self)
    }

    #[inline(always)]
    fn advance_slot(self, successor: NodeId) {
        self.scope
            .store
            .index
            .word(self.slot)
            .advance(self.id, successor);
    }

    #[inline]
    pub(crate) fn set_deadline(self, deadline: Moment) -> Option<Self> {
        let state = self.state.with_deadline(deadline);
        self.node
            .state
            .change(self.state, state)
            .then_some(Self { state, ..self })
    }

    /// Whether, if this state was the last, the thread that ended it owes the exit callback.
    #[inline]
    pub(crate) fn was_heard(self) -> bool {
        !self.state.is_unheard()
    }

    /// Records that `on_add` has returned. If the entry left meanwhile, the caller owes the exit
    /// callback.
    #[must_use]
    pub(crate) fn mark_heard(self) -> Option<Exit> {
        self.node.state.mark_heard()
    }

    /// Removes the entry and frees its permit. `hash` is needed only outside the primary tier.
    #[inline(always)]
    pub(crate) fn end(self, exit: Exit, hash: Option<KeyHash>) -> Option<Departure<'g, K, V>> {
        // User code may have ended it on this very thread, and an intent would count that twice.
        if self.node.state.load() != self.state {
            return None;
        }
        let account = &self.scope.pin.local().account;
        account.intend(self.id);
        let departure = self.depart(self.state.ended(exit, Some(self.scope.seat())), hash)?;
        account.release(1);
        Some(departure)
    }

    /// Removes the entry and leaves its permit drawn, for the caller to assume.
    #[inline(always)]
    pub(crate) fn end_keeping_permit(
        self,
        exit: Exit,
        hash: Option<KeyHash>,
    ) -> Option<Departure<'g, K, V>> {
        self.depart(self.state.ended(exit, None), hash)
    }

    #[inline(always)]
    fn depart(self, dead: State, hash: Option<KeyHash>) -> Option<Departure<'g, K, V>> {
        self.node
            .state
            .change(self.state, dead)
            .then_some(Departure { entry: self, hash })
    }

    /// Puts `draft`, which must have an equal key, in this entry's place.
    #[inline(always)]
    pub(crate) fn replace(
        self,
        draft: Draft<'g, K, V>,
        deadline: Moment,
        unheard: bool,
    ) -> Result<Self, Draft<'g, K, V>> {
        self.scope.assert_same(draft.scope());
        let passing = draft.borrows_key_of(self.id);
        let state = draft.live_state(deadline, unheard);
        draft.node().state.prepare(state);
        if !self.node.state.change(
            self.state,
            self.state.succeeded_by(draft.id()).passing_key(passing),
        ) {
            return Err(draft);
        }
        let successor = draft.into_entry(self.slot, state);
        self.advance_slot(successor.id);
        // SAFETY: this thread's exchange ended the node. The slot held it and has now moved on.
        unsafe { self.scope.retire(self.id) };
        Ok(successor)
    }
}

/// An entry that this thread has ended. Its slot stays this thread's until it calls `finish`.
#[must_use = "the slot and the node leak unless it is finished"]
pub(crate) struct Departure<'g, K, V> {
    entry: Entry<'g, K, V>,
    hash: Option<KeyHash>,
}

impl<'g, K, V> Departure<'g, K, V> {
    #[inline]
    pub(crate) fn entry(&self) -> Entry<'g, K, V> {
        self.entry
    }

    /// Not a destructor, because the compiler would not inline that.
    #[inline(always)]
    pub(crate) fn finish(self) {
        let Entry {
            scope, id, slot, ..
        } = self.entry;
        scope.store.index.word(slot).empty();
        scope.release_slot(slot, self.hash);
        // SAFETY: this thread's exchange ended the node, and its slot no longer holds it.
        unsafe { scope.retire(id) };
    }
}
