//! Finding live entries: by key, in a slot, or one after another.

use std::ptr::NonNull;

use equivalent::Equivalent;

use super::entry::Entry;
use super::guard::Guard;
use super::index::{KeyHash, Search, Segment, Slot, Walk, mix};
use super::platform::Access;
use super::pool::State;
use super::thread::Local;
use crate::cold::{cold_path, out_of_line};

/// Hashes a key, for a rebuild.
pub(crate) trait Rehash<K>: Fn(&K) -> KeyHash + Copy {}

impl<K, F: Fn(&K) -> KeyHash + Copy> Rehash<K> for F {}

impl<'g, K, V, L: Local> Guard<K, V, L> {
    /// The live entry of `key`. One that is present throughout is found; and if none is found, the
    /// key was absent at some instant of the call.
    #[inline(always)]
    pub(crate) fn find<Q: Equivalent<K> + ?Sized>(
        &'g self,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Entry<'g, K, V, L>> {
        self.find_in(
            self.store().index.search(self.pin(), hash),
            key,
            false,
            |_| (),
        )
    }

    /// The same, after finishing any rebuild that a write to the entry would spoil.
    #[inline(always)]
    pub(crate) fn find_to_write<Q: Equivalent<K> + ?Sized>(
        &'g self,
        hash: KeyHash,
        key: &Q,
        rehash: impl Rehash<K>,
    ) -> Option<Entry<'g, K, V, L>> {
        let search = self.store().index.search(self.pin(), hash);
        let help = move |segment: &Segment| self.help(segment, rehash);
        let is_rebuilding = !search.segment.is_open();
        self.find_in(search, key, is_rebuilding, help)
    }

    /// The first slot that bears the tag settles nearly every search. All else is out of line.
    #[inline(always)]
    fn find_in<Q: Equivalent<K> + ?Sized>(
        &'g self,
        mut search: Search<'g>,
        key: &Q,
        must_help: bool,
        help: impl FnOnce(&Segment),
    ) -> Option<Entry<'g, K, V, L>> {
        match search.peek() {
            _ if must_help => {}
            Some(slot) => {
                if let Some(entry) = self.live_at(slot)
                    && key.equivalent(entry.key())
                {
                    return Some(entry);
                }
                search.skip_peeked();
            }
            None if !search.goes_on() => return None,
            None => {}
        }
        let found = out_of_line(move || {
            if must_help {
                help(search.segment);
            }
            for slot in search {
                if let Some(entry) = self.live_at(slot)
                    && key.equivalent(entry.key())
                {
                    return Some(entry);
                }
            }
            None
        });
        Some(Entry {
            guard: self,
            ..found?
        })
    }

    /// The live entries that bear the tag of `hash` and are on its path.
    pub(crate) fn entries_near(
        &'g self,
        hash: KeyHash,
    ) -> impl Iterator<Item = Entry<'g, K, V, L>> {
        (self.store().index.search(self.pin(), hash)).filter_map(|slot| self.live_at(slot))
    }

    /// The live entry in a slot.
    #[inline(always)]
    pub(crate) fn entry_at(&'g self, slot: Slot<'g>) -> Option<Entry<'g, K, V, L>> {
        self.slots().confirm(slot.segment);
        self.live_at(slot)
    }

    #[inline(always)]
    pub(super) fn live_at(&'g self, slot: Slot<'g>) -> Option<Entry<'g, K, V, L>> {
        let (index, pin) = (&self.store().index, self.pin());
        let mut node = index.read(pin, slot.node()?);
        if !node.state.is_live() {
            cold_path();
            node = Some(index.latest(pin, node.id)).filter(|it| it.state.is_live())?;
        }
        Some(self.entry(slot, node))
    }

    /// The next live entry of a walk.
    #[inline(always)]
    pub(crate) fn next_entry(
        &'g self,
        walk: &mut Walk,
        rehash: impl Rehash<K>,
    ) -> Option<Entry<'g, K, V, L>> {
        loop {
            let Some((slot, is_in_doubt)) = walk.next(self.slots()) else {
                self.next_stretch(walk)?;
                continue;
            };
            if let Some(entry) = self.live_at(slot)
                && (!is_in_doubt || walk.covers(slot, &move || rehash(entry.key())))
            {
                return Some(entry);
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn next_stretch(&self, walk: &mut Walk) -> Option<()> {
        // Removing what a walk meets first must not leave the rest in a corner, so it starts
        // elsewhere after each removal. Until then a thread's walks have the same order.
        let record = self.record();
        let spin = mix(record.nodes.retired.total() ^ record.participant.number.get() << 48);
        walk.next_stretch(self.slots(), if crate::sync::TINY { 0 } else { spin })
    }

    /// Starts fetching a key's home bucket.
    #[inline]
    pub(crate) fn prefetch_home(&self, hash: KeyHash) {
        self.store().index.prefetch_home(self.pin(), hash);
    }

    /// Starts fetching what comes after a key's home bucket: its likely node, or more buckets.
    #[inline]
    pub(crate) fn prefetch_entry(&self, hash: KeyHash) {
        let index = &self.store().index;
        let search = index.search(self.pin(), hash);
        match search.peek() {
            Some(slot) => index.prefetch(self.pin(), slot, Access::Read),
            None if search.goes_on() => search.prefetch_secondary(),
            None => {}
        }
    }

    /// What a rebuild hashes its live and pending nodes with.
    pub(super) fn hash_node(
        &'g self,
        rehash: impl Rehash<K>,
    ) -> impl Fn(NonNull<u8>, State) -> KeyHash {
        // SAFETY: the node was reached during this pin, and in either state its key may be read.
        move |node, state| rehash(unsafe { self.item(node.cast().as_ref(), state) }.key())
    }
}
