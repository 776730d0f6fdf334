//! A live entry as one thread saw it, and the changes that it can undergo.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::ptr;

use equivalent::Equivalent;

use super::draft::{Draft, KeySource};
use super::exits::Postponed;
use super::guard::Guard;
use super::index::{Fit, KeyHash, Occupant, Place};
use super::memory::AllocError;
use super::permit::Credit;
use super::pool::{Deadline, Exit, Node, NodeId, State};
use super::thread::Local;

/// Hashes a key, for a rebuild.
pub(crate) type Rehash<'a, K> = &'a dyn Fn(&K) -> KeyHash;

/// A key and a value that are readable for `'g`, and the live state that they were seen in.
pub(crate) struct Item<'g, K, V> {
    key: *const K,
    node: &'g Node<K, V>,
    pub(super) state: State,
    borrows: PhantomData<&'g K>,
}

/// A node that was live at some instant of this pin. Each change succeeds only if the state is
/// still the one that was seen; after a failure, [`Entry::reload`] tells what happened.
pub(crate) struct Entry<'g, K, V, L: Local> {
    pub(super) guard: &'g Guard<K, V, L>,
    pub(super) item: Item<'g, K, V>,
    pub(super) id: NodeId,
    /// Its segment may have been replaced since.
    pub(super) place: Place<'g>,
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

/// What a quick lookup shows.
pub(crate) enum Probe<'g, K, V, L: Local> {
    Found(Entry<'g, K, V, L>),
    Absent,
    Unsure,
}

impl<'g, K, V> Item<'g, K, V> {
    #[inline]
    pub(crate) fn key(self) -> &'g K {
        // SAFETY: the key outlasts every node that uses it.
        unsafe { &*self.key }
    }

    #[inline]
    pub(crate) fn value(self) -> &'g V {
        // SAFETY: the value stays until the pin has ended.
        unsafe { self.node.value() }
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
        Item {
            key: self.key,
            // SAFETY: as the caller promises.
            node: unsafe { &*ptr::from_ref(self.node) },
            state: self.state,
            borrows: PhantomData,
        }
    }
}

