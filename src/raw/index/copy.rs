//! The private part of a rebuild: reading a frozen segment's keys, and laying them out afresh.

use std::marker::PhantomData;

use super::block::{Column, Contents, Share};
use super::bucket::{Image, LANES};
use super::geometry::{Geometry, KeyHash, Size, mix};
use super::handover::Move;
use super::min_tree::{Floor, MinTree};
use super::order::Order;
use super::rebuild::HashNode;
use super::segment::Segment;
use super::status::{AtomicStatus, Status};
use super::{Index, PinnedIndex, Ranking};
use crate::raw::epoch::Pin;
use crate::raw::memory::{AllocError, try_filled, try_vec};
use crate::raw::pool::NodeId;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{Counter, Tally};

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
    /// A segment that holds `residents`, which come from `old`. Each one's new slot goes in `moves`.
    pub(super) fn build(
        &self,
        plan: Plan,
        old: &[(&Segment, u64)],
        residents: &[Resident<'_>],
        moves: &mut [Move],
    ) -> Result<Share, AllocError> {
        let salt = mix(plan.salt.wrapping_add(1 + plan.number as u64));
        let geometry = Geometry::new(plan.size, self.secondary_share, salt);
        let mut layout = Layout::new(geometry)?;
        layout.fill(residents, |resident, slot| {
            moves[resident.origin as usize] = Move::to(plan.number, slot);
        })?;
        let (geometry, buckets) = (layout.geometry, layout.images.len());
        let placed = || (residents.iter()).map(|it| (it, moves[it.origin as usize].slot()));
        let origin = |resident: &Resident<'_>| {
            let number = resident.origin as usize;
            let beyond = number.checked_sub(old[0].0.buckets() as usize * LANES);
            beyond.map_or((old[0].0, number), |number| (old[1].0, number))
        };

        let mut contents = Contents::default();
        contents.floors[0] = MinTree::over(layout.images.iter().map(|it| it.floor))?;
        contents.images = layout.images;
        if let Ranking::Ranks { .. } = self.ranking {
            contents.ranks = try_filled(buckets * LANES, 0)?;
            for ((from, number), slot) in placed().map(|(it, slot)| (origin(it), slot)) {
                // Relaxed: a hint.
                contents.ranks[slot] = from.ranks[number].load(Relaxed);
            }
        } else if let Ranking::Stamps { .. } = self.ranking {
            contents.stamps = try_filled(buckets * LANES, 0)?;
            for ((from, number), slot) in placed().map(|(it, slot)| (origin(it), slot)) {
                // SeqCst: as `MinTree` requires of its values.
                contents.stamps[slot] = from.stamps[number].load(SeqCst);
            }
        }
        for &order in &self.orders[1..] {
            let mut leaves = try_filled(buckets, Floor::NONE)?;
            for (resident, slot) in placed() {
                // SAFETY: the pin that it was gathered under protects the node.
                if order == Order::Stamp || unsafe { self.has_weight(resident.node) } {
                    let value = contents.stamps.get(slot).copied().unwrap_or(0);
                    leaves[slot / LANES].lower_to(Floor::new(value, (slot % LANES) as u32));
                }
            }
            contents.floors[order as usize] = MinTree::over(leaves.into_iter())?;
        }
        let segment = Segment {
            status: AtomicStatus::open(),
            serial: self.serial,
            geometry,
            ranks: Column::EMPTY,
            floors: [Column::EMPTY; 3],
            stamps: Column::EMPTY,
            all_buckets: Column::EMPTY,
            bytes: 0,
            depth: plan.depth,
            spill_limit: geometry.spill_limit(layout.spilled.iter().sum()),
            start: plan.start,
            reserved: Tally::default(),
            _apart: [],
            spilled: layout.spilled.map(|keys| Counter::new(keys as usize)),
            stale_spills: Counter::new(0),
            shares: 1.into(),
            #[cfg(crossbeam_loom)]
            life: Default::default(),
        };
        Share::new(segment, &contents)
    }
}

impl<'g> PinnedIndex<'g> {
    /// Lists a frozen segment's residents, those whose hash has `bit` in the second half. Its slots
    /// count from `first`. `false` if the copy has been spoilt or overtaken.
    #[inline(never)]
    pub(super) fn gather(
        self,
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
                self.prefetch_all(segment.slots_of(bucket + FETCH_AHEAD));
            }
            for slot in segment.slots_of(bucket) {
                let Some(mut node) = self.node_in(slot) else {
                    continue;
                };
                if !node.state.is_live() {
                    if node.state.is_claimed() {
                        // Its key may not be read. If this fails, it has become pending or live.
                        node.abort();
                        node = self.latest(node.id);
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
}

/// The buckets of a new segment, as they fill.
struct Layout {
    geometry: Geometry,
    images: Vec<Image>,
    spilled: [u32; 2],
}

impl Layout {
    fn new(geometry: Geometry) -> Result<Self, AllocError> {
        Ok(Self {
            geometry,
            images: try_filled(geometry.buckets as usize, Image::default())?,
            spilled: [0; 2],
        })
    }

    /// `placed` hears of each resident's slot.
    #[inline(never)]
    fn fill(
        &mut self,
        residents: &[Resident<'_>],
        mut placed: impl FnMut(&Resident<'_>, usize),
    ) -> Result<(), AllocError> {
        let mut overflowing = Vec::new();
        for resident in residents {
            let home = self.geometry.size.home(resident.hash);
            let slot = self.put(resident, home);
            if let Some(slot) = slot.or_else(|| self.spill(resident, home)) {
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
        let (geometry, buckets) = (self.geometry, self.geometry.buckets as usize);
        (self.images.try_reserve(buckets - self.images.len())).map_err(|_| AllocError)?;
        self.images.resize(buckets, Image::default());
        for resident in overflowing {
            let mut path = geometry.path(resident.hash).skip(2);
            let slot = path.find_map(|bucket| self.pass(resident, bucket));
            placed(resident, slot.expect("half of the tier is vacant"));
        }
        Ok(())
    }

    #[inline(always)]
    fn put(&mut self, resident: &Resident<'_>, bucket: u32) -> Option<usize> {
        let image = &mut self.images[bucket as usize];
        let lane = image.put(resident.hash.tag(), resident.node, resident.deadline)?;
        Some(bucket as usize * LANES + lane)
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
        let slot = if self.images[right as usize].load < self.images[left as usize].load {
            self.images[left as usize].count_spill(resident.hash);
            self.put(resident, right)
        } else {
            self.pass(resident, left)
        };
        slot.inspect(|_| self.spilled[0] += 1)
    }
}
