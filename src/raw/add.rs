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
use super::entry::Entry;
use super::find::Rehash;
use super::guard::Guard;
use super::index::{KeyHash, NoSlot, Slot, Tier};
use super::pool::{Deadline, State};
use super::thread::Local;
use crate::cold::out_of_line;
use crate::unwind::FirstPanic;

/// How an entry starts its life.
#[derive(Clone, Copy)]
pub(crate) struct Arrival<'a> {
    pub(crate) hash: KeyHash,
    pub(crate) deadline: Deadline,
    /// Whether there is an `on_add`. It is the same for all of a store's entries.
    pub(crate) unheard: bool,
    /// The eviction policy's rank or stamp.
    pub(crate) usage: Option<u64>,
    /// Asked after the node is published and before it can be committed; `true` abandons the add.
    /// It must not panic.
    /// A thread that makes it true and then calls [`Guard::abort_adds`] knows that the add has
    /// happened or never will.
    pub(crate) veto: Option<&'a dyn Fn() -> bool>,
}

impl Arrival<'_> {
    #[inline]
    fn is_vetoed(&self) -> bool {
        self.veto.is_some_and(|veto| veto())
    }
}

#[must_use]
pub(crate) enum Addition<'g, K, V, L: Local> {
    /// The draft is spent. If `Eq` panicked while a rival committed the entry, the caller completes
    /// the add and then resumes the panic.
    Won(Entry<'g, K, V, L>, FirstPanic),
    /// A twin, a rebuild or the veto was in the way. The draft can be used again, but its fields
    /// must be set afresh.
    Lost,
    /// The parts of the draft can be taken back.
    NoSlot(NoSlot),
}

impl<'g, K: Eq, V, L: Local> Draft<'g, K, V, L> {
    #[inline(always)]
    pub(crate) fn add(
        &mut self,
        arrival: Arrival<'_>,
        rehash: impl Rehash<K>,
    ) -> Addition<'g, K, V, L> {
        let (guard, hash, id) = (self.guard, arrival.hash, self.id);
        let index = guard.index();
        assert!(!matches!(self.key, KeySource::BorrowedFrom(_)));
        let live = State::live(arrival.deadline, self.is_linked(), arrival.unheard);
        let slot = match index.claim_home(hash) {
            Some(slot) => slot,
            None => {
                // A key that rivals have seen cannot be handed back, so it is not refused.
                let collide = live.is_linked() || guard.store().capacity.is_none();
                match index.claim(hash, collide, &guard.hash_node(rehash)) {
                    Ok(slot) => slot,
                    Err(why) => return Addition::NoSlot(why),
                }
            }
        };
        if let Some(usage) = arrival.usage {
            slot.set_usage(usage);
        }
        self.node.state.prepare(live.claimed());
        slot.publish(id);
        self.key = KeySource::Spent;
        let mine = Entry::new(guard, (id, self.node), live, slot);
        let mut panic = FirstPanic::default();
        // If the segment is open now, any copy of it will see the node.
        if !(slot.segment.is_open()
            && !arrival.is_vetoed()
            && slot.is_alone(hash)
            && self.node.state.change(live.claimed(), live))
        {
            match out_of_line(move || mine.contest(arrival)) {
                Ok(caught) => panic = caught,
                Err(draft) => {
                    *self = draft;
                    return match self.key {
                        KeySource::Stranded => Addition::NoSlot(NoSlot::OutOfMemory),
                        _ => Addition::Lost,
                    };
                }
            }
        }
        if live.expires() {
            index.note_deadline(slot, live, true);
        }
        if arrival.usage.is_some() {
            index.note_usage(slot);
        }
        Addition::Won(mine, panic)
    }
}

impl<K, V, L: Local> Guard<K, V, L> {
    /// Aborts every undecided add that might be of a key with this hash.
    #[cold]
    pub(crate) fn abort_adds(&self, hash: KeyHash) {
        for slot in self.index().search(hash) {
            // A claimed node may become pending instead.
            while let Some(rival) = self.index().node_in(slot)
                && rival.state.is_undecided()
            {
                rival.abort();
            }
        }
    }
}

/// What stands in the way of a claimed node.
enum Obstacle {
    LiveTwin(Tier),
    Undecided,
}

