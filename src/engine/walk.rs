//! Visiting every entry. An entry keeps its slot when it is replaced, so going through the slots
//! in order meets each key that stays exactly once.

use std::hash::{BuildHasher, Hash};

use super::{Core, Op};
use crate::raw::{Entry, Slot};

/// A position among the slots, which needs no pin.
#[derive(Default)]
pub(crate) struct Cursor {
    next_group: usize,
    /// The number of the first slot of the current group.
    base: usize,
    /// One bit for each claimed slot of that group that is still to be visited.
    unvisited: u64,
}

impl<K, V, S> Core<K, V, S> {
    fn next_slot(&self, cursor: &mut Cursor) -> Option<Slot> {
        let geometry = self.store.geometry();
        while cursor.unvisited == 0 {
            let group = Some(cursor.next_group).filter(|&group| group < geometry.groups())?;
            let base = geometry.slots_in_group(group).start;
            let unvisited = self
                .store
                .slots_in_group(group)
                .map(|slot| 1 << (slot.number() - base))
                .sum();
            *cursor = Cursor {
                next_group: group + 1,
                base,
                unvisited,
            };
        }
        let offset = cursor.unvisited.trailing_zeros() as usize;
        cursor.unvisited &= cursor.unvisited - 1;
        Some(Slot::from_number(cursor.base + offset))
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    pub(crate) fn retain<const EVICTS: bool>(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        self.overtake_all_loads();
        let mut cursor = Cursor::default();
        while let Some(slot) = self.next_slot(&mut cursor) {
            // One pin for each entry lets the removed ones be recycled on the way.
            let guard = self.pin();
            let op = self.op::<EVICTS>(guard.scope());
            if let Some(entry) = op.entry_at(slot) {
                op.remove_condemned(entry, None, |key, value| !keep(key, value));
            }
            guard.scope().tidy();
        }
    }
}

impl<'g, K: Hash + Eq, V, S: BuildHasher, const EVICTS: bool> Op<'g, K, V, S, EVICTS> {
    pub(crate) fn entry_at(self, slot: Slot) -> Option<Entry<'g, K, V>> {
        self.unexpired(self.scope.entry_at(slot)?)
    }

    pub(crate) fn next_entry(self, cursor: &mut Cursor) -> Option<Entry<'g, K, V>> {
        std::iter::from_fn(|| self.core.next_slot(cursor)).find_map(|slot| self.entry_at(slot))
    }
}
