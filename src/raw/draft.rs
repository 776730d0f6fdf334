//! A filled node that no other thread can reach yet.

use std::mem::ManuallyDrop;

use super::entry::Entry;
use super::geometry::Slot;
use super::guard::Scope;
use super::node::{Node, NodeId};
use super::state::{Moment, State};
use super::zeroed::AllocError;

pub(crate) struct Draft<'g, K, V> {
    scope: Scope<'g, K, V>,
    node: &'g Node<K, V>,
    id: NodeId,
    key: KeySource,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum KeySource {
    /// In the draft's own node, where no other thread has seen it.
    Own,
    /// Left by an aborted add. It is the draft's to dispose of, but rivals may be comparing it.
    Inherited,
    /// That of this live entry, which passes it on only if the draft replaces it.
    BorrowedFrom(NodeId),
}

impl<'g, K, V> Scope<'g, K, V> {
    /// Gives the key and value back if there is no memory for a node.
    #[inline(always)]
    pub(crate) fn draft(self, key: K, value: V) -> Result<Draft<'g, K, V>, (K, V)> {
        let Ok(id) = self.allocate() else {
            return Err((key, value));
        };
        let node = self.store.pool.node(id);
        // SAFETY: a newly allocated node is this thread's alone.
        unsafe {
            node.put_key(key);
            node.put_value(value);
        }
        Ok(Draft {
            scope: self,
            node,
            id,
            key: KeySource::Own,
        })
    }
}

impl<'g, K, V> Entry<'g, K, V> {
    /// A draft that shares this entry's key, and can replace only this entry.
    #[inline]
    pub(crate) fn draft_successor(self, value: V) -> Result<Draft<'g, K, V>, AllocError> {
        let id = self.scope.allocate()?;
        // SAFETY: the node was just allocated.
        Ok(unsafe { self.link(id, value, KeySource::BorrowedFrom(self.id)) })
    }

    /// Moves the contents of an aborted node to a new draft.
    ///
    /// # Safety
    ///
    /// This thread published the node, has seen it aborted, and has neither retired it nor called
    /// this before. It retires the node afterwards, whether this succeeds, fails or panics.
    pub(super) unsafe fn redraft(self) -> Result<Draft<'g, K, V>, AllocError> {
        let id = self.scope.allocate()?;
        self.node.state.mark_superseded();
        // SAFETY: rivals read only the key of a node that never became live, and the mark above
        // keeps the value from being dropped again. The new node was just allocated.
        Ok(unsafe { self.link(id, self.node.take_value(), KeySource::Inherited) })
    }

    /// # Safety
    ///
    /// `id` is newly allocated.
    #[inline]
    unsafe fn link(self, id: NodeId, value: V, key: KeySource) -> Draft<'g, K, V> {
        let node = self.scope.store.pool.node(id);
        // SAFETY: the pin protects this entry's link, and the new node is this thread's alone.
        unsafe {
            node.put_link(if self.state.is_linked() {
                self.node.link()
            } else {
                self.id
            });
            node.put_value(value);
        }
        Draft {
            scope: self.scope,
            node,
            id,
            key,
        }
    }
}

impl<'g, K, V> Draft<'g, K, V> {
    /// Reduces the draft to what fits in a register.
    pub(super) fn suspend(self) -> NodeId {
        ManuallyDrop::new(self).id
    }

    /// # Safety
    ///
    /// `id` is from suspending a draft of this scope that `redraft` made, and is resumed only once.
    #[inline]
    pub(super) unsafe fn resume_inherited(scope: Scope<'g, K, V>, id: NodeId) -> Self {
        Self {
            scope,
            node: scope.store.pool.node(id),
            id,
            key: KeySource::Inherited,
        }
    }

    #[inline]
    pub(crate) fn id(&self) -> NodeId {
        self.id
    }

