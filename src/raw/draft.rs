//! A filled node that no other thread can reach yet.

use super::entry::{Entry, Item};
use super::guard::Guard;
use super::memory::AllocError;
use super::pool::{Deadline, Node, NodeId, State};
use super::thread::Local;

/// Once it has been stored it is *spent*, and its methods panic.
pub(crate) struct Draft<'g, K, V, L: Local> {
    pub(super) guard: &'g Guard<K, V, L>,
    pub(super) node: &'g Node<K, V>,
    pub(super) id: NodeId,
    pub(super) key: KeySource,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum KeySource {
    /// In the draft's own node, where no other thread has seen it.
    Own,
    /// Left by an aborted add. It is the draft's to dispose of, but rivals may be comparing it.
    Inherited,
    /// That of this live entry, which passes it on only if the draft replaces it.
    BorrowedFrom(NodeId),
    /// In a node that was aborted, with no other to move to. Its parts can only be taken back.
    Stranded,
    Spent,
}

impl<'g, K, V, L: Local> Guard<K, V, L> {
    /// An empty node.
    #[inline(always)]
    pub(super) fn allocate(&'g self) -> Result<(NodeId, &'g Node<K, V>), AllocError> {
        let id = match self.pool().allocate() {
            Some(id) => id,
            None => self.refill()?,
        };
        // SAFETY: the node is this thread's.
        Ok((id, unsafe { self.node(id) }))
    }

    #[cold]
    #[inline(never)]
    fn refill(&self) -> Result<NodeId, AllocError> {
        let growth = || {
            let (entries, capacity) = (self.permits().in_use(|| 0), self.store().capacity);
            let room = capacity.map_or(usize::MAX, |most| most.saturating_sub(entries));
            (entries, room)
        };
        loop {
            // Nodes may be waiting for a grace period, and be there for the next write.
            (self.pool().refill(growth)).inspect_err(|_| self.flush_soon())?;
            if let Some(id) = self.pool().allocate() {
                return Ok(id);
            }
        }
    }

    /// # Safety
    ///
    /// The node is dead, no slot leads to it, and it is retired only once.
    #[inline(always)]
    pub(super) unsafe fn retire(&self, id: NodeId) {
        #[cfg(tierhash_checks)]
        self.audit_retirement(id);
        // SAFETY: as the caller promises.
        unsafe { self.record().nodes.retired.push(id, || self.pool()) };
    }

    /// Takes the key and the value out of `parts`, unless there is no memory for a node.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn draft(
        &'g self,
        parts: &mut Option<(K, V)>,
    ) -> Result<Draft<'g, K, V, L>, AllocError> {
        let (id, node) = self.allocate()?;
        let Some((key, value)) = parts.take() else {
            unreachable!("a write has a key and a value")
        };
        // SAFETY: a newly allocated node is this thread's alone.
        unsafe {
            node.key.put(key);
            node.value.put(value);
        }
        Ok(Draft {
            guard: self,
            node,
            id,
            key: KeySource::Own,
        })
    }

    /// A draft that uses the key of `other`.
    ///
    /// # Safety
    ///
    /// The node is newly allocated.
    #[inline(always)]
    pub(super) unsafe fn link(
        &'g self,
        (id, node): (NodeId, &'g Node<K, V>),
        other: Entry<'g, K, V, L>,
        value: V,
        key: KeySource,
    ) -> Draft<'g, K, V, L> {
        if self.store().shares_keys.get() == 0 {
            self.store().shares_keys.set(1);
        }
        // SAFETY: as the caller promises.
        unsafe {
            node.put_link(other.key_holder());
            node.value.put(value);
        }
        Draft {
            guard: self,
            node,
            id,
            key,
        }
    }
}

impl<'g, K, V, L: Local> Entry<'g, K, V, L> {
    /// A draft that shares this entry's key, and can replace only this entry.
    #[inline(always)]
    pub(crate) fn draft_successor(self, value: V) -> Result<Draft<'g, K, V, L>, AllocError> {
        let (node, key) = (self.guard.allocate()?, KeySource::BorrowedFrom(self.id));
        // SAFETY: the node was just allocated.
        Ok(unsafe { self.guard.link(node, self, value, key) })
    }
}

