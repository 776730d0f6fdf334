//! Keys and values whose every use, callback and drop is checked.
//!
//! Loom does not watch plain memory, so each has a loom cell here, which a use reads and the drop
//! writes: loom then fails a drop that is not ordered after every use, whatever the schedule.

use loom::thread::{self, ThreadId};
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use loom::cell::Cell;

use crate::op::Exit;

/// A rare event that a model can insist on meeting in at least one run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sight {
    /// A value that more than one thread had touched was dropped during the race.
    ValueReclaimed,
    /// The same for a key.
    KeyReclaimed,
    /// A value was read where another had been stored.
    NodeReused,
    /// An add published a node and had to withdraw it.
    AddAborted,
    /// The race ended with entries in all three tiers.
    AllTiers,
    /// A segment was replaced, in any way.
    Rebuilt,
    /// There were more segments after the race than before.
    Split,
    /// There were fewer.
    Merged,
    /// The race ended with entries in more than one segment.
    KeysApart,
    /// The directory was longer after the race than before.
    Doubled,
    /// It was shorter.
    Halved,
    /// A segment from before the race was freed during it.
    SegmentReclaimed,
    /// The pool had fewer nodes after the race than before.
    SlabTrimmed,
    /// The record of a thread that had left was taken over during the race.
    RecordPruned,
    /// Two threads hashed one stored key during the race, as when both copy its segment.
    CopiedByTwo,
    /// One thread hashed a stored key twice, as when its first copy was spoilt.
    CopiedTwice,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Made,
    Announced,
    Exited,
}

struct Account {
    alive: Cell<bool>,
    /// A cell too, so that loom checks that `on_add` happens before the exit callback.
    stage: Cell<Stage>,
    /// `None` once a second thread has touched it.
    sole_user: Option<ThreadId>,
    reclaimed: Sight,
    /// The threads that have hashed it during the race. `None` if it was made during the race.
    hashers: Option<Vec<ThreadId>>,
}

/// One run's accounts. Loom runs all of a model's threads on one real thread.
#[derive(Default)]
struct Ledger {
    accounts: Vec<Account>,
    exits: Vec<(char, u32, Exit)>,
    /// The value that was last read at each address.
    last_read: BTreeMap<usize, usize>,
    racing: bool,
    /// The thread on which `Hash` panics.
    cannot_hash: Option<ThreadId>,
    sights: BTreeSet<Sight>,
}

thread_local! {
    static LEDGER: RefCell<Ledger> = RefCell::default();
}

/// Runs `run` with a new ledger, and checks that it dropped all that it made.
pub(crate) fn balanced<T>(run: impl FnOnce() -> T) -> T {
    LEDGER.take();
    let result = run();
    assert_eq!(alive(), 0, "keys or values outlived their table");
    let unreported = count(|account| account.stage.get() == Stage::Announced);
    assert_eq!(unreported, 0, "an entry got `on_add` and no exit callback");
    result
}

pub(crate) fn racing<T>(race: impl FnOnce() -> T) -> T {
    LEDGER.with_borrow_mut(|ledger| ledger.racing = true);
    let result = race();
    LEDGER.with_borrow_mut(|ledger| ledger.racing = false);
    result
}

/// Runs `call` with a `Hash` that panics on this thread, and says whether it panicked.
pub fn unable_to_hash(call: impl FnOnce()) -> bool {
    LEDGER.with_borrow_mut(|ledger| ledger.cannot_hash = Some(thread::current().id()));
    let result = catch_unwind(AssertUnwindSafe(call));
    LEDGER.with_borrow_mut(|ledger| ledger.cannot_hash = None);
    match result {
        Err(panic) if !panic.is::<CannotHash>() => resume_unwind(panic),
        result => result.is_err(),
    }
}

struct CannotHash;

fn count(counts: impl Fn(&Account) -> bool) -> usize {
    LEDGER.with_borrow(|ledger| ledger.accounts.iter().filter(|&it| counts(it)).count())
}

/// How many keys and values have not been dropped.
pub(crate) fn alive() -> usize {
    count(|account| account.alive.get())
}

/// The exit callbacks so far, sorted.
pub(crate) fn exits() -> Vec<(char, u32, Exit)> {
    let mut exits = LEDGER.with_borrow(|ledger| ledger.exits.clone());
    exits.sort_unstable();
    exits
}