    #[inline]
    pub(super) fn scope(&self) -> Scope<'g, K, V> {
        self.scope
    }

    #[inline]
    pub(super) fn node(&self) -> &'g Node<K, V> {
        self.node
    }

    #[inline(always)]
    pub(crate) fn key(&self) -> &K {
        // SAFETY: the draft owns its key, or shares that of a node that this pin protects.
        unsafe {
            self.scope
                .store
                .pool
                .key_holder(self.node, self.live_state(Moment::NEVER, false))
                .key()
        }
    }

    #[inline]
    pub(crate) fn value(&self) -> &V {
        // SAFETY: a draft always holds a value, and changing it takes `&mut self`.
        unsafe { self.node.value() }
    }

    pub(crate) fn replace_value(&mut self, value: V) -> V {
        // SAFETY: the node is this thread's alone, and is refilled before anything can panic.
        unsafe {
            let old = self.node.take_value();
            self.node.put_value(value);
            old
        }
    }

    /// Whether the draft uses the key of `entry`.
    ///
    /// # Panics
    ///
    /// If it borrows from any other, which would leave that key with two owners.
    #[inline]
    pub(super) fn borrows_key_of(&self, entry: impl Into<Option<NodeId>>) -> bool {
        let KeySource::BorrowedFrom(lender) = self.key else {
            return false;
        };
        assert!(entry.into() == Some(lender));
        true
    }

    #[inline]
    pub(super) fn live_state(&self, deadline: Moment, unheard: bool) -> State {
        State::live(deadline, self.key != KeySource::Own, unheard)
    }

    /// Gives up the node, which has been published or retired.
    #[inline]
    pub(super) fn into_entry(self, slot: Slot, state: State) -> Entry<'g, K, V> {
        let draft = ManuallyDrop::new(self);
        Entry {
            scope: draft.scope,
            node: draft.node,
            id: draft.id,
            slot,
            state,
        }
    }

    /// The key and value, unless other threads may have seen the key.
    pub(crate) fn into_parts(self) -> Option<(K, V)> {
        // SAFETY: the key is the draft's own, and it is not dropped afterwards.
        (self.key == KeySource::Own).then(|| unsafe { ManuallyDrop::new(self).take_parts() })
    }

    /// # Safety
    ///
    /// The key is the draft's own, and the draft is not used again.
    unsafe fn take_parts(&self) -> (K, V) {
        // SAFETY: the node was never published, and holds both.
        let parts = unsafe { (self.node.take_key(), self.node.take_value()) };
        self.scope.free(self.id);
        parts
    }

    /// An entry that was never stored: readable during this pin, and dead to every change.
    pub(crate) fn into_unstored(self, deadline: Moment) -> Entry<'g, K, V> {
        let state = self.live_state(deadline, false);
        // SAFETY: `into_entry` keeps the draft from being dropped.
        unsafe { self.retire() };
        // The slot is never used: no change to a dead node succeeds, and it has no successor.
        self.into_entry(Slot::from_number(0), state)
    }

    /// # Safety
    ///
    /// The draft is not published, retired or emptied afterwards.
    unsafe fn retire(&self) {
        let borrowed = matches!(self.key, KeySource::BorrowedFrom(_));
        self.node.state.prepare(
            self.live_state(Moment::NEVER, false)
                .aborted()
                .passing_key(borrowed),
        );
        // SAFETY: the node is filled and now dead, and was never in a slot.
        unsafe { self.scope.retire(self.id) };
    }

    /// Takes a draft in parts, so that the chance of a drop does not keep it out of registers.
    ///
    /// # Safety
    ///
    /// They are the parts of a draft that is not used again.
    #[cold]
    #[inline(never)]
    unsafe fn discard(scope: Scope<'g, K, V>, id: NodeId, key: KeySource) {
        let node = scope.store.pool.node(id);
        let draft = ManuallyDrop::new(Self {
            scope,
            node,
            id,
            key,
        });
        match key {
            // SAFETY: the key is the draft's own, and this is its last use.
            KeySource::Own => drop(unsafe { draft.take_parts() }),
            // SAFETY: this is its last use.
            KeySource::Inherited | KeySource::BorrowedFrom(_) => unsafe { draft.retire() },
        }
    }
}

impl<K, V> Drop for Draft<'_, K, V> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: these are the parts of a draft that is not used again.
        unsafe { Self::discard(self.scope, self.id, self.key) };
    }
}
