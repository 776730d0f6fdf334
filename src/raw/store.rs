//! The shared structure, and the calls that concern all of it.

use std::marker::PhantomData;
use std::mem::needs_drop;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::guard::PinnedRecord;
use super::index::{Index, KeyHash, Ranking, Tier, Upcoming, mix, mix_by};
use super::memory::OnceBox;
use super::owned::OwnedGuard;
use super::pool::{Batch, MAX_CAPACITY, Moment, Node, NodeId, Pool, Shape};
use super::thread::{Local, Record, Threads};
use crate::sync::Tally;
use crate::unwind::FirstPanic;

#[derive(Clone, Copy)]
pub(crate) struct Options {
    /// At most [`MAX_CAPACITY`]. With `None`, entries are only counted.
    pub(crate) capacity: Option<usize>,
    /// Strictly between 0 and 1.
    pub(crate) collision_rate: f64,
    pub(crate) ranking: Ranking,
    /// How many words to keep beside each entry.
    pub(crate) fields: usize,
}

/// It allocates nothing until it is first pinned.
pub(crate) struct Store<K, V, L: Local> {
    /// That of its threads, which a thread sets before it joins. Until then it is zero.
    serial: Tally,
    /// Odd. It multiplies each hash, and is the first segment's salt.
    seed: u64,
    shared: OnceBox<Shared<K, V, L>>,
    options: Options,
    new_local: fn() -> L,
    /// How far `take_next` has got: a position among the hashes, and a slot of its segment.
    taken: Option<(u64, usize)>,
}

/// The part of a store that never moves, so that each thread's record can lead to it. It is
/// invariant in `K` and `V`.
#[repr(transparent)]
pub(super) struct Shared<K, V, L>(Untyped<L>, PhantomData<*mut (K, V)>);

/// The same, for the code that need not be compiled for each type of key and value. The index
/// comes first, so that one register leads to both.
#[repr(C)]
pub(super) struct Untyped<L> {
    pub(super) index: Index,
    pub(super) threads: Arc<Threads<L>>,
    pub(super) capacity: Option<usize>,
    /// Whether a node was ever linked to another's key.
    pub(super) shares_keys: Tally,
    /// [`Shared::empty_batch`] for its types.
    pub(super) empty_batch: unsafe fn(&Self, &Batch, &mut Vec<NodeId>, &mut FirstPanic),
}

impl<K, V, L> Deref for Shared<K, V, L> {
    type Target = Untyped<L>;

    #[inline]
    fn deref(&self) -> &Untyped<L> {
        &self.0
    }
}

// SAFETY: it owns its keys and values.
unsafe impl<K: Send, V: Send, L: Local> Send for Shared<K, V, L> {}
// SAFETY: threads share `&K` and `&V`, and one thread drops what another wrote. The rules at the
// top of `raw` keep those accesses apart.
unsafe impl<K: Send + Sync, V: Send + Sync, L: Local> Sync for Shared<K, V, L> {}

/// How the index and the pool are used.
#[derive(Default)]
pub(crate) struct Census {
    /// The entries in the secondary and overflow tiers.
    pub(crate) spilled: [usize; 2],
    /// By tier.
    pub(crate) slots: [usize; 3],
    pub(crate) nodes_in_use: usize,
    pub(crate) nodes_free: usize,
    pub(crate) nodes_retired: usize,
    pub(crate) bytes: usize,
}

impl<K, V, L: Local> Store<K, V, L> {
    pub(crate) fn new(options: Options, new_local: fn() -> L) -> Self {
        static STORES: AtomicU64 = AtomicU64::new(1);
        // A check must take the same steps each time that it is run. Relaxed: it only has to vary.
        let is_check = cfg!(any(crossbeam_loom, tierhash_checks));
        let number = (!is_check).then(|| STORES.fetch_add(1, Relaxed));
        Self {
            serial: Tally::default(),
            seed: mix(mix(number.unwrap_or(1))) | 1,
            shared: OnceBox::default(),
            options,
            new_local,
            taken: Some((0, 0)),
        }
    }

