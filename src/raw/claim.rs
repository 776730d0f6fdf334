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
use super::state::Moment;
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

/// An adder's published node, which is still to be decided.
struct Bid<'g, K, V> {
    mine: Entry<'g, K, V>,
    hash: KeyHash,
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

    #[cold]
    #[inline(never)]
    fn abandon(self, slot: Slot, hash: KeyHash) {
        self.release_slot(slot, Some(hash));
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
        let index = &self.scope.store.index;
        index.word(self.slot).publish(mine.id);

        let uncontested = veto.is_none() && index.is_alone(self.hash, self.slot);
        let panic = if uncontested && mine.commit() {
            FirstPanic::default()
        } else {
            std::hint::cold_path();
            let hash = self.hash;
            match (Bid { mine, hash }).settle(veto) {
                Ok(panic) => panic,
                Err(id) => {
                    // SAFETY: `settle` has just drafted it with the key of an aborted node.
                    return Publication::Lost(unsafe { Draft::resume_inherited(self.scope, id) });
                }
            }
        };
        self.permit.spend();
        Publication::Won(
            Entry {
                state: live,
                ..mine
            },
            panic,
        )
    }
}

impl<'g, K: Eq, V> Bid<'g, K, V> {
    /// Sees the node committed, or else aborted and moved to the draft that the error names.
    #[inline(never)]
    fn settle(self, veto: Option<Veto<'_>>) -> Result<FirstPanic, NodeId> {
        let mut panic = FirstPanic::default();
        if panic.catch(|| !veto.is_some_and(|veto| veto()) && self.decide()) != Some(true) {
            // Whoever decides first is final, and a rival may have committed it.
            self.mine.abort();
            if self.mine.node.state.load().is_aborted() {
                return Err(self.withdraw(panic).suspend());
            }
        }
        Ok(panic)
    }

    /// Tries to commit the node, first finishing any earlier twin's add. `true` if this thread did.
    #[inline(always)]
    fn decide(&self) -> bool {
        let mut candidate = self.mine;
        loop {
            match self.obstacle(candidate, self.mine.key()) {
                None => return candidate.commit() && candidate.id == self.mine.id,
                Some(twin) if twin.state.is_pending() => candidate = twin,
                Some(_live) => return false,
            }
        }
    }

    /// Aborts the twins that `candidate` outranks, and returns one that it does not.
    #[inline(always)]
    fn obstacle(&self, candidate: Entry<'g, K, V>, key: &K) -> Option<Entry<'g, K, V>> {
        let index = &self.mine.scope.store.index;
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
        let occupant = self.mine.scope.occupant(slot)?;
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

    /// Takes the aborted node out of its slot, and moves its contents to a new one.
    #[cold]
    fn withdraw(self, mut panic: FirstPanic) -> Draft<'g, K, V> {
        let aborted = self.mine;
        aborted.scope.store.index.word(aborted.slot).empty();
        // SAFETY: this thread published the node and saw it aborted, and retires it just below.
        let draft = panic.catch(|| unsafe { aborted.redraft() });
        // SAFETY: only its adder retires an aborted node, and the slot no longer holds it.
        unsafe { aborted.scope.retire(aborted.id) };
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
            self.scope.abandon(slot, self.hash);
        }
    }
}
