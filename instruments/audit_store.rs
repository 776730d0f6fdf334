//! Checks the structure of a store. Only the build in `checks/` has it.

use std::collections::HashMap;

use super::entry::Entry;
use super::find::Rehash;
use super::guard::Guard;
use super::index::Segment;
use super::pool::NodeId;
use super::store::Store;
use super::thread::Local;
use crate::sync::stepped::unhooked;

impl<K, V, L: Local> Store<K, V, L> {
    /// How many segments there are, and how many entries the directory has.
    pub(crate) fn outline(&self) -> (usize, usize) {
        let Some(guard) = self.pin_if_used() else {
            return (1, 1);
        };
        let outline = guard.index().outline();
        guard.into_record();
        outline
    }
}

impl<K, V, L: Local> Guard<K, V, L> {
    /// What `retire` requires. Breaking it frees a node under a reader only on the rarest schedules.
    pub(super) fn audit_retirement(&self, id: NodeId) {
        unhooked(|| {
            let state = self.index().read(id).state;
            let is_dead = !state.is_live() && !state.is_undecided();
            assert!(is_dead, "node {id} is retired alive");
            // A large table's check would take longer than all else.
            let is_small = |segment: &&Segment| segment.buckets() <= 32;
            let next = |last: &&Segment| Some(self.index().segment(last.next_position()?));
            let segments = std::iter::successors(Some(self.index().segment(0)), next);
            for segment in segments.take(8).take_while(is_small) {
                let is_linked = segment.slots().any(|slot| slot.node() == Some(id));
                assert!(!is_linked, "node {id} is retired while in a slot");
            }
        });
    }
}

impl<'g, K: Eq, V, L: Local> Guard<K, V, L> {
    /// Panics if an invariant is broken, and otherwise gives the entries. No other thread may be
    /// using the store. `rehash` is `None` if the hasher is inconsistent.
    pub(crate) fn audit(&'g self, rehash: Option<impl Rehash<K>>) -> Vec<Entry<'g, K, V, L>> {
        match rehash {
            Some(rehash) => self.index().audit(Some(&self.hash_node(rehash))),
            None => self.index().audit(None),
        }
        let slots = self.index().segments().flat_map(|segment| segment.slots());
        let entries = Vec::from_iter(slots.filter_map(|slot| self.live_at(slot)));
        if let Some(rehash) = rehash {
            let mut keys_by_hash = HashMap::<_, Vec<&K>>::new();
            for entry in &entries {
                let namesakes = keys_by_hash.entry(rehash(entry.key())).or_default();
                assert!(!namesakes.contains(&entry.key()), "a key is stored twice");
                namesakes.push(entry.key());
            }
        }
        self.audit_nodes(&entries);
        entries
    }

    /// No node has two uses, and unless some await reclamation, each has one.
    fn audit_nodes(&self, entries: &[Entry<'_, K, V, L>]) {
        let index = self.index();
        let mut uses = HashMap::new();
        let mut note = |id: NodeId, purpose: &'static str| {
            assert_eq!(
                uses.insert(id, purpose),
                None,
                "node {id} is also {purpose}"
            );
        };
        for entry in entries {
            note(entry.id, "an entry");
            if entry.state.is_linked() {
                let holder = entry.key_holder();
                let state = index.read(holder).state;
                let holds = state.key_passed() && !state.is_linked();
                assert!(holds, "node {} is linked to one in {state:x?}", entry.id);
                note(holder, "a key's holder");
            }
        }
        let records = &self.store().threads.records(self.pin()).0;
        let free = index
            .pool
            .free_nodes(records.iter().map(|record| &record.nodes));
        free.iter().for_each(|&id| note(id, "free"));
        let census = self.census();
        assert_eq!(census.nodes_free, free.len(), "the count of free nodes");
        // A retired node may keep its key's holder with it, or itself be a holder in use.
        let (unseen, retired) = (self.pool().len() - uses.len(), census.nodes_retired);
        assert!(
            unseen <= 2 * retired,
            "{unseen} nodes are lost, with {retired} retired"
        );
    }
}