impl<'g, K, V, L: Local> Guard<K, V, L> {
    /// # Safety
    ///
    /// The pin protects the node, which has had `state`, and whose key other threads may read.
    #[inline]
    pub(super) unsafe fn item(&'g self, node: &'g Node<K, V>, state: State) -> Item<'g, K, V> {
        // SAFETY: a node is linked or not from its drafting until its recycling, and the holder of
        // a key outlasts every node that is linked to it.
        let key = unsafe {
            if state.is_linked() {
                crate::cold::cold_path();
                self.store().node(node.link()).key()
            } else {
                node.key()
            }
        };
        Item {
            key,
            node,
            state,
            borrows: PhantomData,
        }
    }

    /// For an occupant that is live or pending. Unless it is live, it must not leave `raw`.
    #[inline]
    pub(super) fn entry(&'g self, place: Place<'g>, occupant: Occupant<'g>) -> Entry<'g, K, V, L> {
        // SAFETY: it was reached during this pin, and in either state its key may be read.
        let item = unsafe { self.item(occupant.node.cast().as_ref(), occupant.state) };
        Entry {
            guard: self,
            item,
            id: occupant.id,
            place,
        }
    }

    /// The live entry in a slot.
    #[inline]
    pub(crate) fn entry_at(&'g self, place: Place<'g>) -> Option<Entry<'g, K, V, L>> {
        self.slots().confirm(place.segment);
        self.live_at(place)
    }

    #[inline]
    pub(super) fn live_at(&'g self, place: Place<'g>) -> Option<Entry<'g, K, V, L>> {
        let occupant = self.store().index.occupant(self.pin(), place)?;
        occupant
            .state
            .is_live()
            .then(|| self.entry(place, occupant))
    }

    /// The live entry of `key`. One that is present throughout is found; and if none is found, the
    /// key was absent at some instant of the call.
    pub(crate) fn find<Q: Equivalent<K> + ?Sized>(
        &'g self,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Entry<'g, K, V, L>> {
        self.slots().segment(hash.bits()).search(hash, |place| {
            self.live_at(place)
                .filter(|entry| key.equivalent(entry.key()))
        })
    }

    /// Finishes any rebuild of the segment at `position`, which a write would otherwise spoil.
    #[inline]
    pub(crate) fn help(&'g self, position: u64, rehash: Rehash<'g, K>) {
        let segment = self.slots().segment(position);
        if !segment.is_open() {
            (self.store().index).help(self.pin(), segment, &self.hash_node(rehash));
        }
    }

    /// [`Self::find`] for the common case, in which no node on the way is in flux or linked.
    /// For a caller that is `writing`, the segment must also be open.
    #[inline(always)]
    pub(crate) fn probe<Q: Equivalent<K> + ?Sized>(
        &'g self,
        hash: KeyHash,
        key: &Q,
        writing: bool,
    ) -> Probe<'g, K, V, L> {
        let index = &self.store().index;
        let segment = index.segment(self.pin(), hash.bits());
        if writing && !segment.is_open() {
            crate::cold::cold_path();
            return Probe::Unsure;
        }
        let plain_at = |place: Place<'g>| {
            let occupant = index.read(self.pin(), place.node()?);
            (occupant.state.is_live_with_own_key()).then(|| self.entry(place, occupant))
        };
        let mut home = segment.at_home(hash);
        while let Some(place) = home.first() {
            let Some(entry) = plain_at(place) else {
                crate::cold::cold_path();
                return Probe::Unsure;
            };
            if key.equivalent(entry.key()) {
                return Probe::Found(entry);
            }
            crate::cold::cold_path();
            home.skip();
        }
        if !home.has_spilled(hash) {
            return Probe::Absent;
        }
        crate::cold::cold_path();
        let Some(place) = segment.first_spilled(hash) else {
            return Probe::Absent;
        };
        let found = plain_at(place).filter(|entry| key.equivalent(entry.key()));
        found.map_or(Probe::Unsure, Probe::Found)
    }

    /// What a rebuild hashes its live and pending nodes with.
    pub(super) fn hash_node(&'g self, rehash: Rehash<'g, K>) -> impl Fn(Occupant<'_>) -> KeyHash {
        // SAFETY: as in `entry`.
        move |it| rehash(unsafe { self.item(it.node.cast().as_ref(), it.state) }.key())
    }

    /// Gives back the room that the segment at `position` does not need. Says where the next is.
    pub(crate) fn shrink(&'g self, position: u64, fit: Fit, rehash: Rehash<'g, K>) -> Option<u64> {
        // Without memory for a smaller one, it stays as it is.
        let _ = (self.store().index).shrink(self.pin(), position, fit, &self.hash_node(rehash));
        self.slots().segment(position).next_position()
    }

    /// Takes a step towards room for `entries` in all, from `position` on. Says where to go on.
    pub(crate) fn reserve(
        &'g self,
        position: u64,
        entries: usize,
        rehash: Rehash<'g, K>,
    ) -> Result<Option<u64>, AllocError> {
        if position == 0 {
            self.store().index.pool.reserve(self.pin(), entries)?;
        }
        (self.store().index).reserve(self.pin(), position, entries, &self.hash_node(rehash))
    }

    /// Lends out the thread's queue of postponed exits, which the allocator may use meanwhile.
    fn with_postponed<T>(&self, job: impl FnOnce(&mut VecDeque<Postponed>) -> T) -> T {
        /// Room that an emptied queue keeps, so that the usual few entries cost no allocation.
        const KEPT_ROOM: usize = 16;
        let cell = &self.record().exits.0;
        let mut queue = cell.take();
        let result = job(&mut queue);
        if queue.is_empty() {
            queue.shrink_to(KEPT_ROOM);
        }
        while let mut meanwhile = cell.take()
            && meanwhile.capacity() > 0
        {
            queue.append(&mut meanwhile);
        }
        cell.set(queue);
        result
    }

    pub(crate) fn postponed_len(&self) -> usize {
        self.with_postponed(|queue| queue.len())
    }

    /// The exit that this thread postponed first, leaving aside the first `skipped`.
    pub(crate) fn next_postponed(&'g self, skipped: usize) -> Option<(Item<'g, K, V>, Exit)> {
        let next = self.with_postponed(|queue| queue.remove(skipped))?;
        // SAFETY: the node was live in this state under a pin that the queue has carried on until
        // now, and that this guard carries on for `'g`.
        Some((
            unsafe { self.item(self.store().node(next.id), next.state) },
            next.exit,
        ))
    }
}

