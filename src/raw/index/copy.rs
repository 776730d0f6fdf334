//! The private part of a rebuild: reading a frozen segment's keys, and laying them out afresh.

use std::sync::Arc;

use super::bucket::{Bucket, Image, LANES};
use super::geometry::{Geometry, KeyHash, OVERFLOW_BUCKETS, Tier, mix};
use super::min_tree::{Bound, MinTree, UNBOUNDED};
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
use crate::sync::{AtomicU16, AtomicU64, Counter, TINY, Tally};

/// How many buckets ahead the nodes are fetched.
const FETCH_AHEAD: u32 = 3;

/// An entry, or an add that any thread may commit, on its way to a new segment.
#[derive(Clone, Copy)]
pub(super) struct Resident {
    hash: KeyHash,
    deadline: u64,
    /// Twice its rank or its stamp, plus one if it has weight.
    usage: u64,
    node: NodeId,
    /// Its slot's number, and which of the old segments.
    origin: u32,
}

impl Resident {
    pub(super) fn source(&self) -> usize {
        self.origin as usize & 1
    }

    pub(super) fn slot(&self) -> usize {
        self.origin as usize >> 1
    }

    /// Takes out those whose hash has `bit`.
    pub(super) fn split_off(residents: &mut Vec<Self>, bit: u64) -> Result<Vec<Self>, AllocError> {
        let mut high = try_vec(residents.len())?;
        high.extend_from_slice(residents);
        // Each is written to both halves and counted in one, since a branch would be a coin toss.
        let (mut lows, mut highs) = (0, 0);
        for position in 0..residents.len() {
            let resident = residents[position];
            (residents[lows], high[highs]) = (resident, resident);
            let is_high = usize::from(resident.hash.bits() & bit != 0);
            (lows, highs) = (lows + 1 - is_high, highs + is_high);
        }
        residents.truncate(lows);
        high.truncate(highs);
        Ok(high)
    }
}

impl Index {
    /// Lists a frozen segment's residents. `false` if the copy has been spoilt or overtaken.
    pub(super) fn gather(
        &self,
        pin: Pin<'_>,
        (segment, version): (&Segment, u64),
        source: usize,
        hash: HashNode<'_>,
        residents: &mut Vec<Resident>,
    ) -> Result<bool, AllocError> {
        let room = segment.len() + LANES;
        residents.try_reserve(room).map_err(|_| AllocError)?;
        for bucket in 0..segment.buckets() {
            if !segment.status.is(Status::Frozen(version)) {
                return Ok(false);
            }
            if bucket + FETCH_AHEAD < segment.buckets() {
                (segment.places_in(bucket + FETCH_AHEAD))
                    .for_each(|place| self.prefetch(pin, place, Access::Read));
            }
            for place in segment.places_in(bucket) {
                let Some(mut occupant) = self.occupant(pin, place) else {
                    continue;
                };
                if occupant.state.is_claimed() {
                    // Its key may not be read. If this fails, it has become pending or live.
                    occupant.abort();
                    occupant = self.latest(pin, occupant.id);
                }
                if occupant.state.is_live() || occupant.state.is_pending() {
                    // Relaxed: a hint. SeqCst: as `MinTree` requires of its values.
                    let usage = match self.ranking {
                        Ranking::None => 0,
                        Ranking::Ranks { .. } => place.rank().load(Relaxed).into(),
                        Ranking::Stamps { .. } => segment.stamps[place.number()].load(SeqCst),
                    };
                    residents.push(Resident {
                        hash: hash(occupant),
                        deadline: occupant.state.deadline().moment().bits(),
                        usage: usage << 1 | u64::from(self.has_weight(occupant)),
                        node: occupant.id,
                        origin: (place.number() << 1 | source) as u32,
                    });
                }
            }
        }
        Ok(true)
    }

    pub(super) fn first_segment(&self, salt: u64) -> Result<Arc<Segment>, AllocError> {
        Ok(self.build((0, 0), 1, salt, &[], |_, _| ())?.into_shared())
    }

