//! The word that decides an entry's fate.
//!
//! Every operation takes effect at one compare-and-swap on it, so a refresh, an expiry, a removal
//! and a replacement cannot both win. Slots and tags only follow.
//!
//! ```text
//!  bits    63..32                 9       8        7      6..4     3        2      1..0
//!  alive  | deadline ........................................ | unheard | linked | phase |
//!  dead   | successor or ender | half | moved | passed | fate | unheard | linked | DEAD  |
//! ```
//!
//! Every access to a published state is `SeqCst`, and pairs with every other.

use std::time::Duration;

use super::node::NodeId;
use crate::sync::{AtomicU64, Ordering};

const PHASE: u64 = 0b11;
const LIVE: u64 = 0;
const PENDING: u64 = 1;
const TENTATIVE: u64 = 2;
const DEAD: u64 = 3;

/// The key lives in another node.
const LINKED: u64 = 1 << 2;
/// `on_add` has not returned yet, so the exit callback falls to its caller.
const UNHEARD: u64 = 1 << 3;
const DEADLINE_SHIFT: u32 = 4;
const BELOW_DEADLINE: u64 = (1 << DEADLINE_SHIFT) - 1;

const FATE_SHIFT: u32 = 4;
const FATE: u64 = 0b111 << FATE_SHIFT;
const SUCCEEDED: u64 = 4 << FATE_SHIFT;
const ABORTED: u64 = 5 << FATE_SHIFT;
/// A later node goes on using the key, and will dispose of it.
const KEY_PASSED: u64 = 1 << 7;
/// The value was moved to a later node.
const VALUE_MOVED: u64 = 1 << 8;
/// Of a node that holds a passed key: the key or the value has been disposed of.
const HALF_EMPTIED: u64 = 1 << 9;
const NUMBER_SHIFT: u32 = 32;

/// A reading of a table's clock, in 60 bits: nanoseconds for its first 18 years, and microseconds
/// for the next 18,000.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

impl Moment {
    pub(crate) const ZERO: Self = Self(0);
    /// Later than any reading.
    pub(crate) const NEVER: Self = Self(u64::MAX >> DEADLINE_SHIFT);
    pub(crate) const LAST_READING: Self = Self(Self::NEVER.0 - 1);

    const EXACT_SECONDS: u64 = (1 << 59) / 1_000_000_000;
    const EXACT: u64 = Self::EXACT_SECONDS * 1_000_000_000;

    /// Rounds down, and gives [`Self::NEVER`] for what is out of range.
    #[inline]
    pub(crate) fn new(time: Duration) -> Self {
        if time.as_secs() < Self::EXACT_SECONDS {
            return Self(time.as_nanos() as u64);
        }
        std::hint::cold_path();
        let micros = (time - Duration::from_secs(Self::EXACT_SECONDS)).as_micros();
        Self((u128::from(Self::EXACT) + micros).min(Self::NEVER.0.into()) as u64)
    }

    /// The moment `lifetime` after a reading in nanoseconds, by a shorter way than [`Self::new`].
    #[inline]
    pub(crate) fn after_nanos(reading: u64, lifetime: Duration) -> Self {
        if lifetime.as_secs() < Self::EXACT_SECONDS
            && let Some(sum @ ..Self::EXACT) = reading.checked_add(lifetime.as_nanos() as u64)
        {
            return Self(sum);
        }
        std::hint::cold_path();
        Self::new(Duration::from_nanos(reading).saturating_add(lifetime))
    }

    pub(crate) fn as_duration(self) -> Duration {
        Duration::from_nanos(self.0.min(Self::EXACT))
            + Duration::from_micros(self.0.saturating_sub(Self::EXACT))
    }