impl<'g, K, V, L: Local> Entry<'g, K, V, L> {
    #[inline]
    pub(crate) fn key(self) -> &'g K {
        self.item.key()
    }

    #[inline]
    pub(crate) fn value(self) -> &'g V {
        self.item.value()
    }

    #[inline]
    pub(crate) fn item(self) -> Item<'g, K, V> {
        self.item
    }

    #[inline]
    pub(crate) fn guard(self) -> &'g Guard<K, V, L> {
        self.guard
    }

    #[inline]
    pub(crate) fn place(self) -> Place<'g> {
        self.place
    }

    #[inline]
    pub(crate) fn deadline(self) -> Deadline {
        self.item.state.deadline()
    }

    #[inline]
    pub(crate) fn expires(self) -> bool {
        self.item.state.expires()
    }

    /// Whether both are the same value of a key, whatever their deadlines.
    #[inline]
    pub(crate) fn is(self, other: Self) -> bool {
        self.id == other.id
    }

    /// One of the words that are kept beside the entry.
    #[inline]
    pub(crate) fn field(self, number: usize) -> u64 {
        // SAFETY: the pin protects the node.
        unsafe { self.guard.store().index.pool.field(self.id, number) }.get()
    }

    /// This entry as it is now, or its latest replacement; `None` if that has left.
    pub(crate) fn reload(self) -> Option<Self> {
        let latest = self.guard.store().index.latest(self.guard.pin(), self.id);
        latest
            .state
            .is_live()
            .then(|| self.guard.entry(self.place, latest))
    }

    #[inline]
    fn change(self, to: State) -> bool {
        self.item.node.state.change(self.item.state, to)
    }

    #[inline]
    pub(crate) fn set_deadline(mut self, deadline: Deadline) -> Option<Self> {
        let state = self.item.state.with_deadline(deadline);
        if !self.change(state) {
            return None;
        }
        let is_earlier = deadline.moment() < self.deadline().moment();
        (self.guard.store().index).note_deadline(self.guard.pin(), self.place, state, is_earlier);
        self.item.state = state;
        Some(self)
    }

    /// Whether, if this state was the last, the thread that ended it owes the exit callback.
    #[inline]
    pub(crate) fn was_heard(self) -> bool {
        !self.item.state.is_unheard()
    }

    /// Records that `on_add` has returned. If the entry left meanwhile, the caller owes the exit
    /// callback.
    #[must_use]
    pub(crate) fn mark_heard(self) -> Option<Exit> {
        self.item.node.state.mark_heard()
    }

    /// Queues the exit of an entry that has ended, and keeps it readable until then.
    pub(crate) fn postpone(self, exit: Exit) {
        // SAFETY: this thread is the owner, and is pinned.
        let epoch = unsafe { self.guard.record().participant.handle() }.pin();
        let (id, state) = (self.id, self.item.state);
        (self.guard).with_postponed(|queue| {
            queue.push_back(Postponed {
                id,
                state,
                exit,
                _epoch: epoch,
            })
        });
    }

    /// Removes the entry, and says whether its segment should shrink. `hash` is of use only outside
    /// the primary tier. Runs no user code.
    #[inline(always)]
    pub(crate) fn end(self, exit: Exit, credit: Credit, hash: Option<KeyHash>) -> Option<bool> {
        let (guard, Item { node, state, .. }) = (self.guard, self.item);
        if !guard.end_node(&node.state, state, exit, credit) {
            return None;
        }
        let is_sparse = guard
            .store()
            .index
            .unlink(guard.pin(), self.place, self.id, state, hash);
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
        let (guard, index) = (self.guard, &self.guard.store().index);
        guard.assert_same(draft.guard);
        let passing = matches!(draft.key, KeySource::BorrowedFrom(_));
        assert!(!passing || draft.key == KeySource::BorrowedFrom(self.id));
        let (state, id) = (draft.state(deadline, unheard), draft.id);
        draft.node.state.prepare(state);
        if !self.change(self.item.state.succeeded_by(id).passing_key(passing)) {
            return None;
        }
        draft.key = KeySource::Spent;
        let place = index.advance(guard.pin(), self.place, self.id, id);
        // Even if it is unchanged, since the thread that set it may not have noted it yet.
        if state.expires() || self.expires() {
            // The slot is settled, so a later copy has this deadline.
            index.note_deadline(guard.pin(), place, state, false);
        }
        // SAFETY: this thread's exchange ended the node, and the slot has moved on.
        unsafe { guard.retire(self.id) };
        Some(Self {
            guard,
            item: draft.item(state),
            id,
            place,
        })
    }
}
