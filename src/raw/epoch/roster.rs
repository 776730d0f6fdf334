//! A list of what threads keep in a store, which others read under a pin.
//!
//! A roster never changes in place: a thread swaps in a new list. So the members, and the sum of
//! those that have gone, are always read as of one instant.
//!
//! Where calls go through a roster, a member is [`Leased`], and its thread pays one load to use it.
//! The lease lapses when the thread exits, or leaves it unused for some grace periods. So those
//! calls do no work for idle threads.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr;
use std::sync::Arc;

use super::{OVERLAPPING_PERIODS, Pin, Swap};
use crate::sync::{AtomicU64, Ordering::SeqCst, TINY, Tally};

/// Its `S` sums up the members that have gone. The tally counts the calls of `give_notice`.
pub(in crate::raw) struct Roster<T, S = ()>(Swap<List<T, S>>, Tally);

/// Successive lists share one count on each member, so a copy touches none of them.
struct List<T, S> {
    members: Vec<ManuallyDrop<Arc<T>>>,
    gone: Option<S>,
}

impl<T, S> List<T, S> {
    fn members(&self) -> &[Arc<T>] {
        // SAFETY: `ManuallyDrop` has the layout of its content.
        unsafe { &*(ptr::from_ref(&*self.members) as *const [Arc<T>]) }
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + self.members.capacity() * size_of::<Arc<T>>()
    }
}

fn uncounted<T>(member: &Arc<T>) -> ManuallyDrop<Arc<T>> {
    // SAFETY: the copy is dropped only in place of the roster's one count.
    ManuallyDrop::new(unsafe { ptr::read(member) })
}

impl<T, S> Default for Roster<T, S> {
    fn default() -> Self {
        Self(Swap::default(), Tally::default())
    }
}

impl<T, S> Roster<T, S> {
    /// The members, and the sum of those that have gone, if any have.
    #[inline]
    pub(in crate::raw) fn read<'g>(&'g self, pin: Pin<'g>) -> (&'g [Arc<T>], Option<&'g S>) {
        (self.0.load(pin)).map_or((&[], None), |list| (list.members(), list.gone.as_ref()))
    }

    #[inline]
    pub(in crate::raw) fn members<'g>(&'g self, pin: Pin<'g>) -> &'g [Arc<T>] {
        self.read(pin).0
    }

    /// # Safety
    ///
    /// No thread changes the roster while the result is in use.
    pub(in crate::raw) unsafe fn members_at_rest(&self) -> &[Arc<T>] {
        // SAFETY: as the caller promises.
        unsafe { self.0.load_unpinned() }.map_or(&[], List::members)
    }

    pub(in crate::raw) fn bytes(&self, pin: Pin<'_>) -> usize {
        let bytes = |list: &List<T, S>| list.bytes() + list.members.len() * Self::MEMBER_BYTES;
        self.0.load(pin).map_or(0, bytes)
    }

    /// With the counts of its `Arc`.
    const MEMBER_BYTES: usize = size_of::<([usize; 2], T)>();
}

impl<T: Send + Sync + 'static, S: Clone + Send + 'static> Roster<T, S> {
    /// Adds `member` at the position that `place` chooses among the others.
    pub(in crate::raw) fn add(
        &self,
        pin: Pin<'_>,
        member: Arc<T>,
        place: impl Fn(&[Arc<T>]) -> usize,
    ) {
        let member = ManuallyDrop::new(member);
        loop {
            let old = self.0.load(pin);
            let others = old.map_or(&[][..], List::members);
            let mut members = Vec::with_capacity(others.len() + 1);
            members.extend(others.iter().map(uncounted));
            members.insert(place(others), uncounted(&member));
            let gone = old.and_then(|old| old.gone.clone());
            if let Some(unlinked) = self.0.exchange(old, List { members, gone }) {
                let bytes = old.map_or(0, List::bytes);
                unlinked
                    .into_iter()
                    .for_each(|it| pin.defer_drop(it, bytes));
                return;
            }
        }
    }

    /// Removes the members that have gone, once `settle` has taken over what is in them and has
    /// added them to the sum. Several threads may settle one member, and one sum is kept.
    pub(in crate::raw) fn prune(
        &self,
        pin: Pin<'_>,
        has_gone: impl Fn(&T) -> bool,
        settle: impl Fn(Option<&S>, &mut dyn Iterator<Item = &T>) -> S,
    ) {
        while let Some(old) = self.0.load(pin)
            && old.members.iter().any(|it| has_gone(it))
        {
            let (leaving, members): (Vec<_>, _) =
                (old.members().iter().map(uncounted)).partition(|it| has_gone(it));
            let mut items = leaving.iter().map(|it| &***it);
            let gone = Some(settle(old.gone.as_ref(), &mut items));
            if let Some(unlinked) = self.0.exchange(Some(old), List { members, gone }) {
                let bytes = old.bytes() + leaving.len() * Self::MEMBER_BYTES;
                let counts = Vec::from_iter(leaving.into_iter().map(ManuallyDrop::into_inner));
                return pin.defer_drop((unlinked, counts), bytes);
            }
        }
    }
}

