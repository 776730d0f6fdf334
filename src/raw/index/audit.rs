//! Checks the structure of an index at rest. Only the build in `checks/` has it.

use std::ptr;

use super::bucket::{LANES, SPILL_CLASSES, STUCK};
use super::min_tree::UNBOUNDED;
use super::{HashNode, Index, Place, Segment, Tier};
use crate::raw::epoch::Pin;

impl Index {
    pub(in crate::raw) fn outline(&self, pin: Pin<'_>) -> (usize, usize) {
        (self.segments(pin).count(), self.directory(pin).len())
    }

    /// Panics if an invariant is broken. `hash` is `None` if the hasher is inconsistent.
    pub(in crate::raw) fn audit(&self, pin: Pin<'_>, hash: Option<HashNode<'_>>) {
        let directory = self.directory(pin);
        assert_eq!(self.segments(pin).count(), self.segments.get(), "segments");
        for segment in self.segments(pin) {
            assert!(segment.is_open(), "a segment was left frozen");
            assert!(
                segment.depth <= directory.len().ilog2(),
                "the directory is too shallow"
            );
            let mut entries = directory.entries_for(segment);
            assert!(entries.all(|entry| ptr::eq(directory.segment(entry), segment)));
            self.audit_slots(pin, segment);
            hash.into_iter()
                .for_each(|hash| self.audit_places(pin, segment, hash));
            segment
                .places()
                .for_each(|place| self.audit_bounds(pin, place));
        }
    }

    /// A slot is tagged exactly if it is filled, and then with a live node that is announced.
    fn audit_slots(&self, pin: Pin<'_>, segment: &Segment) {
        let slots = (0..segment.buckets.len() * LANES).map(|number| segment.place_at(number));
        let filled = slots
            .filter(|place| place.node().is_some())
            .map(Place::number);
        assert!(
            filled.eq(segment.places().map(Place::number)),
            "tagged and filled slots"
        );
        for id in segment.places().filter_map(Place::node) {
            let state = self.read(pin, id).state;
            assert!(state.is_live(), "a slot holds a node in {state:x?}");
            assert!(!state.is_unheard(), "node {id} still waits for on_add");
        }
        let in_tier = |tier| {
            segment
                .places()
                .filter(|place| place.tier() == tier)
                .count()
        };
        assert_eq!(
            segment.spilled(),
            [Tier::Secondary, Tier::Overflow].map(in_tier)
        );
    }

    /// Each key is in one of its places, under its tag, and counted in the buckets that it passed.
    fn audit_places(&self, pin: Pin<'_>, segment: &Segment, hash: HashNode<'_>) {
        let mut spills = vec![[0; SPILL_CLASSES as usize]; segment.buckets.len()];
        for place in segment.places() {
            let hash = hash(self.occupant(pin, place).expect("it is filled"));
            assert!(
                segment.range().contains(&hash.bits()),
                "a key is in the wrong segment"
            );
            let is_found = segment.search(hash, |it| (it.number() == place.number()).then_some(()));
            assert!(is_found.is_some(), "a search would miss a key");
            for passed in segment.geometry.places(hash).take(place.tier() as usize) {
                spills[passed as usize][hash.spill_class() as usize] += 1;
            }
        }
        // A removal that meets a rebuild, or an add that loses to a spilled twin, may stay counted.
        let is_exact = segment.stale_spills.get() == 0;
        for (bucket, by_class) in segment.buckets.iter().zip(spills) {
            for (class, expected) in (0..).zip(by_class) {
                let counted = bucket.header().spills(class);
                let is_right =
                    counted == expected || counted == STUCK || (!is_exact && counted > expected);
                assert!(is_right, "a bucket counts {counted} spills, not {expected}");
            }
        }
    }

    /// No bound hides the entry.
    fn audit_bounds(&self, pin: Pin<'_>, place: Place<'_>) {
        let (segment, bucket) = (place.segment, place.bucket_number());
        let directory = self.directory(pin);
        for &order in self.orders() {
            let value = self.value_at(pin, place, order);
            let leads_to = |tree: &super::min_tree::MinTree, leaf| {
                value == UNBOUNDED || tree.next_at_most(pin, value, leaf) == Some(leaf)
            };
            let mut entries = directory.entries_for(segment);
            assert!(
                leads_to(&segment.bounds[order as usize], bucket),
                "{order:?} in a segment"
            );
            assert!(
                entries.all(|entry| leads_to(&directory.bounds[order as usize], entry)),
                "{order:?}"
            );
        }
    }
}