    #[inline]
    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    pub(crate) fn from_bits(bits: u64) -> Self {
        Self(bits.min(Self::NEVER.0))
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
pub(super) struct State(u64);

impl State {
    #[inline]
    pub(super) fn live(deadline: Moment, linked: bool, unheard: bool) -> Self {
        Self(
            (deadline.0 << DEADLINE_SHIFT)
                | (u64::from(linked) * LINKED)
                | (u64::from(unheard) * UNHEARD)
                | LIVE,
        )
    }

    #[inline]
    pub(super) fn is_live(self) -> bool {
        self.0 & PHASE == LIVE
    }

    #[inline]
    pub(super) fn is_live_with_own_key(self) -> bool {
        self.0 & (PHASE | LINKED) == LIVE
    }

    /// Of a live state: whether its deadline is other than [`Moment::NEVER`].
    #[inline]
    pub(super) fn expires(self) -> bool {
        self.0 < Moment::NEVER.0 << DEADLINE_SHIFT
    }

    /// Published, and waiting for any thread to commit it.
    #[inline]
    pub(super) fn is_pending(self) -> bool {
        self.0 & PHASE == PENDING
    }

    /// Published, but only its adder may commit it.
    #[inline]
    pub(super) fn is_tentative(self) -> bool {
        self.0 & PHASE == TENTATIVE
    }

    #[inline]
    pub(super) fn is_dead(self) -> bool {
        self.0 & PHASE == DEAD
    }

    #[inline]
    pub(super) fn is_aborted(self) -> bool {
        self.0 & (PHASE | FATE) == DEAD | ABORTED
    }

    #[inline]
    pub(super) fn is_linked(self) -> bool {
        self.0 & LINKED != 0
    }

    #[inline]
    pub(super) fn is_unheard(self) -> bool {
        self.0 & UNHEARD != 0
    }

    #[inline]
    pub(super) fn key_passed(self) -> bool {
        self.is_dead() && self.0 & KEY_PASSED != 0
    }

    #[inline]
    pub(super) fn value_moved(self) -> bool {
        self.is_dead() && self.0 & VALUE_MOVED != 0
    }

    /// Meaningful unless dead.
    #[inline]
    pub(super) fn deadline(self) -> Moment {
        Moment(self.0 >> DEADLINE_SHIFT)
    }

    #[inline]
    pub(super) fn successor(self) -> Option<NodeId> {
        (self.0 & (PHASE | FATE) == DEAD | SUCCEEDED).then(|| NodeId::new(self.number()))?
    }

    /// Whether the thread in `seat` ended it, and so was credited with its permit.
    pub(super) fn credits(self, seat: u32) -> bool {
        self.is_dead() && self.0 & FATE < SUCCEEDED && self.number() == seat + 1
    }

    pub(super) fn exit(self) -> Option<Exit> {
        const BY_FATE: [Exit; 5] = [
            Exit::Removed,
            Exit::Replaced,
            Exit::Evicted,
            Exit::Expired,
            Exit::Replaced,
        ];
        BY_FATE
            .get(((self.0 & FATE) >> FATE_SHIFT) as usize)
            .copied()
            .filter(|_| self.is_dead())
    }

    #[inline]
    fn number(self) -> u32 {
        (self.0 >> NUMBER_SHIFT) as u32
    }

    #[inline]
    pub(super) fn pending(self, tentative: bool) -> Self {
        Self(self.0 & !PHASE | if tentative { TENTATIVE } else { PENDING })
    }

    #[inline]
    pub(super) fn committed(self) -> Self {
        Self(self.0 & !PHASE | LIVE)
    }

    #[inline]
    pub(super) fn with_deadline(self, deadline: Moment) -> Self {
        Self(self.0 & BELOW_DEADLINE | deadline.0 << DEADLINE_SHIFT)
    }

    #[inline]
    pub(super) fn aborted(self) -> Self {
        self.dead(ABORTED, 0)
    }

    #[inline]
    pub(super) fn ended(self, exit: Exit, credited_seat: Option<u32>) -> Self {
        self.dead(
            (exit as u64) << FATE_SHIFT,
            credited_seat.map_or(0, |seat| seat + 1),
        )
    }

    #[inline]
    pub(super) fn succeeded_by(self, successor: NodeId) -> Self {
        self.dead(SUCCEEDED, successor.get())
    }

    /// Of a dead state.
    #[inline]
    pub(super) fn passing_key(self, passing: bool) -> Self {
        Self(self.0 | (u64::from(passing) * KEY_PASSED))
    }

    #[inline]
    fn dead(self, fate: u64, number: u32) -> Self {
        Self(self.0 & (LINKED | UNHEARD) | DEAD | fate | u64::from(number) << NUMBER_SHIFT)
    }
}

#[derive(Default)]
#[repr(transparent)]
pub(super) struct AtomicState(AtomicU64);

impl AtomicState {
    #[inline]
    pub(super) fn load(&self) -> State {
        State(self.0.load(Ordering::SeqCst))
    }

    /// Sets the state of a node that is not published.
    #[inline]
    pub(super) fn prepare(&self, state: State) {
        // Release: pairs with `load` in a thread that checks an outdated removal intent, and must
        // then see that removal's permit released. Publication orders it for everyone else.
        self.0.store(state.0, Ordering::Release);
    }

    #[inline]
    #[must_use]
    pub(super) fn change(&self, from: State, to: State) -> bool {
        self.0
            .compare_exchange(from.0, to.0, Ordering::SeqCst, Ordering::SeqCst)
            .is_ok()
    }

    /// Records that `on_add` has returned. If the entry left meanwhile, the caller owes the exit
    /// callback.
    #[must_use]
    pub(super) fn mark_heard(&self) -> Option<Exit> {
        State(self.0.fetch_and(!UNHEARD, Ordering::SeqCst)).exit()
    }

    /// Records that an aborted node's key and value now belong to another.
    pub(super) fn mark_superseded(&self) {
        self.0.fetch_or(KEY_PASSED | VALUE_MOVED, Ordering::SeqCst);
    }

    /// Records that a key holder's key or value is gone. `true` if both are: the caller frees it.
    #[must_use]
    pub(super) fn mark_half_emptied(&self) -> bool {
        self.0.fetch_or(HALF_EMPTIED, Ordering::SeqCst) & HALF_EMPTIED != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const YEAR: Duration = Duration::from_secs(365 * 86_400);

    #[test]
    fn moments_keep_their_order_and_their_precision() {
        let edge = Duration::from_secs(Moment::EXACT_SECONDS);
        let (nano, micro) = (Duration::from_nanos(1), Duration::from_micros(1));
        let times = [
            Duration::ZERO,
            nano,
            YEAR * 18,
            edge - nano,
            edge,
            edge + micro,
            YEAR * 18_000,
        ];
        assert!(times.map(Moment::new).is_sorted_by(|a, b| a < b));
        assert_eq!(times.map(|time| Moment::new(time).as_duration()), times);
        assert_eq!(Moment::new(Duration::MAX), Moment::NEVER);
    }

    #[test]
    fn the_short_way_to_a_deadline_agrees_with_the_long() {
        let edge = Duration::from_secs(Moment::EXACT_SECONDS);
        let lifetimes = [YEAR, edge - YEAR, edge, YEAR * 600, Duration::MAX];
        for reading in [0, 1, YEAR.as_nanos() as u64, Moment::EXACT, u64::MAX >> 1] {
            for lifetime in lifetimes {
                let sum = Duration::from_nanos(reading).saturating_add(lifetime);
                assert_eq!(Moment::after_nanos(reading, lifetime), Moment::new(sum));
            }
        }
    }

    #[test]
    fn a_deadline_is_never_mistaken_for_a_fate() {
        let state = State::live(Moment::NEVER, false, false);
        assert!(!state.key_passed() && !state.value_moved() && !state.is_aborted());
        assert_eq!((state.successor(), state.exit()), (None, None));
    }

    #[test]
    fn a_death_keeps_the_flags_and_names_its_cause() {
        let state = State::live(Moment::NEVER, true, true);
        for exit in [Exit::Removed, Exit::Replaced, Exit::Evicted, Exit::Expired] {
            let dead = state.ended(exit, Some(7));
            assert_eq!((dead.exit(), dead.successor()), (Some(exit), None));
            assert!(dead.is_linked() && dead.is_unheard() && dead.credits(7) && !dead.credits(8));
        }
        let replaced = state.succeeded_by(NodeId::new(8).unwrap());
        assert_eq!(
            (replaced.exit(), replaced.successor()),
            (Some(Exit::Replaced), NodeId::new(8))
        );
        assert!(!replaced.credits(7));
    }
}
