//! Checks the structure of an index at rest. Only the build in `checks/` has it.

use std::ptr;

use super::bucket::{LANES, SPILL_CLASSES, STUCK};
use super::min_tree::UNBOUNDED;
use super::{HashNode, PinnedIndex, Segment, Slot, Tier};

impl<'g> PinnedIndex<'g> {
    pub(in crate::raw) fn outline(self) -> (usize, usize) {
        (self.segments().count(), self.directory().len())
    }

    /// Panics if an invariant is broken. `hash` is `None` if the hasher is inconsistent.
    pub(in crate::raw) fn audit(self, hash: Option<HashNode<'_>>) {
        let directory = self.directory();
        assert_eq!(self.segments().count(), self.segments.get(), "segments");
        for segment in self.segments() {
            assert!(segment.is_open(), "a segment was left frozen");
            assert!(
                segment.depth <= directory.len().ilog2(),
                "the directory is too shallow"
            );
            let mut entries = directory.entries_for(segment);
            assert!(entries.all(|entry| ptr::eq(directory.segment(entry), segment)));
            self.audit_slots(segment);
            hash.into_iter()
                .for_each(|hash| self.audit_places(segment, hash));
            segment.slots().for_each(|slot| self.audit_bounds(slot));
        }
    }

    /// A slot is tagged exactly if it is filled, and then with a live node that is announced.
    fn audit_slots(self, segment: &Segment) {
        let slots = (0..segment.buckets() as usize * LANES).map(|number| segment.slot_at(number));
        let filled = slots.filter(|slot| slot.node().is_some()).map(Slot::number);
        assert!(
            filled.eq(segment.slots().map(Slot::number)),
            "tagged and filled slots"
        );
        for id in segment.slots().filter_map(Slot::node) {
            let state = self.read(id).state;
            assert!(state.is_live(), "a slot holds a node in {state:x?}");
            assert!(!state.is_unheard(), "node {id} still waits for on_add");
        }
        let in_tier = |tier| segment.slots().filter(|slot| slot.tier() == tier).count();
        assert_eq!(
            segment.spilled(),
            [Tier::Secondary, Tier::Overflow].map(in_tier)
        );
    }

    /// Each key is in one of its places, under its tag, and counted in the buckets that it passed.
    fn audit_places(self, segment: &Segment, hash: HashNode<'_>) {
        let mut spills = vec![[0; SPILL_CLASSES as usize]; segment.buckets() as usize];
        for slot in segment.slots() {
            let node = self.node_in(slot).expect("it is filled");
            let hash = hash(node.address, node.state);
            assert!(
                segment.range().contains(&hash.bits()),
                "a key is in the wrong segment"
            );
            let is_found = segment.search(hash).any(|it| it.number() == slot.number());
            assert!(is_found, "a search would miss a key");
            for passed in (segment.geometry.path(hash)).take_while(|&it| it != slot.bucket_number())
            {
                spills[passed as usize][hash.spill_class() as usize] += 1;
            }
        }
        // A removal that meets a rebuild, or an add that loses to a spilled twin, may stay counted.
        let is_exact = segment.stale_spills.get() == 0;
        for (bucket, by_class) in (0..segment.buckets())
            .map(|it| segment.bucket(it))
            .zip(spills)
        {
            for (class, expected) in (0..).zip(by_class) {
                let counted = bucket.header().spills(class);
                let is_right =
                    counted == expected || counted == STUCK || (!is_exact && counted > expected);
                assert!(is_right, "a bucket counts {counted} spills, not {expected}");
            }
        }
    }

    /// No bound hides the entry.
    fn audit_bounds(self, slot: Slot<'_>) {
        let (segment, bucket) = (slot.segment, slot.bucket_number() as usize);
        let directory = self.directory();
        for &order in self.orders {
            let value = self.value_at(slot, order);
            let leads_to = |tree: super::min_tree::MinTree<'_>, leaf| {
                value == UNBOUNDED || tree.next_at_most(self.pin, value, leaf) == Some(leaf)
            };
            let mut entries = directory.entries_for(segment);
            assert!(
                leads_to(segment.floors(order), bucket),
                "{order:?} in a segment"
            );
            assert!(
                entries.all(|entry| leads_to(directory.floors(order), entry)),
                "{order:?}"
            );
        }
    }
}
