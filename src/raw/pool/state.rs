//! The word that decides an entry's fate.
//!
//! Every operation takes effect at one compare-and-swap on it, so a refresh, an expiry, a removal
//! and a replacement cannot both win. Slots and tags only follow.
//!
//! ```text
//!  bits     63..32               10     9       8        6..4   3   2         1         0
//!  live   | deadline ........................................ | 0 | unheard | endless | linked |
//!  pending| deadline ........................................ | 1 | endless | 0       | linked |
//!  other  | successor or ender | half | moved | passed | fate | 1 | unheard | 1       | linked |
//! ```
//!
//! Every access to a published state is `SeqCst`, and pairs with every other.

use std::num::NonZeroU32;

use super::moment::Moment;
use crate::sync::{AtomicU64, Ordering};

/// A node's position in the pool. Zero is an empty slot.
pub(in crate::raw) type NodeId = NonZeroU32;

/// The key lives in another node.
const LINKED: u64 = 1;
const ENDLESS: u64 = 1 << 1;
/// `on_add` has not returned yet, so the exit callback falls to its caller.
const UNHEARD: u64 = 1 << 2;
const NOT_LIVE: u64 = 1 << 3;
const PHASE: u64 = NOT_LIVE | 1 << 1;
const PENDING: u64 = NOT_LIVE;
const OTHER: u64 = PHASE;

const FATE_SHIFT: u32 = 4;
const FATE: u64 = 0b111 << FATE_SHIFT | PHASE;
const SUCCEEDED: u64 = 4 << FATE_SHIFT | OTHER;
const ABORTED: u64 = 5 << FATE_SHIFT | OTHER;
const CLAIMED: u64 = 6 << FATE_SHIFT | OTHER;

/// A later node goes on using the key, and will dispose of it.
const KEY_PASSED: u64 = 1 << 8;
/// The value was moved to a later node.
const VALUE_MOVED: u64 = 1 << 9;
/// Of a node that holds a passed key: the key or the value has been disposed of.
const HALF_EMPTIED: u64 = 1 << 10;
const NUMBER_SHIFT: u32 = 32;

/// When an entry expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Deadline(u64);

impl Deadline {
    pub(crate) const NEVER: Self = Self(u64::MAX << Moment::SPARE_BITS);

    #[inline]
    pub(crate) fn at(moment: Moment) -> Self {
        Self(moment.bits() << Moment::SPARE_BITS)
    }

    /// For an entry that was told never to expire, and only does because of a maximum lifetime.
    pub(crate) fn endless_until(ceiling: Moment) -> Self {
        Self(Self::at(ceiling).0 | (u64::from(ceiling != Moment::NEVER) * ENDLESS))
    }

    #[inline]
    pub(crate) fn is_endless(self) -> bool {
        self == Self::NEVER || self.0 & ENDLESS != 0
    }

    #[inline]
    pub(crate) fn moment(self) -> Moment {
        Moment::from_bits(self.0 >> Moment::SPARE_BITS)
    }
}

/// Why a live entry left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    Removed,
    Replaced,
    Evicted,
    Expired,
}

/// A copy of a node's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::raw) struct State(u64);

impl State {
    #[inline]
    pub(in crate::raw) fn live(deadline: Deadline, linked: bool, unheard: bool) -> Self {
        Self(deadline.0 | (u64::from(linked) * LINKED) | (u64::from(unheard) * UNHEARD))
    }

    #[inline]
    pub(in crate::raw) fn is_live(self) -> bool {
        self.0 & NOT_LIVE == 0
    }

    /// In a slot, but with a key that no other thread may read. Only its adder may commit it.
    #[inline]
    pub(in crate::raw) fn is_claimed(self) -> bool {
        self.0 & FATE == CLAIMED
    }

    /// In a slot, with a key that rivals may compare. Any thread may commit it.
    #[inline]
    pub(in crate::raw) fn is_pending(self) -> bool {
        self.0 & PHASE == PENDING
    }

