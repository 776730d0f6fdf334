//! Adding a key so that, of racing adds, exactly one wins and none waits.
//!
//! An adder publishes a *claimed* node in a vacant slot, and searches the key's places again. Of two
//! adders at least one sees the other. One that meets no undecided node commits its own. Nobody else
//! has then read its key, so a refusal can still hand that back.
//!
//! Otherwise it makes its node *pending*, and aborts the claimed ones that it meets. Between pending
//! twins the earlier slot wins: a thread aborts a later twin and finishes the add of an earlier one.
//! So only a still earlier twin can stop the earliest, and there are few slots. The idea is from
//! Purcell and Harris, "Non-blocking hashtables with open addressing" (2005).

use super::draft::{Draft, KeySource};
use super::entry::{Entry, Rehash};
use super::guard::Guard;
use super::index::{KeyHash, NoSlot, Place, Tier, Usage};
use super::pool::{Deadline, State};
use super::thread::Local;
use crate::unwind::FirstPanic;

/// How an entry starts its life.
#[derive(Clone, Copy)]
pub(crate) struct Arrival<'a> {
    pub(crate) hash: KeyHash,
    pub(crate) deadline: Deadline,
    /// Whether there is an `on_add`. It is the same for all of a store's entries.
    pub(crate) unheard: bool,
    pub(crate) usage: Usage,
    /// Asked after the node is published and before it can be committed; `true` abandons the add.
    /// A thread that makes it true and then calls [`Guard::abort_adds`] knows that the add has
    /// happened or never will.
    pub(crate) veto: Option<&'a dyn Fn() -> bool>,
}

#[must_use]
pub(crate) enum Addition<'g, K, V, L: Local> {
    /// The draft is spent. If `Eq` panicked while a rival committed the entry, the caller completes
    /// the add and then resumes the panic.
    Won(Entry<'g, K, V, L>, FirstPanic),
    /// A twin, a rebuild or the veto was in the way. The draft can be used again, but its fields
    /// must be set afresh.
    Lost,
    /// The draft is as it was.
    NoSlot(NoSlot),
    /// It lost, and there is no node for another try. The draft is spent.
    OutOfMemory(K, V),
}

impl<'g, K: Eq, V, L: Local> Draft<'g, K, V, L> {
    #[inline(always)]
    pub(crate) fn add(
        &mut self,
        arrival: Arrival<'_>,
        rehash: impl Fn(&K) -> KeyHash,
    ) -> Addition<'g, K, V, L> {
        let (guard, hash, id) = (self.guard, arrival.hash, self.id);
        let (index, pin) = (&guard.store().index, guard.pin());
        assert!(!matches!(self.key, KeySource::BorrowedFrom(_)));
        let live = self.state(arrival.deadline, arrival.unheard);
        let home = index.claim_home(index.segment(pin, hash.bits()), hash);
        let place = match home {
            Some(place) => place,
            // A key that rivals have seen cannot be handed back, so it is not refused.
            None => match guard.claim(hash, live.is_linked(), &rehash) {
                Ok(place) => place,
                Err(why) => return Addition::NoSlot(why),
            },
        };
        place.set_usage(arrival.usage);
        self.node.state.prepare(live.claimed());
        place.publish(id);
        self.key = KeySource::Spent;
        let mine = Entry {
            guard,
            item: self.item(live),
            id,
            place,
        };
        let mut panic = FirstPanic::default();
        // If the segment is open now, any copy of it will see the node.
        if !(arrival.veto.is_none()
            && place.segment.is_open()
            && ((home.is_some() && place.is_alone_at_home(hash)) || place.is_alone(hash))
            && self.node.state.change(live.claimed(), live))
        {
            crate::cold::cold_path();
            match mine.contest(hash, arrival.veto) {
                Ok(caught) => panic = caught,
                Err(Ok(draft)) => {
                    *self = draft;
                    return Addition::Lost;
                }
                Err(Err((key, value))) => return Addition::OutOfMemory(key, value),
            }
        }
        if live.expires() {
            index.note_deadline(pin, place, live, true);
        }
        index.note_usage(pin, place, arrival.usage);
        Addition::Won(mine, panic)
    }
}

impl<'g, K, V, L: Local> Guard<K, V, L> {
    #[inline(never)]
    fn claim(
        &'g self,
        hash: KeyHash,
        collide: bool,
        rehash: Rehash<'_, K>,
    ) -> Result<Place<'g>, NoSlot> {
        (self.store().index).claim(self.pin(), hash, collide, &self.hash_node(rehash))
    }

    /// Aborts every undecided add that might be of a key with this hash.
    #[cold]
    pub(crate) fn abort_adds(&self, hash: KeyHash) {
        self.slots().segment(hash.bits()).search(hash, |place| {
            // A claimed node may become pending instead.
            while let Some(rival) = self.store().index.occupant(self.pin(), place)
                && rival.state.is_undecided()
            {
                rival.abort();
            }
            None::<()>
        });
    }
}

/// What stands in the way of a claimed node.
enum Obstacle {
    LiveTwin(Tier),
    Undecided,
}

/// A draft for another try, or the key and value if there is no node for one.
type Retry<'g, K, V, L> = Result<Draft<'g, K, V, L>, (K, V)>;

