//! What the threads of one run did and were told, in the order that it happened.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use tierhash::{Cause, Clock, ManualClock};

use super::call::Call;
use super::model::Step;
use super::setup::Ticks;
use super::tracked::{Census, Id, Name};
use crate::pause;

/// A position in the order of events. There is room between any two.
pub type Instant = i64;

/// A finished call.
#[derive(Clone, Debug)]
pub struct Record {
    pub thread: usize,
    pub call: Call,
    pub span: Range<Instant>,
    /// The value that it would write.
    pub value: Id,
    /// Each takes effect at some instant of its span.
    pub steps: Vec<(Range<Instant>, Step)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Departure {
    Deleted(Cause),
    Expired,
}

/// An exit callback.
#[derive(Clone, Copy, Debug)]
pub struct Exit {
    pub key: Name,
    pub value: Id,
    pub departure: Departure,
    pub at: Instant,
}

#[derive(Clone, Debug, Default)]
pub struct History {
    pub records: Vec<Record>,
    pub exits: Vec<Exit>,
    /// When each value's `on_add` returned.
    pub announcements: HashMap<Id, Instant>,
}

#[derive(Default)]
pub struct Journal {
    pub clock: ManualClock,
    pub census: Census,
    instants: AtomicI64,
    values: AtomicU32,
    history: Mutex<History>,
}

impl Journal {
    pub fn instant(&self) -> Instant {
        self.instants.fetch_add(10, SeqCst)
    }

    pub fn ticks(&self) -> Ticks {
        self.clock.now().as_secs()
    }

    pub fn new_value(&self) -> Id {
        self.values.fetch_add(1, SeqCst)
    }

    pub fn finished(&self, record: Record) {
        self.history.lock().unwrap().records.push(record);
    }

    pub fn announced(&self, value: Id) {
        let at = self.instant();
        let earlier = self.history.lock().unwrap().announcements.insert(value, at);
        assert_eq!(earlier, None, "a second on_add for value {value}");
    }

    pub fn departed(&self, key: Name, value: Id, departure: Departure) {
        let at = self.instant();
        self.history.lock().unwrap().exits.push(Exit {
            key,
            value,
            departure,
            at,
        });
    }

    /// All that has happened since this was last called.
    pub fn take(&self) -> History {
        std::mem::take(&mut self.history.lock().unwrap())
    }
}

impl Clock for Journal {
    fn now(&self) -> Duration {
        let now = self.clock.now();
        pause();
        now
    }
}
