//! The private part of a rebuild: reading a frozen segment's keys, and laying them out afresh.

use std::marker::PhantomData;

use super::block::Share;
use super::bucket::{Image, LANES};
use super::geometry::{Geometry, KeyHash, Size, mix};
use super::handover::Move;
use super::min_tree::{Floor, MinTree, UNBOUNDED};
use super::order::Order;
use super::rebuild::HashNode;
use super::segment::Segment;
use super::status::{AtomicStatus, Status};
use super::{Index, Ranking};
use crate::raw::epoch::Pin;
use crate::raw::memory::{AllocError, try_collect, try_vec};
use crate::raw::platform::Access;
use crate::raw::pool::NodeId;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicU16, AtomicU64, Counter, Tally};

/// How many buckets ahead the nodes are fetched.
const FETCH_AHEAD: u32 = 3;

/// An entry, or an add that any thread may commit, on its way to a new segment.
#[derive(Clone, Copy)]
pub(super) struct Resident<'g> {
    hash: KeyHash,
    deadline: u64,
    node: NodeId,
    /// Its slot's number, counting on through both old segments of a merge.
    origin: u32,
    pin: PhantomData<Pin<'g>>,
}

/// The residents of each new segment. Only a split has two.
pub(super) type Halves<'g> = [Vec<Resident<'g>>; 2];

/// Which hashes a new segment has, and how many home buckets.
pub(super) struct Plan {
    pub(super) start: u64,
    pub(super) depth: u32,
    pub(super) size: Size,
    /// Its predecessor's.
    pub(super) salt: u64,
    /// Its position among the new segments.
    pub(super) number: usize,
}

impl Index {
    /// Lists a frozen segment's residents, those whose hash has `bit` in the second half. Its slots
    /// count from `first`. `false` if the copy has been spoilt or overtaken.
    pub(super) fn gather<'g>(
        &self,
        pin: Pin<'g>,
        (segment, version): (&Segment, u64),
        (first, bit): (usize, u64),
        hash: HashNode<'_>,
        halves: &mut Halves<'g>,
    ) -> bool {
        for bucket in 0..segment.buckets() {
            if !segment.status.is(Status::Frozen(version)) {
                return false;
            }
            if bucket + FETCH_AHEAD < segment.buckets() {
                (segment.slots_of(bucket + FETCH_AHEAD))
                    .for_each(|slot| self.prefetch(pin, slot, Access::Read));
            }
            for slot in segment.slots_of(bucket) {
                let Some(mut node) = self.node_in(pin, slot) else {
                    continue;
                };
                if !node.state.is_live() {
                    if node.state.is_claimed() {
                        // Its key may not be read. If this fails, it has become pending or live.
                        node.abort();
                        node = self.latest(pin, node.id);
                    }
                    if !(node.state.is_live() || node.state.is_pending()) {
                        continue;
                    }
                }
                let hash = hash(node.address, node.state);
                halves[usize::from(hash.bits() & bit != 0)].push(Resident {
                    hash,
                    deadline: node.state.deadline().moment().bits(),
                    node: node.id,
                    origin: (first + slot.number()) as u32,
                    pin: PhantomData,
                });
            }
        }
        true
    }

    /// A segment that holds `residents`, which come from `old`. Each one's new slot goes in `moves`.
    pub(super) fn build(
        &self,
        plan: Plan,
        old: &[(&Segment, u64)],
        residents: &[Resident<'_>],
        moves: &mut [Move],
    ) -> Result<Share, AllocError> {
        let salt = mix(plan.salt.wrapping_add(1 + plan.number as u64));
        let mut layout = Layout::new(Geometry::new(plan.size, self.secondary_share, salt))?;
        layout.fill(residents, |resident, slot| {
            moves[resident.origin as usize] = Move::to(plan.number, slot);
        })?;
        let Layout {
            geometry,
            images,
            deadlines,
            spilled,
            ..
        } = layout;
        let placed = || (residents.iter()).map(|it| (it, moves[it.origin as usize].slot()));
        let origin = |resident: &Resident<'_>| {
            let number = resident.origin as usize;
            let beyond = number.checked_sub(old[0].0.buckets() as usize * LANES);
            beyond.map_or((old[0].0, number), |number| (old[1].0, number))
        };

        let mut floors = [
            MinTree::new(deadlines)?,
            MinTree::default(),
            MinTree::default(),
        ];
        let has_ranks = matches!(self.ranking, Ranking::Ranks { .. });
        let has_stamps = matches!(self.ranking, Ranking::Stamps { .. });
        let slots = |is_wanted: bool| 0..usize::from(is_wanted) * images.len() * LANES;
        let mut ranks = try_collect(slots(has_ranks).map(|_| 0))?;
        let mut stamps = try_collect(slots(has_stamps).map(|_| 0))?;
        if has_ranks {
            // Relaxed: a hint.
            placed().for_each(|(it, slot)| {
                let (from, number) = origin(it);
                ranks[slot] = from.ranks[number].load(Relaxed);
            });
        } else if has_stamps {
            // SeqCst: as `MinTree` requires of its values.
            placed().for_each(|(it, slot)| {
                let (from, number) = origin(it);
                stamps[slot] = from.stamps[number].load(SeqCst);
            });
        }
        for &order in &self.orders[1..] {
            let mut leaves = MinTree::leaves(images.len(), Floor::NONE)?;
            for (resident, slot) in placed() {
                // SAFETY: the pin that it was gathered under protects the node.
                if order == Order::Stamp || unsafe { self.has_weight(resident.node) } {
                    let value = stamps.get(slot).copied().unwrap_or(0);
                    leaves[slot / LANES].lower_to(Floor::new(value, (slot % LANES) as u32));
                }
            }
            floors[order as usize] = MinTree::new(leaves)?;
        }
        let segment = Segment {
            status: AtomicStatus::open(),
            serial: self.serial,
            geometry,
            ranks: ranks.into_iter().map(AtomicU16::new).collect(),
            floors,
            stamps: stamps.into_iter().map(AtomicU64::new).collect(),
            depth: plan.depth,
            spill_limit: geometry.spill_limit(spilled[0] + spilled[1]),
            start: plan.start,
            reserved: Tally::default(),
            _apart: [],
            spilled: [Counter::default(), Counter::default()],
            stale_spills: Counter::default(),
            shares: 1.into(),
            #[cfg(crossbeam_loom)]
            life: Default::default(),
        };
        (segment.spilled.iter().zip(spilled)).for_each(|(count, keys)| count.add(keys as usize));
        Share::new(segment, &images)
    }
}