/// For the adder's own entry, which has the state that it will have if it is committed.
impl<'g, K: Eq, V, L: Local> Entry<'g, K, V, L> {
    /// Sees the node committed, or else aborted and its contents moved to a new draft.
    #[inline(never)]
    fn contest(
        self,
        hash: KeyHash,
        veto: Option<&dyn Fn() -> bool>,
    ) -> Result<FirstPanic, Retry<'g, K, V, L>> {
        let (index, live) = (&self.guard.store().index, self.item.state);
        let own = || index.read(self.guard.pin(), self.id);
        let (mut panic, mut was_pending) = (FirstPanic::default(), false);
        let mut twin = None;
        panic.catch(|| {
            if !self.place.segment.is_open() || veto.is_some_and(|veto| veto()) {
                return;
            }
            match self.first_obstacle(hash) {
                None => _ = own().word().change(live.claimed(), live),
                Some(Obstacle::LiveTwin(tier)) => twin = Some(tier),
                Some(Obstacle::Undecided) => {
                    was_pending = own().word().change(live.claimed(), live.pending());
                    if was_pending {
                        twin = self.decide(hash);
                    }
                }
            }
        });
        // Whoever decides first is final, and a rival may have committed it.
        if let undecided = own()
            && undecided.state.is_undecided()
        {
            undecided.abort();
        }
        if !own().state.is_aborted() {
            return Ok(panic);
        }
        // With an inconsistent hasher, only this node's spill may lead to the twin. It stays counted,
        // or the caller would miss the twin and lose to it again, without end.
        let uncounted = twin
            .is_none_or(|tier| tier == Tier::Primary)
            .then_some(hash);
        index.unlink(self.guard.pin(), self.place, self.id, live, uncounted);
        let retry = self.redraft(was_pending || live.is_linked());
        panic.resume();
        Err(retry.expect("tierhash: out of memory"))
    }

    fn first_obstacle(self, hash: KeyHash) -> Option<Obstacle> {
        self.place.segment.search(hash, |place| {
            let other = self.guard.store().index.occupant(self.guard.pin(), place)?;
            if other.id == self.id {
                None
            } else if other.state.is_live() {
                (self.guard.entry(place, other).key() == self.key())
                    .then(|| Obstacle::LiveTwin(place.tier()))
            } else {
                other.state.is_undecided().then_some(Obstacle::Undecided)
            }
        })
    }

    /// Tries to commit the pending node, or else the earliest pending twin. Gives the tier of a live
    /// twin that was in the way.
    fn decide(self, hash: KeyHash) -> Option<Tier> {
        let (index, pin) = (&self.guard.store().index, self.guard.pin());
        let (mut id, mut place, mut pending) = (self.id, self.place, self.item.state.pending());
        // A twin may have been added to a later segment before the candidate became pending.
        while let Some(current) = index.follow(pin, place) {
            match current
                .segment
                .search(hash, |other| self.outranking(other, current))
            {
                None => {
                    let linked = pending.is_linked();
                    let live =
                        State::live(pending.deadline(), linked, self.item.state.is_unheard());
                    let _ = index.read(pin, id).word().change(pending, live);
                    break;
                }
                Some(twin) if twin.item.state.is_live() => return Some(twin.place.tier()),
                Some(twin) => (id, place, pending) = (twin.id, twin.place, twin.item.state),
            }
        }
        None
    }

    /// The twin in `place`, if it outranks the pending one in `candidate`. If not, it is aborted.
    fn outranking(self, place: Place<'g>, candidate: Place<'g>) -> Option<Self> {
        if place.number() == candidate.number() {
            return None;
        }
        let (index, pin) = (&self.guard.store().index, self.guard.pin());
        let mut other = index.occupant(pin, place)?;
        loop {
            if other.state.is_live() || other.state.is_pending() {
                let twin =
                    Some(self.guard.entry(place, other)).filter(|it| it.key() == self.key())?;
                if other.state.is_live() || place.number() < candidate.number() {
                    return Some(twin);
                }
            } else if !other.state.is_claimed() {
                return None;
            }
            // If the abort fails, the node has moved on to a later phase.
            other.abort();
            other = index.latest(pin, other.id);
        }
    }

    /// Moves the contents of the aborted and unlinked node out, and retires it. `None` if there is
    /// no memory, and the key `was_seen` by other threads.
    fn redraft(self, was_seen: bool) -> Option<Retry<'g, K, V, L>> {
        let guard = self.guard;
        // SAFETY: only its adder retires an aborted node. Other threads never read its value, nor
        // its key unless it was seen, and the mark keeps what is moved from being dropped again.
        unsafe {
            let node = guard.store().node(self.id);
            if !was_seen {
                let (key, value) = (node.take_key(), node.take_value());
                node.state.mark_superseded(true);
                guard.retire(self.id);
                return Some(guard.draft(key, value));
            }
            let draft = guard.allocate().ok().map(|(id, _)| {
                node.state.mark_superseded(false);
                guard.link(
                    id,
                    (self.id, self.item.state),
                    node.take_value(),
                    KeySource::Inherited,
                )
            });
            guard.retire(self.id);
            draft.map(Ok)
        }
    }
}
