//! Adding a key so that, of racing adds, exactly one wins and none waits.
//!
//! An adder claims a slot, publishes a pending node there, and searches the key's places again.
//! Of two adders at least one sees the other. A live twin wins. Between pending twins the earlier
//! slot wins: a thread aborts a later twin and finishes the add of an earlier one, and an aborted
//! adder retries in the same slot, so the earliest cannot be aborted for ever. The idea is from
//! Purcell and Harris, "Non-blocking hashtables with open addressing" (2005).

use super::draft::Draft;
use super::entry::Entry;
use super::geometry::{KeyHash, Slot};
use super::guard::{Permit, Scope};
use super::node::NodeId;
use super::state::{Moment, State};
use crate::unwind::FirstPanic;

/// Asked after a node is published and before it is committed; `true` abandons the add.
///
/// Such a node is *tentative*: it yields to every twin, and rivals abort it and never commit it.
/// A thread that makes the veto
/// true and then calls [`Scope::abort_tentative`] knows that the add has happened or never will.
type Veto<'a> = &'a dyn Fn() -> bool;

/// A permit and an empty slot. Both are given back on drop, unless an entry has taken them.
pub(crate) struct Claim<'g, K, V> {
    scope: Scope<'g, K, V>,
    slot: Slot,
    hash: KeyHash,
    permit: Permit<'g>,
}

