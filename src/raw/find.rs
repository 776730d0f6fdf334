//! Finding live entries: by key, in a slot, or one after another.

use std::ptr::NonNull;

use equivalent::Equivalent;

use super::entry::Entry;
use super::guard::Guard;
use super::index::{KeyHash, Pace, Search, Segment, Slot, Walk, mix};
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
        self.find_in(self.index().search(hash), key, |_| false, |_| ())
    }

    /// The same, after finishing any rebuild that a write to the entry would spoil.
    #[inline(always)]
    pub(crate) fn find_to_write<Q: Equivalent<K> + ?Sized>(
        &'g self,
        hash: KeyHash,
        key: &Q,
        rehash: impl Rehash<K>,
    ) -> Option<Entry<'g, K, V, L>> {
        let search = self.index().search(hash);
        let help = move |segment: &Segment| self.help(segment, rehash);
        self.find_in(search, key, |segment| !segment.is_open(), help)
    }

    /// The first slot that bears the tag settles nearly every search. All else is out of line.
    #[inline(always)]
    fn find_in<Q: Equivalent<K> + ?Sized>(
        &'g self,
        search: Search<'g>,
        key: &Q,
        must_help: impl FnOnce(&Segment) -> bool,
        help: impl FnOnce(&Segment),
    ) -> Option<Entry<'g, K, V, L>> {
        let (segment, hash) = (search.segment(), search.hash);
        let must_help = must_help(segment);
        match search.group.clone().next() {
            _ if must_help => {}
            Some(slot) => {
                if let Some(id) = slot.node()
                    && let node = self.index().read(id)
                    && node.state.is_live()
                    && let entry = self.entry(slot, node)
                    && key.equivalent(entry.key())
                {
                    return Some(entry);
                }
            }
            None if !search.goes_on() => return None,
            None => {}
        }
        let found = out_of_line(move || {
            if must_help {
                help(segment);
            }
            for slot in segment.search(hash) {
                if let Some(entry) = self.live_at(slot)
                    && key.equivalent(entry.key())
                {
                    return Some(entry);
                }
            }
            None
        })?;
        Some(Entry::new(
            self,
            (found.id, found.node),
            found.state,
            found.slot,
        ))
    }

    /// The live entries that bear the tag of `hash` and are on its path.
    pub(crate) fn entries_near(
        &'g self,
        hash: KeyHash,
    ) -> impl Iterator<Item = Entry<'g, K, V, L>> {
        (self.index().search(hash)).filter_map(|slot| self.live_at(slot))
    }

    /// The live entry in a slot.
    #[inline(always)]
    pub(crate) fn entry_at(&'g self, slot: Slot<'g>) -> Option<Entry<'g, K, V, L>> {
        self.index().confirm(slot.segment);
        self.live_at(slot)
    }

    #[inline(always)]
    pub(super) fn live_at(&'g self, slot: Slot<'g>) -> Option<Entry<'g, K, V, L>> {
        let index = self.index();
        let mut node = index.read(slot.node()?);
        if !node.state.is_live() {
            cold_path();
            node = Some(index.latest(node.id)).filter(|it| it.state.is_live())?;
        }
        Some(self.entry(slot, node))
    }

    /// The live entries among a walk's next slots, unless it has ended.
    #[inline(always)]
    pub(crate) fn next_entries<R: Rehash<K>>(
        &'g self,
        walk: &mut Walk,
        pace: Pace,
        rehash: R,
    ) -> Option<impl Iterator<Item = Entry<'g, K, V, L>> + use<'g, K, V, L, R>> {
        let (mut group, mut followed) = loop {
            match walk.next(self.index(), pace, self.hash_node(rehash)) {
                Some(step) => break step,
                None => self.next_stretch(walk)?,
            }
        };
        Some(std::iter::from_fn(
            #[inline(always)]
            move || {
                for slot in group.by_ref() {
                    if let Some(entry) = self.live_at(slot) {
                        return Some(entry);
                    }
                }
                followed.take().map(|(slot, node)| self.entry(slot, node))
            },
        ))
    }

    #[cold]
    #[inline(never)]
    fn next_stretch(&self, walk: &mut Walk) -> Option<()> {
        // Removing what a walk meets first must not leave the rest in a corner, so it starts
        // elsewhere after each removal. Until then a thread's walks have the same order.
        let record = self.record();
        let spin = mix(record.nodes.retired.total() ^ record.participant.number.get() << 48);
        walk.next_stretch(self.index(), if crate::sync::TINY { 0 } else { spin })
    }

    /// Whether the length is zero. Among many writers, finding an entry is quicker than counting.
    pub(crate) fn is_empty(&self, withheld: impl Fn() -> usize) -> bool {
        let has_entry = || (self.index().segment(0).slots()).any(|it| self.live_at(it).is_some());
        !(self.permits().has_many_accounts() && has_entry()) && self.permits().len(withheld) == 0
    }

    /// What a rebuild hashes its live and pending nodes with.
    pub(super) fn hash_node(
        &'g self,
        rehash: impl Rehash<K>,
    ) -> impl Fn(NonNull<u8>, State) -> KeyHash + Copy {
        // SAFETY: the node was reached during this pin, and in either state its key may be read.
        move |node, state| rehash(unsafe { self.item(node.cast().as_ref(), state) }.key())
    }
}
