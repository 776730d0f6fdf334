//! Growing, shrinking, splitting, merging and reseeding segments, which are all one thing: freeze,
//! copy in private, and publish.
//!
//! A writer that meets a frozen segment makes a copy of its own rather than wait, and one copy wins.
//! Nothing half copied is ever shared, so a `Hash` that panics, stalls, calls back or changes its
//! answer can cost only the copy.

use std::ptr::NonNull;

use super::copy::Plan;
use super::geometry::{KeyHash, Size};
use super::handover::{Move, Standing};
use super::segment::Segment;
use super::status::Status;
use super::{Index, LANES, PinnedIndex};
use crate::raw::epoch::Pin;
use crate::raw::memory::{AllocError, try_filled, try_vec};
use crate::raw::pool::State;
use crate::sync::TINY;

/// Keys for each home bucket: in a full table, after growth, and where a segment shrinks.
const FULL_LOAD: f64 = 0.8 * LANES as f64;
const GROWN_LOAD: f64 = 0.54 * LANES as f64;
const SPARSE_LOAD: f64 = 0.19 * LANES as f64;
/// A segment that would have more home buckets is split. That bounds a rebuild to about 3,800 keys.
const MOST_HOMES: u32 = if TINY { 3 } else { 320 };
/// Neighbours merge if they have no more keys than this between them.
const MERGED_KEYS: usize = if TINY { 1 } else { 1_024 };
/// Where the directory would have more entries than this for each segment, the keys are in one
/// corner of the hashes, and a segment grows in place of a split.
const MOST_ENTRIES_PER_SEGMENT: usize = if TINY { 4 } else { 64 };
/// A `Hash` that writes to the table could otherwise start rebuilds within rebuilds without end.
const DEEPEST_NESTING: u64 = 2;

/// Hashes the key of the node at an address, which was live or pending during the pin.
pub(in crate::raw) type HashNode<'a> = &'a dyn Fn(NonNull<u8>, State) -> KeyHash;

/// How much room a rebuilt segment gets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fit {
    /// To grow by most of its size again.
    Roomy,
    /// As little as its keys need, whatever was reserved.
    Tight,
}

/// Opens a frozen segment again when dropped, unless it has been replaced.
struct Thaw<'g>(&'g Segment, Pin<'g>);

impl Drop for Thaw<'_> {
    fn drop(&mut self) {
        while let seen @ Status::Frozen(version) = self.0.status.load() {
            if self.0.status.change(seen, Status::Open(version + 1)) {
                return self.1.participant.thaws.add(1);
            }
        }
    }
}

impl Index {
    /// How many home buckets a segment of this depth should have.
    fn homes_for(&self, keys: usize, depth: u32, reserved: u64, fit: Fit) -> u32 {
        let keys = keys as f64;
        // Its share of a full table, which it need not outgrow. Within reach, it goes straight there.
        let share = (self.capacity as f64 / (1_u64 << depth) as f64).max(keys);
        let homes = match fit {
            Fit::Tight => keys / FULL_LOAD,
            Fit::Roomy if share <= 2.2 * keys => share / FULL_LOAD,
            Fit::Roomy => keys / GROWN_LOAD,
        };
        homes.max(reserved as f64 / FULL_LOAD).ceil().max(1.0) as u32
    }

    /// Whether a sample of its buckets, and then a count, shows that it has too much room.
    fn is_sparse(&self, segment: &Segment) -> bool {
        const SAMPLES: u32 = 8;
        let homes = segment.geometry.homes;
        let load = |sample| segment.occupied(sample * (homes / SAMPLES)).len() as f64;
        (homes > 2 || segment.depth > 0)
            && segment.reserved.get() == 0
            && (homes < SAMPLES || (0..SAMPLES).map(load).sum::<f64>() <= 8.0 * SPARSE_LOAD)
            && segment.len() as f64 <= f64::from(homes) * SPARSE_LOAD
    }
}

impl<'g> PinnedIndex<'g> {
    /// Freezes an open segment, or finds it frozen, and gives its version.
    fn freeze(self, segment: &Segment) -> Option<u64> {
        loop {
            match self.standing(segment) {
                Standing::Open(version) => {
                    (segment.status).change(Status::Open(version), Status::Frozen(version + 1));
                }
                Standing::Frozen(version) => return Some(version),
                Standing::Replaced(_) => return None,
            }
        }
    }

    /// Sees `segment` replaced, or opened again by another thread. On failure it is left open.
    #[cold]
    pub(super) fn rebuild(
        self,
        segment: &Segment,
        fit: Fit,
        hash: HashNode<'_>,
    ) -> Result<(), AllocError> {
        let (thaw, _nested) = (
            Thaw(segment, self.pin),
            self.pin.participant.rebuilds.raise(1),
        );
        let thaws = self.pin.participant.thaws.get();
        let mut version = self.freeze(segment);
        if self.pin.participant.rebuilds.get() > DEEPEST_NESTING {
            return Err(AllocError);
        }
        while let Some(frozen) = version {
            self.try_copy(&[(segment, frozen)], fit, hash)?;
            version = match self.standing(segment) {
                Standing::Frozen(version) => Some(version),
                Standing::Replaced(_) => None,
                // Another thread has given up, perhaps only on a merge. That is no failure here.
                Standing::Open(_) if self.pin.participant.thaws.get() == thaws => None,
                // This one's `Hash` has, and would do so again.
                Standing::Open(_) => return Err(AllocError),
            };
        }
        // If it is frozen now, that is another thread's doing, and two could undo each other for ever.
        std::mem::forget(thaw);
        Ok(())
    }

