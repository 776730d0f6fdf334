//! The callers that wait for one load, and who to wake.
//!
//! A leader that leaves without a result wakes one waiter, who leads the next round with its own
//! loader. The rest sleep on, so a run of failures costs each caller a few polls.

use std::collections::BTreeMap;
use std::task::{Poll, Waker};

use crate::sync::blocking::{Mutex, lock};

/// No user code runs under its lock. Wakers are user code.
#[derive(Default)]
pub(super) struct Queue(Mutex<Waiters>);

#[derive(Default)]
struct Waiters {
    phase: Phase,
    /// How many leaders have left.
    round: u64,
    tickets: u64,
    /// The waiters that have a loader, and so could lead.
    successors: usize,
    /// By ticket, so that the lead is offered in order of arrival.
    wakers: BTreeMap<u64, Waker>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Phase {
    #[default]
    Led,
    /// Whoever looks next becomes the leader.
    Vacant,
    /// The value can be had, but waits its turn in a batch to be stored.
    Offered,
    Ended,
}

/// Which loads may answer a waiter.
pub(super) enum Accepts {
    Any,
    /// Not the one under way, which was overtaken before the waiter came.
    Later,
    Nothing,
}

/// A waiter's place in a queue.
pub(super) struct Ticket {
    number: u64,
    /// The first round that may answer it.
    since: u64,
}

impl Ticket {
    /// Set in the number of a waiter that has no loader, which puts it last.
    const OBSERVER: u64 = 1 << 63;

    fn can_lead(&self) -> bool {
        self.number & Self::OBSERVER == 0
    }
}

pub(super) enum Woken {
    /// Its ticket is spent.
    Lead,
    Answered,
    Unanswered,
}

impl Queue {
    /// `None` if the lead was vacant, and is now the caller's.
    pub(super) fn join(&self, accepts: Accepts) -> Option<Ticket> {
        let mut waiters = lock(&self.0);
        if waiters.take_lead() {
            return None;
        }
        waiters.tickets += 1;
        waiters.successors += 1;
        let since = match accepts {
            Accepts::Any => 0,
            Accepts::Later => waiters.round + 1,
            Accepts::Nothing => u64::MAX,
        };
        let number = waiters.tickets;
        Some(Ticket { number, since })
    }

    /// A ticket for a leader that hands its loader to a task, and then waits for that.
    pub(super) fn observe(&self) -> Ticket {
        let mut waiters = lock(&self.0);
        waiters.tickets += 1;
        let number = waiters.tickets | Ticket::OBSERVER;
        Ticket { number, since: 0 }
    }

    pub(super) fn poll(&self, ticket: &Ticket, waker: &Waker) -> Poll<Woken> {
        let waker = waker.clone();
        let mut waiters = lock(&self.0);
        if ticket.can_lead() && waiters.take_lead() {
            waiters.successors -= 1;
            let _waker = waiters.wakers.remove(&ticket.number);
            drop(waiters);
            return Poll::Ready(Woken::Lead);
        }
        let is_fresh = waiters.round >= ticket.since;
        match waiters.phase {
            Phase::Offered | Phase::Ended if is_fresh => Poll::Ready(Woken::Answered),
            Phase::Ended => Poll::Ready(Woken::Unanswered),
            _ => {
                let _replaced = waiters.wakers.insert(ticket.number, waker);
                drop(waiters);
                Poll::Pending
            }
        }
    }

    /// Gives up a ticket. If the lead was vacant, its holder may have been the one that was woken,
    /// so it now has the lead, to pass on.
    #[must_use]
    pub(super) fn leave(&self, ticket: &Ticket) -> bool {
        let mut waiters = lock(&self.0);
        waiters.successors -= usize::from(ticket.can_lead());
        let _waker = waiters.wakers.remove(&ticket.number);
        let leads = waiters.take_lead();
        drop(waiters);
        leads
    }

    /// Offers the lead to the waiters. If none can take it, the call must be ended instead.
    #[must_use]
    pub(super) fn vacate(&self) -> bool {
        let mut waiters = lock(&self.0);
        if waiters.successors == 0 {
            return false;
        }
        waiters.phase = Phase::Vacant;
        waiters.round += 1;
        // A waiter that has left no waker will look before it sleeps.
        let first = waiters.wakers.pop_first();
        drop(waiters);
        first.into_iter().for_each(|(_, waker)| waker.wake());
        true
    }

    pub(super) fn wake_all(&self, phase: Phase) {
        let mut waiters = lock(&self.0);
        waiters.phase = phase;
        if !waiters.wakers.is_empty() {
            let wakers = std::mem::take(&mut waiters.wakers);
            drop(waiters);
            wakers.into_values().for_each(Waker::wake);
        }
    }
}

impl Waiters {
    fn take_lead(&mut self) -> bool {
        let is_vacant = self.phase == Phase::Vacant;
        if is_vacant {
            self.phase = Phase::Led;
        }
        is_vacant
    }
}