pub(crate) fn note(sight: Sight) {
    LEDGER.with_borrow_mut(|ledger| ledger.sights.insert(sight));
}

pub(crate) fn sights() -> BTreeSet<Sight> {
    LEDGER.with_borrow(|ledger| ledger.sights.clone())
}

pub(crate) fn on_add(key: &Key, value: &Value) {
    key.name();
    value.advance(Stage::Made, Stage::Announced);
}

pub(crate) fn on_exit(key: &Key, value: &Value, exit: Exit, announces: bool) {
    let expected = if announces {
        Stage::Announced
    } else {
        Stage::Made
    };
    value.advance(expected, Stage::Exited);
    let exit = (key.name(), value.stored(), exit);
    LEDGER.with_borrow_mut(|ledger| ledger.exits.push(exit));
}

/// A position in the ledger. It owns no memory, so a second drop is a failed assertion.
struct Tracker(usize);

impl Tracker {
    fn new(reclaimed: Sight) -> Self {
        LEDGER.with_borrow_mut(|ledger| {
            ledger.accounts.push(Account {
                alive: Cell::new(true),
                stage: Cell::new(Stage::Made),
                sole_user: Some(thread::current().id()),
                reclaimed,
                hashers: (!ledger.racing).then(Vec::new),
            });
            Self(ledger.accounts.len() - 1)
        })
    }

    fn count_hash(&self) {
        LEDGER.with_borrow_mut(|ledger| {
            let (hashers, id) = (&mut ledger.accounts[self.0].hashers, thread::current().id());
            if let Some(hashers) = hashers.as_mut().filter(|_| ledger.racing) {
                let sight = |&earlier| match earlier == id {
                    true => Sight::CopiedTwice,
                    false => Sight::CopiedByTwo,
                };
                ledger.sights.extend(hashers.iter().map(sight));
                hashers.push(id);
            }
        });
    }

    fn touch(&self) {
        LEDGER.with_borrow_mut(|ledger| {
            let account = &mut ledger.accounts[self.0];
            assert!(account.alive.get(), "a dropped key or value was used");
            account
                .sole_user
                .take_if(|id| *id != thread::current().id());
        });
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        // All of a model's threads seem to panic while one of them unwinds on purpose.
        if std::thread::panicking() && LEDGER.with_borrow(|ledger| ledger.cannot_hash.is_none()) {
            return;
        }
        self.touch();
        LEDGER.with_borrow_mut(|ledger| {
            let account = &ledger.accounts[self.0];
            account.alive.set(false);
            if ledger.racing && account.sole_user.is_none() {
                ledger.sights.insert(account.reclaimed);
            }
        });
    }
}

pub struct Key {
    name: char,
    tracker: Tracker,
}

impl Key {
    pub fn new(name: char) -> Self {
        let tracker = Tracker::new(Sight::KeyReclaimed);
        Self { name, tracker }
    }

    pub(crate) fn name(&self) -> char {
        self.tracker.touch();
        self.name
    }
}

impl Clone for Key {
    fn clone(&self) -> Self {
        Self::new(self.name())
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        if LEDGER.with_borrow(|ledger| ledger.cannot_hash) == Some(thread::current().id()) {
            resume_unwind(Box::new(CannotHash));
        }
        self.tracker.count_hash();
        self.name().hash(state);
    }
}

pub struct Value {
    number: u32,
    tracker: Tracker,
}

impl Value {
    pub fn new(number: u32) -> Self {
        let tracker = Tracker::new(Sight::ValueReclaimed);
        Self { number, tracker }
    }

    pub fn number(&self) -> u32 {
        self.tracker.touch();
        self.number
    }

    /// The number of a value that lies in a node.
    pub(crate) fn stored(&self) -> u32 {
        let (address, id) = (std::ptr::from_ref(self).addr(), self.tracker.0);
        let before = LEDGER.with_borrow_mut(|ledger| ledger.last_read.insert(address, id));
        if before.is_some_and(|before| before != id) {
            note(Sight::NodeReused);
        }
        self.number()
    }

    fn advance(&self, from: Stage, to: Stage) {
        let stage = LEDGER.with_borrow(|ledger| ledger.accounts[self.tracker.0].stage.replace(to));
        assert_eq!(stage, from, "a callback came twice or out of order");
    }
}

impl Clone for Value {
    fn clone(&self) -> Self {
        Self::new(self.number())
    }
}