impl<T, S> Drop for Roster<T, S> {
    fn drop(&mut self) {
        // SAFETY: nobody else can reach it.
        for member in unsafe { self.members_at_rest() } {
            drop(ManuallyDrop::into_inner(uncounted(member)));
        }
    }
}

/// The states of a lease, apart from the number of the period at whose end it may lapse.
const HELD: u64 = 0;
const LAPSED: u64 = u64::MAX;

/// A member that its thread writes only under a pin in which it has found the lease held.
///
/// Every access to the lease is `SeqCst`, and pairs with every other.
#[repr(C)]
pub(in crate::raw) struct Leased<T> {
    lease: AtomicU64,
    item: T,
}

impl<T> Deref for Leased<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.item
    }
}

impl<T> Leased<T> {
    fn change(&self, from: u64, to: u64) -> Result<u64, u64> {
        self.lease.compare_exchange(from, to, SeqCst, SeqCst)
    }

    /// If so, its thread has made its last write to it, and the caller sees that.
    pub(in crate::raw) fn has_lapsed(&self) -> bool {
        self.lease.load(SeqCst) == LAPSED
    }
}

impl<T, S> Roster<Leased<T>, S> {
    /// Now and then gives notice on each lease, and ends those that were not renewed since the last.
    pub(in crate::raw) fn give_notice(&self, pin: Pin<'_>) {
        // A lone member costs nobody anything, and a notice takes a cache line from each busy one.
        let members = self.members(pin);
        self.1.add(1);
        if !TINY && (members.len() <= 1 || !self.1.get().is_multiple_of(4)) {
            return;
        }
        // The next period cannot end while this thread is pinned, so the one that is named here
        // begins after the notice is given. By its end, so has every pin that found the lease held.
        let last = pin.grace().stamp() + OVERLAPPING_PERIODS;
        let ended = pin.grace().ended();
        for member in members {
            match member.lease.load(SeqCst) {
                HELD => _ = member.change(HELD, last),
                notice if notice <= ended => _ = member.change(notice, LAPSED),
                _ => {}
            }
        }
    }
}

/// A thread's hold on its member of a roster. Only that thread uses it.
pub(in crate::raw) struct Tenancy<T>(Cell<Option<Arc<Leased<T>>>>);

impl<T> Default for Tenancy<T> {
    fn default() -> Self {
        Self(Cell::new(None))
    }
}

impl<T: Send + Sync + 'static> Tenancy<T> {
    /// The member, whatever has become of its lease.
    ///
    /// # Safety
    ///
    /// The caller is the owner, and does not `renew` while the result is in use.
    #[inline]
    pub(in crate::raw) unsafe fn last(&self) -> Option<&Leased<T>> {
        // SAFETY: as the caller promises.
        unsafe { (*self.0.as_ptr()).as_deref() }
    }

    /// The member, which the thread may write during this pin, or `None` if it must `renew` first.
    ///
    /// # Safety
    ///
    /// The caller is the owner, and is pinned while the result is in use.
    #[inline]
    pub(in crate::raw) unsafe fn held(&self) -> Option<&T> {
        // SAFETY: a lease that is held now cannot lapse during this pin, so `renew` keeps it.
        let member = unsafe { self.last() }?;
        (member.lease.load(SeqCst) == HELD).then_some(&member.item)
    }

    /// Renews the lease. If it has lapsed, the thread gets a `new` member of `roster`.
    ///
    /// # Safety
    ///
    /// The caller is the owner.
    pub(in crate::raw) unsafe fn renew<'g, S: Clone + Send + 'static>(
        &'g self,
        pin: Pin<'g>,
        roster: &Roster<Leased<T>, S>,
        new: impl FnOnce() -> T,
    ) -> &'g T {
        // SAFETY: as in `held`. Only a lapse can come between the load and the exchange.
        if let Some(member) = unsafe { self.last() }
            && let notice = member.lease.load(SeqCst)
            && notice != LAPSED
            && member.change(notice, HELD).is_ok()
        {
            return &member.item;
        }
        let member = Arc::new(Leased {
            lease: AtomicU64::new(HELD),
            item: new(),
        });
        let item = &raw const member.item;
        roster.add(pin, Arc::clone(&member), <[_]>::len);
        // The allocator may have used the store meanwhile, and have finished with a member of its own.
        Self(Cell::new(self.0.replace(Some(member)))).end();
        // SAFETY: the roster keeps it at least for this pin.
        unsafe { &*item }
    }

    /// For an owner that has made its last write to the member.
    pub(in crate::raw) fn end(&self) {
        if let Some(member) = self.0.take() {
            member.lease.store(LAPSED, SeqCst);
        }
    }
}
