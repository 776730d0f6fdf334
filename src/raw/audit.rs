//! Checks the structure of a store. Only the build in `checks/` has it.

use std::collections::HashMap;

use super::bucket::{LANES, SPILL_CLASSES, STUCK};
use super::geometry::{KeyHash, Slot, Tier};
use super::node::NodeId;
use super::stack::Link;
use super::store::Store;
use crate::sync::stepped::unhooked;

struct Resident {
    slot: Slot,
    id: NodeId,
}

impl<K, V> Store<K, V> {
    /// What `retire` requires. Breaking it frees a node under a reader only on the rarest schedules.
    pub(super) fn audit_retirement(&self, id: NodeId) {
        unhooked(|| {
            assert!(
                self.pool.node(id).state.load().is_dead(),
                "node {id} is retired alive"
            );
            let linked = self.slots().find(|&slot| self.index.node(slot) == Some(id));
            assert_eq!(linked, None, "node {id} is retired while in a slot");
        });
    }
}

impl<K: Eq, V> Store<K, V> {
    /// Panics if an invariant is broken, and otherwise gives the entries' slots. `hash` is `None`
    /// if the hasher is inconsistent.
    pub(crate) fn audit(&mut self, hash: Option<impl Fn(&K) -> KeyHash>) -> Vec<Slot> {
        let residents = self.audit_slots();
        if let Some(hash) = hash {
            self.audit_places(&residents, hash);
        }
        self.audit_nodes(&residents);
        residents.iter().map(|resident| resident.slot).collect()
    }

    /// # Safety
    ///
    /// The node is live, and no other thread uses the store while the result is in use.
    unsafe fn key_of(&self, id: NodeId) -> &K {
        let node = self.pool.node(id);
        // SAFETY: as the caller promises.
        unsafe { self.pool.key_holder(node, node.state.load()).key() }
    }

    /// A slot is tagged exactly if it is filled, and then with a live node that is announced.
    fn audit_slots(&self) -> Vec<Resident> {
        let geometry = self.geometry();
        let resident = |slot: Slot| {
            let id = self.index.node(slot)?;
            let state = self.pool.node(id).state.load();
            assert!(state.is_live(), "{slot:?} holds a node in {state:x?}");
            assert!(!state.is_unheard(), "{slot:?} still waits for on_add");
            Some(Resident { slot, id })
        };
        let slots = (0..geometry.slots()).map(Slot::from_number);
        let residents: Vec<_> = slots.filter_map(resident).collect();
        let filled: Vec<_> = residents.iter().map(|resident| resident.slot).collect();
        let tagged: Vec<_> = self.slots().collect();
        assert_eq!(tagged, filled, "tagged slots and filled slots");
        for tier in [Tier::Primary, Tier::Secondary, Tier::Overflow] {
            let entries = filled.iter().filter(|&&slot| geometry.tier(slot) == tier);
            assert_eq!(self.entries_in(tier), entries.count(), "{tier:?} tally");
        }
        residents
    }

    /// Each key is in one of its places, under its tag, once, and counted in the buckets it passed.
    fn audit_places(&self, residents: &[Resident], hash: impl Fn(&K) -> KeyHash) {
        let geometry = self.geometry();
        let mut spills = vec![[0; SPILL_CLASSES as usize]; geometry.slots() / LANES];
        let mut keys_by_hash = HashMap::<u64, Vec<&K>>::new();
        for &Resident { slot, id } in residents {
            // SAFETY: `audit` has the store to itself, and has seen the node live.
            let key = unsafe { self.key_of(id) };
            let hash = hash(key);
            let namesakes = keys_by_hash.entry(hash.bits()).or_default();
            assert!(!namesakes.contains(&key), "{slot:?} holds a twin");
            namesakes.push(key);

            let mut tagged = self.index.bucket(slot.bucket()).header().tagged(hash.tag());
            assert!(
                tagged.any(|lane| lane == slot.lane()),
                "{slot:?}: wrong tag"
            );
            let is_place = geometry.places(hash).any(|bucket| bucket == slot.bucket());
            assert!(is_place, "{slot:?} is not one of its key's places");
            for passed in geometry.places(hash).take(geometry.tier(slot) as usize) {
                spills[passed as usize][hash.spill_class() as usize] += 1;
            }
        }
        for (bucket, by_class) in (0..).zip(spills) {
            let header = self.index.bucket(bucket).header();
            for (class, expected) in (0..).zip(by_class) {
                let counted = header.spills(class);
                assert!(
                    counted == expected || counted == STUCK,
                    "bucket {bucket} counts {counted} spills of class {class}, not {expected}"
                );
            }
        }
    }

    /// No node has two uses, and unless some await reclamation, each has one.
    fn audit_nodes(&mut self, residents: &[Resident]) {
        let mut uses = vec![None; self.pool.size()];
        let mut note = |id: NodeId, purpose: &'static str| {
            let other = uses[id.get() as usize - 1].replace(purpose);
            assert_eq!(other, None, "node {id} is also {purpose}");
        };
        for &Resident { id, .. } in residents {
            note(id, "an entry");
            let node = self.pool.node(id);
            if node.state.load().is_linked() {
                // SAFETY: the node is linked, and live.
                let holder = unsafe { node.link() };
                let state = self.pool.node(holder).state.load();
                let holds = state.key_passed() && !state.is_linked();
                assert!(holds, "node {id} is linked to one in {state:x?}");
                note(holder, "a key's holder");
            }
        }
        let free = self.free_nodes();
        free.iter().for_each(|&id| note(id, "free"));

        let counts = self.node_counts();
        assert_eq!(counts.free, free.len(), "the tally of free nodes");
        let unseen = uses.iter().filter(|purpose| purpose.is_none()).count();
        let awaiting = self.awaiting_reclamation();
        // A retired node may keep its key's holder with it, or itself be a holder in use.
        assert!(
            unseen <= 2 * awaiting,
            "{unseen} nodes are lost, with {awaiting} awaiting reclamation"
        );
    }

    /// The nodes on every free list and on the spare stack, which are left as they were.
    fn free_nodes(&mut self) -> Vec<NodeId> {
        let mut free = Vec::new();
        for local in self.locals.iter() {
            // SAFETY: `&mut self` shows that no pin can be used meanwhile.
            let list = &unsafe { local.private_at_rest() }.free;
            let listed: Vec<_> = std::iter::from_fn(|| list.pop()).collect();
            for &id in listed.iter().rev() {
                list.push(id, |_| unreachable!("the list held these"));
            }
            free.extend(listed);
        }
        let spare: Vec<_> = std::iter::from_fn(|| self.pool.spare.pop_exclusive()).collect();
        for batch in spare.into_iter().rev() {
            free.extend(batch.iter());
            self.pool.spare.push(Link::new(batch));
        }
        free
    }
}
