//! What the callers of one key share: how far its load has got, its outcome, and who to wake.
//!
//! A leader that leaves without an outcome wakes one waiter, who leads the same call with its own
//! loader. The rest sleep on, so a run of failures costs each caller a few polls.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Poll, Waker};

use super::lock;
use crate::sync::blocking::thread::{self, ThreadId};
use crate::sync::blocking::{self, Mutex};

/// The leader's key, which its call shows to later callers. It need not be `Clone`.
pub(super) type SharedKey<K> = blocking::Arc<K>;
pub(super) type SharedError = Arc<dyn Any + Send + Sync>;

#[derive(Clone)]
pub(super) enum Outcome<V> {
    Value(V),
    /// A batch's source gave nothing for the key.
    Absent,
    Error(SharedError),
}

/// User code runs under the first two locks, and never under the third.
pub(super) struct Call<K, V> {
    /// `None` once the key is on its way into the cache.
    key: Mutex<Option<SharedKey<K>>>,
    /// With the version of the key's watch under which it was loaded.
    outcome: Mutex<Option<(u64, Outcome<V>)>>,
    state: Mutex<State>,
}

struct State {
    phase: Phase,
    tickets: u64,
    /// The waiters that have a loader, and so could lead.
    successors: usize,
    /// By ticket, so that the lead is offered in order of arrival.
    wakers: BTreeMap<u64, Waker>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// It has a leader, which may be inside its loader on this thread.
    Led(Option<ThreadId>),
    /// Whoever looks next becomes the leader.
    Vacant,
    /// The value of this version can be had, but waits its turn in a batch to be stored.
    Offered(u64),
    Storing(ThreadId),
    Ended,
}

/// A waiter's place in a call.
pub(super) struct Ticket {
    number: u64,
    /// The oldest version that may answer it: a load that was overtaken before it came is too old.
    since: u64,
}

impl Ticket {
    /// Set in the number of a waiter that has no loader, which puts it last.
    const OBSERVER: u64 = 1 << 63;

    fn can_lead(&self) -> bool {
        self.number & Self::OBSERVER == 0
    }
}

pub(super) enum Joined {
    /// It was vacant.
    Lead,
    Wait(Ticket),
}

pub(super) enum Woken {
    Lead,
    Done,
}

impl<K, V> Call<K, V> {
    /// A call that its maker leads.
    pub(super) fn new(key: SharedKey<K>) -> Self {
        Self {
            key: Mutex::new(Some(key)),
            outcome: Mutex::new(None),
            state: Mutex::new(State {
                phase: Phase::Led(None),
                tickets: 0,
                successors: 0,
                wakers: BTreeMap::new(),
            }),
        }
    }

    /// `None` if this is not a call to wait for.
    ///
    /// # Panics
    ///
    /// If it is called from inside this call's loader.
    pub(super) fn join(&self, key: &K, version: u64) -> Option<Joined>
    where
        K: Eq,
    {
        // Held throughout, so that the leader cannot take the key between the match and the ticket.
        let own_key = lock(&self.key);
        let since = match own_key.as_deref() {
            Some(own_key) if own_key != key => return None,
            Some(_) => version,
            // It may be this key that is being stored: wait for that, but take no outcome.
            None => u64::MAX,
        };
        let mut state = lock(&self.state);
        match state.phase {
            Phase::Led(Some(thread)) if thread == thread::current().id() => {
                panic!(
                    "tierhash: a loader asked for its own key, and would wait for itself for ever"
                )
            }
            Phase::Vacant => {
                state.phase = Phase::Led(None);
                Some(Joined::Lead)
            }
            Phase::Offered(offered) if offered < since => None,
            Phase::Storing(thread) if thread == thread::current().id() => None,
            _ => {
                state.tickets += 1;
                state.successors += 1;
                let number = state.tickets;
                Some(Joined::Wait(Ticket { number, since }))
            }
        }
    }

    /// A ticket for a leader that hands its loader to a task, and then waits for that.
    pub(super) fn observe(&self) -> Ticket {
        let mut state = lock(&self.state);
        state.tickets += 1;
        Ticket {
            number: state.tickets | Ticket::OBSERVER,
            since: 0,
        }
    }

    pub(super) fn poll(&self, ticket: &Ticket, waker: &Waker) -> Poll<Woken> {
        // Wakers are user code, so they are cloned and dropped outside the lock.
        let waker = waker.clone();
        let mut state = lock(&self.state);
        match state.phase {
            Phase::Offered(_) | Phase::Ended => Poll::Ready(Woken::Done),
            Phase::Vacant if ticket.can_lead() => {
                state.phase = Phase::Led(None);
                Poll::Ready(Woken::Lead)
            }
            _ => {
                let _replaced = state.wakers.insert(ticket.number, waker);
                drop(state);
                Poll::Pending
            }
        }
    }

    pub(super) fn outcome(&self, ticket: &Ticket) -> Option<Outcome<V>>
    where
        V: Clone,
    {
        let outcome = lock(&self.outcome);
        let (version, outcome) = outcome.as_ref()?;
        (*version >= ticket.since).then(|| outcome.clone())
    }

    /// Gives up a ticket. If the call was vacant, its holder may have been the one that was woken,
    /// so it now has the lead, to pass on.
    #[must_use]
    pub(super) fn leave(&self, ticket: &Ticket) -> bool {
        let mut state = lock(&self.state);
        state.successors -= usize::from(ticket.can_lead());
        let _waker = state.wakers.remove(&ticket.number);
        let leads = state.phase == Phase::Vacant;
        if leads {
            state.phase = Phase::Led(None);
        }
        drop(state);
        leads
    }
}

/// What only the leader does.
impl<K, V> Call<K, V> {
    pub(super) fn set_running_on(&self, thread: Option<ThreadId>) {
        lock(&self.state).phase = Phase::Led(thread);
    }

    pub(super) fn set_outcome(&self, version: u64, outcome: Outcome<V>) {
        *lock(&self.outcome) = Some((version, outcome));
    }

    /// Lets callers have the value before it is stored.
    pub(super) fn offer(&self, version: u64, value: V) {
        self.set_outcome(version, Outcome::Value(value));
        lock(&self.state).phase = Phase::Offered(version);
    }

    /// Leaves the key to the leader alone, however long the waiters keep the call.
    pub(super) fn release_key(&self) {
        let _released = lock(&self.key).take();
    }

    /// Lets go of the key, and says whether any waiter still needs the value.
    pub(super) fn begin_storing(&self) -> bool {
        let mut key = lock(&self.key);
        let _released = key.take();
        let mut state = lock(&self.state);
        let before = std::mem::replace(&mut state.phase, Phase::Storing(thread::current().id()));
        let needed = state.tickets > 0 && !matches!(before, Phase::Offered(_));
        drop((state, key));
        needed
    }

    /// Offers the lead to the waiters. If none can take it, the call must be ended instead.
    #[must_use]
    pub(super) fn vacate(&self) -> bool {
        let mut state = lock(&self.state);
        if state.successors == 0 || !matches!(state.phase, Phase::Led(_)) {
            return false;
        }
        state.phase = Phase::Vacant;
        // A waiter that has left no waker will look before it sleeps.
        let first = state.wakers.pop_first();
        drop(state);
        first.into_iter().for_each(|(_, waker)| waker.wake());
        true
    }

    pub(super) fn end(&self) {
        lock(&self.state).phase = Phase::Ended;
        self.wake_all();
    }

    pub(super) fn wake_all(&self) {
        let wakers = std::mem::take(&mut lock(&self.state).wakers);
        wakers.into_values().for_each(Waker::wake);
    }
}