    pub(crate) fn options(&self) -> Options {
        self.options
    }

    #[inline]
    pub(crate) fn key_hash(&self, hash: u64) -> KeyHash {
        KeyHash::from_bits(mix_by(hash, self.seed))
    }

    #[inline(always)]
    pub(crate) fn pin(&self, upcoming: Upcoming) -> OwnedGuard<'_, K, V, L> {
        let record = Record::current(self.serial.get()).unwrap_or_else(|| self.join());
        // SAFETY: serial numbers are unique, so it is this thread's record in this store.
        unsafe {
            record.as_ref().directory.prefetch(upcoming);
            OwnedGuard::new(record)
        }
    }

    fn is_used(&self) -> bool {
        self.shared.get().is_some()
    }

    /// A guard, unless the store has never been used and so is empty.
    pub(crate) fn pin_if_used(&self) -> Option<OwnedGuard<'_, K, V, L>> {
        self.is_used().then(|| self.pin(Upcoming::Any))
    }

    /// The calling thread's record, when it was not found at once.
    #[cold]
    fn join(&self) -> NonNull<Record<L>> {
        let shape = Shape::new::<K, V>(self.options.fields);
        let empty = Shared::<K, V, L>::empty_batch;
        let new = || Untyped::new(self.options, self.seed, self.new_local, shape, empty);
        let shared = self.shared.get_or_init(|| Shared(new(), PhantomData));
        self.serial.set(shared.index.serial);
        shared.threads.join(NonNull::from(shared).cast())
    }

    /// Takes the next entry out of a store that is good for nothing else afterwards.
    pub(crate) fn take_next(&mut self) -> Option<(K, V, Moment)> {
        let shared = self.shared.get()?;
        loop {
            let (position, from) = self.taken?;
            // SAFETY: `&mut self` shows that no operation is in flight.
            let segment = unsafe { shared.index.segment_at_rest(position) };
            let Some(slot) = segment.next_claimed(from) else {
                self.taken = segment.next_position().map(|next| (next, 0));
                continue;
            };
            self.taken = Some((position, slot.number() + 1));
            let Some(id) = slot.take() else { continue };
            // SAFETY: at rest a slot holds a live node that is in no other slot, and it has just
            // left that one. No reader remains. A live node has its value and the use of its key.
            unsafe {
                let node = shared.node(id);
                let state = node.state.load();
                let holder = shared.node(if state.is_linked() { node.link() } else { id });
                let deadline = state.deadline().moment();
                return Some((holder.key.take(), node.value.take(), deadline));
            }
        }
    }
}

impl<L: Local> Untyped<L> {
    fn new(
        options: Options,
        seed: u64,
        new_local: fn() -> L,
        shape: Shape,
        empty_batch: unsafe fn(&Self, &Batch, &mut Vec<NodeId>, &mut FirstPanic),
    ) -> Self {
        let threads = Threads::new(options.capacity, new_local);
        let index = Index::new(
            (threads.serial(), seed),
            options.capacity.unwrap_or(MAX_CAPACITY),
            options.collision_rate,
            options.ranking,
            Pool::new(shape),
        );
        Self {
            index: index.expect("tierhash: out of memory"),
            threads,
            capacity: options.capacity,
            shares_keys: Tally::default(),
            empty_batch,
        }
    }
}

impl<K, V, L: Local> Shared<K, V, L> {
    /// # Safety
    ///
    /// As for [`Pool::address`], for as long as the result is in use.
    #[inline]
    pub(super) unsafe fn node(&self, id: NodeId) -> &Node<K, V> {
        // SAFETY: as the caller promises, and the pool has the shape of these nodes.
        unsafe { &*self.index.pool.address(id).cast() }
    }