    /// An add that is neither committed nor aborted yet.
    #[inline]
    pub(in crate::raw) fn is_undecided(self) -> bool {
        self.is_claimed() || self.is_pending()
    }

    pub(in crate::raw) fn is_aborted(self) -> bool {
        self.0 & FATE == ABORTED
    }

    #[inline]
    pub(in crate::raw) fn is_linked(self) -> bool {
        self.0 & LINKED != 0
    }

    /// Of a live state.
    #[inline]
    pub(in crate::raw) fn is_unheard(self) -> bool {
        self.0 & UNHEARD != 0
    }

    /// Whether the node has a key and a value of its own, and shares neither.
    #[inline]
    pub(in crate::raw) fn is_self_contained(self) -> bool {
        self.0 & (LINKED | KEY_PASSED | VALUE_MOVED) == 0
    }

    #[inline]
    pub(in crate::raw) fn key_passed(self) -> bool {
        self.0 & (PHASE | KEY_PASSED) == OTHER | KEY_PASSED
    }

    #[inline]
    pub(in crate::raw) fn value_moved(self) -> bool {
        self.0 & (PHASE | VALUE_MOVED) == OTHER | VALUE_MOVED
    }

    /// Of a live state. Of a pending one, it has only the moment.
    #[inline]
    pub(in crate::raw) fn deadline(self) -> Deadline {
        Deadline(self.0 & !(NOT_LIVE | UNHEARD | LINKED))
    }

    /// Of a live or pending state.
    #[inline]
    pub(in crate::raw) fn expires(self) -> bool {
        self.0 < Deadline::NEVER.0
    }

    #[inline]
    pub(in crate::raw) fn successor(self) -> Option<NodeId> {
        (self.0 & FATE == SUCCEEDED).then(|| NodeId::new(self.number()))?
    }

    /// Whether the thread with this number ended it, and so was credited with its permit.
    pub(in crate::raw) fn credits(self, thread: u32) -> bool {
        self.exit().is_some() && self.successor().is_none() && self.number() == thread
    }

    fn exit(self) -> Option<Exit> {
        use Exit::{Evicted, Expired, Removed, Replaced};
        let fate = (self.0 & FATE) >> FATE_SHIFT;
        let exit = [Removed, Replaced, Evicted, Expired, Replaced].get(fate as usize);
        exit.copied().filter(|_| self.0 & PHASE == OTHER)
    }

    #[inline]
    fn number(self) -> u32 {
        (self.0 >> NUMBER_SHIFT) as u32
    }

    #[inline]
    pub(in crate::raw) fn claimed(self) -> Self {
        Self(self.0 & LINKED | CLAIMED)
    }

    pub(in crate::raw) fn pending(self) -> Self {
        Self(self.0 & !(UNHEARD | ENDLESS) | (self.0 & ENDLESS) << 1 | PENDING)
    }

    /// Of a pending state.
    pub(in crate::raw) fn committed(self, unheard: bool) -> Self {
        let deadline = Deadline(self.deadline().0 | (self.0 >> 1 & ENDLESS));
        Self::live(deadline, self.is_linked(), unheard)
    }

    #[inline]
    pub(in crate::raw) fn with_deadline(self, deadline: Deadline) -> Self {
        Self(self.0 & (UNHEARD | LINKED) | deadline.0)
    }

    pub(in crate::raw) fn aborted(self) -> Self {
        Self(self.0 & LINKED | ABORTED)
    }

    /// Of a live state. `credited` is the number of a thread, or zero for none.
    #[inline]
    pub(in crate::raw) fn ended(self, exit: Exit, credited: u32) -> Self {
        self.dead((exit as u64) << FATE_SHIFT | OTHER, credited)
    }

    /// Of a live state.
    #[inline]
    pub(in crate::raw) fn succeeded_by(self, successor: NodeId) -> Self {
        self.dead(SUCCEEDED, successor.get())
    }

