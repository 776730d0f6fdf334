//! Finding room for a new key: free room first, then an expired entry's, then a victim's.

use std::hash::{BuildHasher, Hash};

use super::Op;
use crate::error::FullReason;
use crate::raw::{Claim, KeyHash, Permit};

/// Why a write did not get room.
#[derive(Clone, Copy)]
pub(super) enum NoRoom {
    /// Another write of the key has got in first, so the need is different now.
    KeyChanged,
    /// A table is full.
    Refused(FullReason),
    /// It is more than a whole cache may hold.
    NeverFits,
    /// Writes in flight hold all of a cache's room, so there is nothing to evict.
    CrowdedOut,
}

/// The key that room is wanted for. Its own entry is never the victim: a write that evicted it
/// would lose an update, or win an add that another has won.
pub(super) type Writer<'a, K> = Option<(KeyHash, &'a K)>;

/// A claim that the eviction policy has been told of.
pub(super) struct Berth<'g, K, V, S, const EVICTS: bool> {
    op: Op<'g, K, V, S, EVICTS>,
    pub(super) claim: Claim<'g, K, V>,
}

impl<K, V, S, const EVICTS: bool> Drop for Berth<'_, K, V, S, EVICTS> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(slot) = self.claim.vacant_slot() {
            self.op.vacate(slot);
        }
    }
}

impl<'g, K: Hash + Eq, V, S: BuildHasher, const EVICTS: bool> Op<'g, K, V, S, EVICTS> {
    #[inline]
    pub(super) fn berth(
        self,
        hash: KeyHash,
        key: &K,
    ) -> Result<Berth<'g, K, V, S, EVICTS>, NoRoom> {
        let permit = match self.scope.own_permit() {
            Some(permit) => permit,
            None => self.find_permit(1, Some((hash, key)))?,
        };
        let claim = match self.scope.claim(hash, permit) {
            Ok(claim) => claim,
            Err(permit) => self.claim_among_collisions(hash, key, permit)?,
        };
        Ok(self.admit(hash, claim))
    }

    #[inline(always)]
    pub(super) fn admit(self, hash: KeyHash, claim: Claim<'g, K, V>) -> Berth<'g, K, V, S, EVICTS> {
        if let (Some(evictor), Some(slot)) = (self.evictor(), claim.vacant_slot()) {
            evictor
                .policy
                .admit(slot.number(), hash.bits(), &self.lane().policy);
        }
        Berth { op: self, claim }
    }

    /// Between one and `wanted` permits. It gives up only if the table was full, with nothing
    /// expired, at an instant when the writer's key was absent.
    #[inline(never)]
    pub(super) fn find_permit(
        self,
        wanted: usize,
        writer: Writer<'_, K>,
    ) -> Result<Permit<'g>, NoRoom> {
        loop {
            let proof = match self.scope.permits(wanted) {
                Ok(permit) => return Ok(permit),
                Err(proof) => proof,
            };
            // If the search found nothing, another thread may have got there first.
            if self.remove_some_expired() || !self.scope.is_still(proof) {
                continue;
            }
            if let Some(permit) = self.evict_for_permit(writer) {
                return Ok(permit);
            }
            if writer.is_some_and(|(hash, key)| self.find(hash, key).is_some()) {
                return Err(NoRoom::KeyChanged);
            }
            if self.scope.is_still(proof) {
                return Err(match self.evictor() {
                    None => NoRoom::Refused(FullReason::AtCapacity),
                    Some(evictor) if evictor.limit() == 0 => NoRoom::NeverFits,
                    Some(_) => NoRoom::CrowdedOut,
                });
            }
        }
    }

    /// Every place that the key may use was taken.
    #[cold]
    fn claim_among_collisions(
        self,
        hash: KeyHash,
        key: &K,
        mut permit: Permit<'g>,
    ) -> Result<Claim<'g, K, V>, NoRoom> {
        let neighbours = || self.core.store.slots_in_places(hash);
        loop {
            for entry in neighbours().filter_map(|slot| self.scope.entry_at(slot)) {
                self.unexpired(entry);
            }
            permit = match self.scope.claim(hash, permit) {
                Ok(claim) => return Ok(claim),
                Err(permit) => permit,
            };
            if self.find(hash, key).is_some() {
                return Err(NoRoom::KeyChanged);
            }
            if self.evictor().is_none() {
                return Err(NoRoom::Refused(FullReason::Collisions));
            }
            if !self.evict_among(neighbours(), key) {
                return Err(NoRoom::CrowdedOut);
            }
        }
    }
}