/// For the adder's own entry, which has the state that it will have if it is committed.
impl<'g, K: Eq, V, L: Local> Entry<'g, K, V, L> {
    /// Sees the node committed, or else aborted and its contents moved to a new draft.
    fn contest(self, arrival: Arrival<'_>) -> Result<FirstPanic, Draft<'g, K, V, L>> {
        let hash = arrival.hash;
        let (index, live) = (self.guard.index(), self.state);
        let own = || index.read(self.id);
        let (mut panic, mut was_pending) = (FirstPanic::default(), false);
        let mut twin = None;
        panic.catch(|| {
            if !self.slot.segment.is_open() || arrival.is_vetoed() {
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
        if let Some(undecided) = Some(own()).filter(|it| it.state.is_undecided()) {
            undecided.abort();
        }
        if !own().state.is_aborted() {
            return Ok(panic);
        }
        // With an inconsistent hasher, only this node's spill may lead to the twin. It stays counted,
        // or the caller would miss the twin and lose to it again, without end.
        let uncounted = Some(hash).filter(|_| twin.is_none_or(|tier| tier == Tier::Primary));
        index.unlink(self.slot, self.id, live, uncounted);
        let retry = self.redraft(was_pending || live.is_linked());
        panic.resume();
        Err(retry.expect("tierhash: out of memory"))
    }

    fn first_obstacle(self, hash: KeyHash) -> Option<Obstacle> {
        self.slot.segment.search(hash).find_map(|slot| {
            let other = self.guard.index().node_in(slot)?;
            if other.id == self.id {
                None
            } else if other.state.is_live() {
                (self.guard.entry(slot, other).key() == self.key())
                    .then(|| Obstacle::LiveTwin(slot.tier()))
            } else {
                other.state.is_undecided().then_some(Obstacle::Undecided)
            }
        })
    }

    /// Tries to commit the pending node, or else the earliest pending twin. Gives the tier of a live
    /// twin that was in the way.
    fn decide(self, hash: KeyHash) -> Option<Tier> {
        let index = self.guard.index();
        let (mut id, mut slot, mut pending) = (self.id, self.slot, self.state.pending());
        // A twin may have been added to a later segment before the candidate became pending.
        while let Some(current) = index.follow(slot) {
            let mut others = current.segment.search(hash);
            match others.find_map(|other| self.outranking(other, current)) {
                None => {
                    let live = pending.committed(self.state.is_unheard());
                    let _ = index.read(id).word().change(pending, live);
                    break;
                }
                Some(twin) if twin.state.is_live() => return Some(twin.slot.tier()),
                Some(twin) => (id, slot, pending) = (twin.id, twin.slot, twin.state),
            }
        }
        None
    }

    /// The twin in `slot`, if it outranks the pending one in `candidate`. If not, it is aborted.
    fn outranking(self, slot: Slot<'g>, candidate: Slot<'g>) -> Option<Self> {
        if slot.number() == candidate.number() {
            return None;
        }
        let index = self.guard.index();
        let mut other = index.node_in(slot)?;
        loop {
            if other.state.is_live() || other.state.is_pending() {
                let twin =
                    Some(self.guard.entry(slot, other)).filter(|it| it.key() == self.key())?;
                if other.state.is_live() || slot.number() < candidate.number() {
                    return Some(twin);
                }
            } else if !other.state.is_claimed() {
                return None;
            }
            // If the abort fails, the node has moved on to a later phase.
            other.abort();
            other = index.latest(other.id);
        }
    }

    /// Moves the contents of the aborted and unlinked node out, and retires it. `None` if there is
    /// no memory, and the key `was_seen` by other threads.
    fn redraft(self, was_seen: bool) -> Option<Draft<'g, K, V, L>> {
        let (guard, old) = (self.guard, self.node);
        let draft = |id, node, key| Draft {
            guard,
            node,
            id,
            key,
        };
        // SAFETY: only its adder retires an aborted node. Other threads never read its value, nor
        // its key unless it was seen, and the mark keeps what is moved from being dropped again.
        unsafe {
            let retry = match guard.allocate() {
                Err(_) if !was_seen => return Some(draft(self.id, old, KeySource::Stranded)),
                Err(_) => None,
                Ok(new) if was_seen => {
                    Some(guard.link(new, self, old.value.take(), KeySource::Inherited))
                }
                Ok((id, node)) => {
                    node.key.put(old.key.take());
                    node.value.put(old.value.take());
                    Some(draft(id, node, KeySource::Own))
                }
            };
            if retry.is_some() {
                old.state.mark_superseded(!was_seen);
            }
            guard.retire(self.id);
            retry
        }
    }
}