    /// Copies one frozen segment, or two neighbours, and says whether that copy was published.
    fn try_copy(
        self,
        old: &[(&Segment, u64)],
        fit: Fit,
        hash: HashNode<'_>,
    ) -> Result<bool, AllocError> {
        let (first, is_merge) = (old[0].0, old.len() > 1);
        let keys: usize = old.iter().map(|(segment, _)| segment.len()).sum();
        let mut depth = first.depth - u32::from(is_merge);
        let mut reserved = first.reserved.get() * u64::from(fit == Fit::Roomy);
        let is_too_large =
            |keys, depth, reserved| self.homes_for(keys, depth, reserved, fit) > MOST_HOMES;
        // Room is reserved for all hashes alike, so that is no sign of skew.
        let is_split = !is_merge
            && depth < u32::BITS - 1
            && (is_too_large(0, depth, reserved)
                || (is_too_large(keys, depth, 0)
                    && 2 << depth <= MOST_ENTRIES_PER_SEGMENT * self.segments.get()));
        let bit = u64::from(is_split) << (u64::BITS - 1 - depth);

        let room = keys + LANES;
        let (mut halves, mut slots) = ([try_vec(room)?, try_vec(room * usize::from(is_split))?], 0);
        for &(segment, version) in old {
            if !self.gather((segment, version), (slots, bit), hash, &mut halves) {
                return Ok(false);
            }
            slots += segment.buckets() as usize * LANES;
        }
        if is_split {
            (depth, reserved) = (depth + 1, reserved.div_ceil(2));
            self.deepen(depth)?;
        }
        // A reservation that needs more splits is met by the last of them.
        let met = reserved * u64::from(!is_too_large(0, depth, reserved));
        let mut moves = try_filled(slots, Move::NOWHERE)?;
        let mut new = try_vec(2)?;
        for (number, residents) in halves[..=usize::from(is_split)].iter().enumerate() {
            // It goes past the usual sizes, which lie close together, only if its keys need that.
            let most = MOST_HOMES.max((residents.len() as f64 / GROWN_LOAD) as u32);
            let plan = Plan {
                start: first.start | (number as u64 * bit),
                depth,
                size: Size::at_least(self.homes_for(residents.len(), depth, met, fit).min(most)),
                salt: first.geometry.salt,
                number,
            };
            new.push(self.build(plan, old, residents, &mut moves)?);
            new[number].reserved.set(reserved);
        }
        Ok(self.publish(old, moves.into(), new))
    }

    /// Merges the segment at `position` with its neighbours while they are small, and rebuilds it
    /// if it then has too much room. Unless it is to fit tightly, it must be sparse to begin with.
    #[cold]
    pub(in crate::raw) fn shrink(
        self,
        position: u64,
        fit: Fit,
        hash: HashNode<'_>,
    ) -> Result<(), AllocError> {
        let is_dense = || fit == Fit::Roomy && !self.is_sparse(self.segment(position));
        if self.pin.participant.rebuilds.get() > 0 || is_dense() {
            return Ok(());
        }
        let mut has_merged = false;
        while self.try_merge(self.segment(position), fit, hash)? {
            has_merged = true;
        }
        let segment = self.segment(position);
        let homes = segment.geometry.homes;
        let needed = Size::at_least(self.homes_for(segment.len(), segment.depth, 0, fit)).homes();
        let is_too_large = match fit {
            Fit::Roomy => needed < homes && self.is_sparse(segment),
            // Tiny builds always rebuild, which lets a check ask for that.
            Fit::Tight => needed < homes - homes / 8 || (TINY && !has_merged),
        };
        if fit == Fit::Tight {
            segment.reserved.set(0);
        }
        if is_too_large {
            self.rebuild(segment, fit, hash)?;
        }
        if has_merged {
            self.flatten()?;
        }
        Ok(())
    }

    fn try_merge(
        self,
        segment: &Segment,
        fit: Fit,
        hash: HashNode<'_>,
    ) -> Result<bool, AllocError> {
        if segment.depth == 0 {
            return Ok(false);
        }
        let neighbour = self.segment(segment.start ^ 1 << (u64::BITS - segment.depth));
        let mut pair = [segment, neighbour];
        pair.sort_by_key(|it| it.start);
        if neighbour.depth != segment.depth
            || (fit == Fit::Roomy && pair.iter().any(|it| it.reserved.get() > 0))
            || segment.len() + neighbour.len() > MERGED_KEYS
        {
            return Ok(false);
        }
        let _thaw = pair.map(|it| Thaw(it, self.pin));
        let _nested = self.pin.participant.rebuilds.raise(1);
        let [Some(low), Some(high)] = pair.map(|it| self.freeze(it)) else {
            return Ok(false);
        };
        self.try_copy(&[(pair[0], low), (pair[1], high)], fit, hash)
    }

    /// Gives the segment at `position` room for its share of `keys`, or splits it on the way to
    /// that. Says where to go on, unless that was the last.
    pub(in crate::raw) fn reserve(
        self,
        position: u64,
        keys: usize,
        hash: HashNode<'_>,
    ) -> Result<Option<u64>, AllocError> {
        let segment = self.segment(position);
        let share = (keys as u64).div_ceil(1 << segment.depth);
        if segment.geometry.homes >= self.homes_for(0, segment.depth, share, Fit::Roomy) {
            return Ok(segment.next_position());
        }
        segment.reserved.set(share);
        self.rebuild(segment, Fit::Roomy, hash)?;
        Ok(Some(position))
    }
}