    /// Drops what the nodes of a batch own. It keeps those that are thereby free, and adds any key
    /// `holders` that are free too.
    ///
    /// # Safety
    ///
    /// The store has these types. The nodes were retired, no reader can reach them, and they are
    /// emptied once. The caller is pinned, or has the store to itself.
    unsafe fn empty_batch(
        store: &Untyped<L>,
        batch: &Batch,
        holders: &mut Vec<NodeId>,
        panic: &mut FirstPanic,
    ) {
        // Read after the end of a period, which follows the retirement of any node that shares a key.
        if !needs_drop::<(K, V)>() && store.shares_keys.get() == 0 {
            return;
        }
        // SAFETY: the nodes are the caller's. A node's value is there unless it was moved, and its
        // key unless it is linked or has passed the key on.
        batch.retain(|id| unsafe {
            let node_at = |id| &*store.index.pool.address(id).cast::<Node<K, V>>();
            let node = node_at(id);
            let state = node.state.load();
            if state.is_self_contained() {
                panic.catch(|| node.value.clear());
                panic.catch(|| node.key.clear());
                return true;
            }
            if !state.value_moved() {
                panic.catch(|| node.value.clear());
            }
            // The two halves of a holder are emptied in either order, perhaps by different threads.
            if state.key_passed() {
                return state.is_linked() || node.state.mark_half_emptied();
            }
            // If it is linked, it is the key's last user. Each earlier one was unlinked before it,
            // so their readers have gone too.
            let holder = state.is_linked().then(|| node.link());
            panic.catch(|| holder.map_or(node, node_at).key.clear());
            if let Some(holder) = holder
                && node_at(holder).state.mark_half_emptied()
            {
                holders.push(holder);
            }
            true
        });
    }
}

impl<L: Local> PinnedRecord<L> {
    pub(crate) fn census(&self) -> Census {
        let (index, pool, threads) = (self.index(), self.pool(), &*self.store().threads);
        let records = || threads.records(self.pin()).0.iter();
        let own_lists: usize = records().map(|it| it.nodes.free_len(self.pin())).sum();
        let mut census = Census {
            nodes_free: pool.free_len() + own_lists,
            nodes_retired: pool.retired_len(),
            bytes: size_of::<Untyped<L>>()
                + index.bytes()
                + index.shared_bytes(records().map(|it| &it.directory))
                + pool.bytes()
                + threads.bytes(self.pin()),
            ..Census::default()
        };
        for segment in index.segments() {
            for tier in [Tier::Primary, Tier::Secondary, Tier::Overflow] {
                census.slots[tier as usize] += segment.slots_in(tier);
            }
            let [secondary, overflow] = segment.spilled();
            census.spilled = [census.spilled[0] + secondary, census.spilled[1] + overflow];
        }
        census.nodes_in_use = (pool.len()).saturating_sub(census.nodes_free + census.nodes_retired);
        census
    }
}

impl<K, V, L: Local> Drop for Store<K, V, L> {
    fn drop(&mut self) {
        if !self.is_used() {
            return;
        }
        let mut panic = FirstPanic::default();
        while needs_drop::<(K, V)>()
            && let Some((key, value, _)) = self.take_next()
        {
            panic.drop_each(key, value);
        }
        if let Some(shared) = self.shared.get().filter(|_| needs_drop::<(K, V)>()) {
            // SAFETY: no operation is in flight, and each retired node is given once.
            unsafe {
                (shared.index.pool).drain(&mut |batch| {
                    (shared.empty_batch)(shared, batch, &mut Vec::new(), &mut panic);
                });
            }
        }
        // First, because once the store has gone, an allocator that uses another may free the record.
        if let Some(record) = Record::<L>::find(self.serial.get()) {
            // SAFETY: the record is this thread's, and is not used again.
            unsafe { Record::leave_now(record) };
        }
        self.shared = OnceBox::default();
        panic.resume_unless_unwinding();
    }
}