    /// Of a dead state.
    #[inline]
    pub(in crate::raw) fn passing_key(self, passing: bool) -> Self {
        Self(self.0 | (u64::from(passing) * KEY_PASSED))
    }

    #[inline]
    fn dead(self, fate: u64, number: u32) -> Self {
        Self(self.0 & (UNHEARD | LINKED) | fate | u64::from(number) << NUMBER_SHIFT)
    }
}

#[derive(Default)]
#[repr(transparent)]
pub(in crate::raw) struct AtomicState(AtomicU64);

impl AtomicState {
    #[inline]
    pub(in crate::raw) fn load(&self) -> State {
        State(self.0.load(Ordering::SeqCst))
    }

    /// Sets the state of a node that is not published.
    #[inline]
    pub(in crate::raw) fn prepare(&self, state: State) {
        // Release: pairs with `load` in a thread that checks an outdated removal intent, and must
        // then see that removal's permit released. Publication orders it for everyone else.
        self.0.store(state.0, Ordering::Release);
    }

    #[inline]
    #[must_use]
    pub(in crate::raw) fn change(&self, from: State, to: State) -> bool {
        let order = Ordering::SeqCst;
        self.0.compare_exchange(from.0, to.0, order, order).is_ok()
    }

    /// Records that `on_add` has returned. If the entry left meanwhile, the caller owes the exit
    /// callback.
    #[inline]
    #[must_use]
    pub(in crate::raw) fn mark_heard(&self) -> Option<Exit> {
        loop {
            let state = self.load();
            if !state.is_live() {
                return state.exit().filter(|_| state.0 & UNHEARD != 0);
            }
            if self.change(state, State(state.0 & !UNHEARD)) {
                return None;
            }
        }
    }

    /// Records that an aborted node's value and key now belong to another. Unless the key has
    /// `moved` too, this node goes on holding it.
    pub(in crate::raw) fn mark_superseded(&self, moved: bool) {
        let flags = KEY_PASSED | VALUE_MOVED | (u64::from(moved) * HALF_EMPTIED);
        self.0.fetch_or(flags, Ordering::SeqCst);
    }

    /// Records that a key holder's key or value is gone. `true` if both are: the caller frees it.
    #[must_use]
    pub(in crate::raw) fn mark_half_emptied(&self) -> bool {
        self.0.fetch_or(HALF_EMPTIED, Ordering::SeqCst) & HALF_EMPTIED != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_is_never_mistaken_for_a_fate() {
        for bits in (0..256).chain([Moment::NEVER.bits()]) {
            let deadline = Deadline::endless_until(Moment::from_bits(bits));
            let live = State::live(deadline, true, true);
            for state in [live, live.pending()] {
                assert!(!state.key_passed() && !state.value_moved() && !state.credits(0));
                assert!(!state.is_aborted() && !state.is_claimed());
                assert_eq!((state.successor(), state.exit()), (None, None));
                assert_eq!(state.deadline().moment(), deadline.moment());
            }
            assert_eq!(
                (live.deadline(), live.pending().committed(true)),
                (deadline, live)
            );
        }
    }

    #[test]
    fn a_death_keeps_the_link_and_names_its_cause() {
        let state = State::live(Deadline::NEVER, true, true);
        for exit in [Exit::Removed, Exit::Replaced, Exit::Evicted, Exit::Expired] {
            let dead = state.ended(exit, 7);
            assert_eq!((dead.exit(), dead.successor()), (Some(exit), None));
            assert!(dead.is_linked() && dead.credits(7) && !dead.credits(8));
        }
        let replaced = state.succeeded_by(NodeId::new(8).unwrap());
        assert_eq!(replaced.exit(), Some(Exit::Replaced));
        assert!(replaced.successor() == NodeId::new(8) && !replaced.credits(8));
    }
}