/// The buckets of a new segment, as they fill.
struct Layout {
    geometry: Geometry,
    images: Vec<Image>,
    loads: Vec<u8>,
    deadlines: Vec<Floor>,
    spilled: [u32; 2],
}

impl Layout {
    fn new(geometry: Geometry) -> Result<Self, AllocError> {
        let mut layout = Self {
            geometry,
            images: Vec::new(),
            loads: Vec::new(),
            deadlines: MinTree::leaves(geometry.buckets as usize, Floor::NONE)?,
            spilled: [0; 2],
        };
        layout.add_buckets()?;
        Ok(layout)
    }

    fn add_buckets(&mut self) -> Result<(), AllocError> {
        fn lengthen<T: Clone>(items: &mut Vec<T>, len: u32, item: T) -> Result<(), AllocError> {
            (items.try_reserve_exact(len as usize - items.len())).map_err(|_| AllocError)?;
            items.resize(len as usize, item);
            Ok(())
        }
        lengthen(&mut self.images, self.geometry.buckets, Image::default())?;
        lengthen(&mut self.loads, self.geometry.buckets, 0)?;
        lengthen(&mut self.deadlines, self.geometry.buckets, Floor::NONE)
    }

    /// `placed` hears of each resident's slot.
    #[inline]
    fn fill(
        &mut self,
        residents: &[Resident<'_>],
        mut placed: impl FnMut(&Resident<'_>, usize),
    ) -> Result<(), AllocError> {
        let mut overflowing = Vec::new();
        for resident in residents {
            let home = self.geometry.size.home(resident.hash);
            if let Some(slot) = self
                .put(resident, home)
                .or_else(|| self.spill(resident, home))
            {
                placed(resident, slot);
            } else {
                if overflowing.is_empty() {
                    overflowing = try_vec(residents.len())?;
                }
                overflowing.push(resident);
            }
        }
        if overflowing.is_empty() {
            return Ok(());
        }
        // Paths through the overflow tier depend on its size, so these come last.
        self.spilled[1] = overflowing.len() as u32;
        self.geometry.fit_overflow(overflowing.len());
        self.add_buckets()?;
        let geometry = self.geometry;
        for resident in overflowing {
            let slot =
                (geometry.path(resident.hash).skip(2)).find_map(|it| self.pass(resident, it));
            placed(resident, slot.expect("half of the tier is vacant"));
        }
        Ok(())
    }

    #[inline(always)]
    fn put(&mut self, resident: &Resident<'_>, bucket: u32) -> Option<usize> {
        let bucket = bucket as usize;
        let lane = Some(usize::from(self.loads[bucket])).filter(|&lane| lane < LANES)?;
        self.loads[bucket] += 1;
        self.images[bucket].put(lane, resident.hash.tag(), resident.node);
        if resident.deadline != UNBOUNDED {
            self.deadlines[bucket].lower_to(Floor::new(resident.deadline, lane as u32));
        }
        Some(bucket * LANES + lane)
    }

    /// Puts the resident in `bucket`, or else counts it as having passed that.
    fn pass(&mut self, resident: &Resident<'_>, bucket: u32) -> Option<usize> {
        let slot = self.put(resident, bucket);
        if slot.is_none() {
            self.images[bucket as usize].count_spill(resident.hash);
        }
        slot
    }

    /// The emptier secondary bucket for a key whose home is full, unless both are.
    #[cold]
    fn spill(&mut self, resident: &Resident<'_>, home: u32) -> Option<usize> {
        self.images[home as usize].count_spill(resident.hash);
        let [left, right] = self.geometry.secondary(resident.hash);
        let slot = if self.loads[right as usize] < self.loads[left as usize] {
            self.images[left as usize].count_spill(resident.hash);
            self.put(resident, right)
        } else {
            self.pass(resident, left)
        };
        slot.inspect(|_| self.spilled[0] += 1)
    }
}