#[must_use]
pub(crate) enum Publication<'g, K, V> {
    /// The entry became live. If `Eq` panicked while a rival committed it, the caller completes
    /// the add and then resumes the panic.
    Won(Entry<'g, K, V>, FirstPanic),
    /// A twin or the veto was in the way. The claim can be used again.
    Lost(Draft<'g, K, V>),
}

impl<'g, K, V> Scope<'g, K, V> {
    /// Gives the permit back if all of the key's places are taken.
    #[inline(always)]
    pub(crate) fn claim(
        self,
        hash: KeyHash,
        permit: Permit<'g>,
    ) -> Result<Claim<'g, K, V>, Permit<'g>> {
        assert!(permit.count() == 1);
        let Some(slot) = self.store.index.claim(hash) else {
            return Err(permit);
        };
        self.pin.local().slots_out[self.store.geometry().tier(slot) as usize].add(1);
        Ok(Claim {
            scope: self,
            slot,
            hash,
            permit,
        })
    }

    /// Aborts every tentative add that might be of a key with this hash.
    pub(crate) fn abort_tentative(self, hash: KeyHash) {
        self.store.index.search(hash, |slot| {
            self.occupant(slot)
                .filter(|node| node.state.is_tentative())?
                .abort();
            None::<()>
        });
    }
}

impl<'g, K, V> Claim<'g, K, V> {
    /// The slot, until an entry has taken it.
    #[inline]
    pub(crate) fn vacant_slot(&self) -> Option<Slot> {
        (self.permit.count() > 0).then_some(self.slot)
    }
}

impl<'g, K: Eq, V> Claim<'g, K, V> {
    #[inline(always)]
    pub(crate) fn publish(
        &mut self,
        draft: Draft<'g, K, V>,
        deadline: Moment,
        unheard: bool,
        veto: Option<Veto<'_>>,
    ) -> Publication<'g, K, V> {
        self.scope.assert_same(draft.scope());
        assert!(self.vacant_slot().is_some() && !draft.borrows_key_of(None));
        let live = draft.live_state(deadline, unheard);
        let mine = draft.into_entry(self.slot, live.pending(veto.is_some()));
        mine.node.state.prepare(mine.state);
        self.scope
            .store
            .index
            .bucket(self.slot.bucket())
            .publish(self.slot.lane(), mine.id);

        let mut panic = FirstPanic::default();
        let uncontested = veto.is_none() && self.scope.store.index.is_alone(self.hash, self.slot);
        if !(uncontested && mine.commit())
            && let Some(id) = self.settle(mine.id, mine.state, veto, &mut panic)
        {
            // SAFETY: `settle` has just drafted it with the key of an aborted node.
            return Publication::Lost(unsafe { Draft::resume_inherited(self.scope, id) });
        }
        self.permit.spend();
        Publication::Won(
            Entry {
                state: live,
                ..mine
            },
            panic,
        )
    }

    /// Sees the pending node `id` committed, or else aborted and moved to the draft that it names.
    #[inline(never)]
    fn settle(
        &self,
        id: NodeId,
        state: State,
        veto: Option<Veto<'_>>,
        panic: &mut FirstPanic,
    ) -> Option<NodeId> {
        let node = self.scope.store.pool.node(id);
        let mine = Entry {
            scope: self.scope,
            node,
            id,
            slot: self.slot,
            state,
        };
        if panic.catch(|| !veto.is_some_and(|veto| veto()) && self.decide(mine)) == Some(true) {
            return None;
        }
        // Whoever decides first is final, and a rival may have committed it.
        mine.abort();
        node.state
            .load()
            .is_aborted()
            .then(|| self.withdraw(mine, std::mem::take(panic)).suspend())
    }

    /// Tries to commit `mine`, first finishing any earlier twin's add. `true` if this thread did.
    #[inline(always)]
    fn decide(&self, mine: Entry<'g, K, V>) -> bool {
        let mut candidate = mine;
        loop {
            match self.obstacle(candidate, mine.key()) {
                None => return candidate.commit() && candidate.id == mine.id,
                Some(twin) if twin.state.is_pending() => candidate = twin,
                Some(_live) => return false,
            }
        }
    }

    /// Aborts the twins that `candidate` outranks, and returns one that it does not.
    #[inline(always)]
    fn obstacle(&self, candidate: Entry<'g, K, V>, key: &K) -> Option<Entry<'g, K, V>> {
        let index = &self.scope.store.index;
        index.search(self.hash, |slot| {
            if slot == candidate.slot {
                None
            } else {
                self.contest(candidate, key, slot)
            }
        })
    }

    #[cold]
    fn contest(&self, candidate: Entry<'g, K, V>, key: &K, slot: Slot) -> Option<Entry<'g, K, V>> {
        let occupant = self.scope.occupant(slot)?;
        let rival = if occupant.state.is_dead() {
            occupant.latest()?
        } else {
            occupant
        };
        if key != rival.key() {
            return None;
        }
        let outranked = slot < candidate.slot || candidate.state.is_tentative();
        if rival.state.is_live() || (rival.state.is_pending() && outranked) {
            return Some(rival);
        }
        // If the abort fails, the rival was decided meanwhile, and matters only if it is live.
        rival.abort();
        rival.reload()
    }

    /// Takes an aborted node out of the slot, and moves its contents to a new one.
    #[cold]
    fn withdraw(&self, aborted: Entry<'g, K, V>, mut panic: FirstPanic) -> Draft<'g, K, V> {
        self.scope
            .store
            .index
            .bucket(self.slot.bucket())
            .empty(self.slot.lane());
        // SAFETY: this thread published the node and saw it aborted, and retires it just below.
        let draft = panic.catch(|| unsafe { aborted.redraft() });
        // SAFETY: only its adder retires an aborted node, and the slot no longer holds it.
        unsafe { self.scope.retire(aborted.id) };
        panic.resume();
        draft.and_then(Result::ok).expect("tierhash: out of memory")
    }
}

/// For a node that was seen pending or tentative. Neither does anything once it is decided.
impl<K, V> Entry<'_, K, V> {
    #[inline]
    fn commit(self) -> bool {
        self.node.state.change(self.state, self.state.committed())
    }

    fn abort(self) {
        let _ = self.node.state.change(self.state, self.state.aborted());
    }
}

impl<K, V> Drop for Claim<'_, K, V> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(slot) = self.vacant_slot() {
            self.scope.release_slot(slot, Some(self.hash));
        }
    }
}