    /// A segment that holds `residents`. `moved` hears of each one's new slot.
    pub(super) fn build(
        &self,
        (start, depth): (u64, u32),
        homes: u32,
        old_salt: u64,
        residents: &[Resident],
        mut moved: impl FnMut(&Resident, usize),
    ) -> Result<Segment, AllocError> {
        let geometry =
            |overflow| Geometry::new(homes, self.secondary_share, overflow, mix(old_salt));
        // The smallest segment is rebuilt before its secondary tier fills, so it needs no more.
        let is_smallest = homes == 1 && residents.len() < LANES && !TINY;
        let mut layout = Layout::new(geometry(if is_smallest { 1 } else { OVERFLOW_BUCKETS }))?;
        let mut slots = try_vec(residents.len())?;
        for resident in residents {
            let slot = layout.place(resident)?;
            moved(resident, slot);
            slots.push(slot as u32);
        }
        // There is always room in the overflow tier for the key that asked for the rebuild.
        if layout.loads.last() == Some(&(LANES as u8)) {
            layout.add_bucket()?;
        }
        let buckets = layout.images.len();
        let geometry = geometry(buckets as u32 - layout.geometry.overflow().start);
        let placed = || slots.iter().map(|&slot| slot as usize).zip(residents);
        let column = |wanted: bool| {
            let mut column = try_collect((0..usize::from(wanted) * buckets * LANES).map(|_| 0))?;
            (placed().take_while(|_| wanted)).for_each(|(slot, it)| column[slot] = it.usage >> 1);
            Ok(column.into_iter())
        };
        let has_ranks = matches!(self.ranking, Ranking::Ranks { .. });

        let mut bounds: [MinTree; 3] = Default::default();
        for &order in self.orders() {
            let mut leaves = try_collect((0..buckets).map(|_| Bound::NONE))?;
            for (slot, resident) in placed() {
                let value = match order {
                    Order::Deadline => resident.deadline,
                    Order::Weighted if resident.usage & 1 == 0 => UNBOUNDED,
                    Order::Weighted if has_ranks => 0,
                    Order::Stamp | Order::Weighted => resident.usage >> 1,
                };
                if value != UNBOUNDED {
                    leaves[slot / LANES].lower_to(Bound::new(value, (slot % LANES) as u32));
                }
            }
            bounds[order as usize] = MinTree::new(leaves.into_iter())?;
        }
        let spilled = [Counter::default(), Counter::default()];
        (spilled.iter().zip(layout.spilled)).for_each(|(count, keys)| count.add(keys as usize));
        let (ranks, stamps) = (
            column(has_ranks)?,
            column(matches!(self.ranking, Ranking::Stamps { .. }))?,
        );
        Ok(Segment {
            buckets: try_collect(layout.images.iter().map(Bucket::from))?,
            geometry,
            status: AtomicStatus::open(),
            ranks: try_collect(ranks.map(|rank| AtomicU16::new(rank as u16)))?,
            bounds,
            stamps: try_collect(stamps.map(AtomicU64::new))?,
            serial: self.serial,
            depth,
            start,
            spill_limit: geometry.spill_limit(layout.spilled.iter().sum()),
            reserved: Tally::default(),
            spilled,
            stale_spills: Counter::default(),
        })
    }
}

/// The buckets of a new segment, as they fill.
struct Layout {
    geometry: Geometry,
    images: Vec<Image>,
    loads: Vec<u8>,
    spilled: [u32; 2],
}

impl Layout {
    fn new(geometry: Geometry) -> Result<Self, AllocError> {
        Ok(Self {
            geometry,
            images: try_collect((0..geometry.buckets()).map(|_| Image::default()))?.into(),
            loads: try_collect((0..geometry.buckets()).map(|_| 0))?.into(),
            spilled: [0; 2],
        })
    }

    #[inline]
    fn place(&mut self, resident: &Resident) -> Result<usize, AllocError> {
        let mut bucket = self.geometry.home(resident.hash);
        if usize::from(self.loads[bucket]) >= LANES {
            bucket = self.spill(resident.hash, bucket)?;
        }
        let lane = usize::from(self.loads[bucket]);
        self.images[bucket].put(lane, resident.hash.tag(), resident.node);
        self.loads[bucket] += 1;
        Ok(bucket * LANES + lane)
    }

    /// The bucket for a key whose home is full. The overflow tier grows if it must.
    #[cold]
    fn spill(&mut self, hash: KeyHash, home: usize) -> Result<usize, AllocError> {
        self.images[home].count_spill(hash.spill_class());
        let [left, right] = self.geometry.secondary(hash).map(|bucket| bucket as usize);
        let emptier = if self.loads[right] < self.loads[left] {
            right
        } else {
            left
        };
        if usize::from(self.loads[emptier]) < LANES {
            self.spilled[Tier::Secondary as usize - 1] += 1;
            return Ok(emptier);
        }
        self.images[left].count_spill(hash.spill_class());
        let bucket = (self.geometry.overflow().start + self.spilled[1] / LANES as u32) as usize;
        self.spilled[Tier::Overflow as usize - 1] += 1;
        if bucket == self.images.len() {
            self.add_bucket()?;
        }
        Ok(bucket)
    }

    fn add_bucket(&mut self) -> Result<(), AllocError> {
        let room = self.images.try_reserve(1).and(self.loads.try_reserve(1));
        room.map_err(|_| AllocError)?;
        self.images.push(Image::default());
        self.loads.push(0);
        Ok(())
    }
}