impl<'g, K, V, L: Local> Draft<'g, K, V, L> {
    #[inline(always)]
    pub(crate) fn guard(&self) -> &'g Guard<K, V, L> {
        self.guard
    }

    #[inline(always)]
    pub(crate) fn is_linked(&self) -> bool {
        if self.key == KeySource::Own {
            return false;
        }
        crate::cold::cold_path();
        assert!(!matches!(self.key, KeySource::Stranded | KeySource::Spent));
        true
    }

    /// The draft as a live item.
    #[inline(always)]
    fn item(&self, deadline: Deadline) -> Item<'g, K, V> {
        let state = State::live(deadline, self.is_linked(), false);
        // SAFETY: the draft owns its key, or shares that of a node that this pin protects. The
        // callers keep the lifetime only once the node has been retired.
        unsafe { self.guard.item(self.node, state) }
    }

    #[inline(always)]
    pub(crate) fn key(&self) -> &K {
        self.item(Deadline::NEVER).key()
    }

    #[inline(always)]
    pub(crate) fn value(&self) -> &V {
        self.item(Deadline::NEVER).value()
    }

    pub(crate) fn replace_value(&mut self, value: V) -> V {
        assert!(self.key != KeySource::Spent);
        // SAFETY: the node is this thread's alone, and is refilled before anything can panic.
        unsafe {
            let old = self.node.value.take();
            self.node.value.put(value);
            old
        }
    }

    /// Sets one of the words that are kept beside the entry.
    #[inline(always)]
    pub(crate) fn set_field(&self, number: usize, value: u64) {
        assert!(self.key != KeySource::Spent);
        // SAFETY: the node is this thread's.
        unsafe { self.guard.store().index.pool.field(self.id, number) }.set(value);
    }

    /// Where entries are weighed, that is the last of those words.
    #[inline(always)]
    pub(crate) fn set_weight(&self, weight: u32) {
        assert!(self.key != KeySource::Spent);
        // SAFETY: the node is this thread's.
        unsafe { self.guard.store().index.pool.last_field(self.id) }.set(weight.into());
    }

    /// Spends it, and gives the key and value, unless other threads may have seen the key.
    pub(crate) fn take_parts(&mut self) -> Option<(K, V)> {
        if self.key != KeySource::Stranded && self.is_linked() {
            return None;
        }
        self.key = KeySource::Spent;
        let state = State::live(Deadline::NEVER, false, false).aborted();
        self.node.state.prepare(state);
        // SAFETY: no other thread has read its key or value, it holds both, and is marked as holding neither.
        unsafe {
            self.node.state.mark_superseded(true);
            self.guard.retire(self.id);
            Some((self.node.key.take(), self.node.value.take()))
        }
    }

    /// Spends it on an entry that was never stored, and is readable during this pin.
    pub(crate) fn leave_unstored(&mut self, deadline: Deadline) -> Item<'g, K, V> {
        let item = self.item(deadline);
        let borrowed = matches!(self.key, KeySource::BorrowedFrom(_));
        let state = State::live(deadline, self.is_linked(), false).aborted();
        self.node.state.prepare(state.passing_key(borrowed));
        self.key = KeySource::Spent;
        // SAFETY: the node is filled and now dead, and was never in a slot.
        unsafe { self.guard.retire(self.id) };
        item
    }

    /// Runs `job` on it out of line. It goes there as a copy, so that it can stay in registers here.
    #[inline(always)]
    pub(crate) fn apart<T>(&mut self, job: impl FnOnce(&mut Self) -> T) -> T {
        let mut copy = Self {
            key: std::mem::replace(&mut self.key, KeySource::Spent),
            ..*self
        };
        let result;
        (*self, result) = crate::cold::out_of_line(move || {
            let result = job(&mut copy);
            (copy, result)
        });
        result
    }

    #[cold]
    fn discard(mut self) {
        if self.take_parts().is_none() {
            self.leave_unstored(Deadline::NEVER);
        }
    }
}

impl<K, V, L: Local> Drop for Draft<'_, K, V, L> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.key != KeySource::Spent {
            // A copy, so that the chance of this does not keep the draft out of registers.
            Self::discard(Self { ..*self });
        }
    }
}
