//! Keys and values that account for their own lives.
//!
//! The atomics are `Relaxed` so that they lend the library no ordering that it lacks.

use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use tierhash::{Cause, Equivalent};

use super::trap::{Site, visit};

/// A callback, with its key and value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Add(u64, u64),
    Hit(u64, u64),
    Get(u64, u64),
    Del(u64, u64, Cause),
    Expired(u64, u64),
}

#[derive(Debug, Default)]
pub struct Ledger {
    serials: AtomicU64,
    /// The sum of the live tokens' serials, so that a leak and a double drop do not cancel out.
    balance: AtomicU64,
    pub live_values: AtomicU64,
    /// Kept and not raised at once, because some tests catch panics.
    faults: Mutex<Vec<String>>,
}

impl Ledger {
    #[track_caller]
    pub fn assert_settled(&self) {
        assert_eq!(*self.faults.lock().unwrap(), [""; 0]);
        assert_eq!(self.live_values.load(Relaxed), 0, "values not dropped");
        assert_eq!(self.balance.load(Relaxed), 0, "not all dropped once");
    }
}

#[derive(Debug)]
struct Token {
    ledger: Arc<Ledger>,
    serial: u64,
}

impl Token {
    fn new(ledger: &Arc<Ledger>) -> Self {
        let serial = ledger.serials.fetch_add(1, Relaxed) + 1;
        ledger.balance.fetch_add(serial, Relaxed);
        Self {
            ledger: Arc::clone(ledger),
            serial,
        }
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        self.ledger.balance.fetch_sub(self.serial, Relaxed);
    }
}

/// The borrowed form of a [`Key`]. It is on the heap there, so a sanitizer sees a late read.
#[derive(Debug)]
pub struct Id(pub u64);

impl Hash for Id {
    fn hash<H: Hasher>(&self, state: &mut H) {
        visit(Site::Hash);
        state.write_u64(self.0);
    }
}

impl Equivalent<Key> for Id {
    fn equivalent(&self, key: &Key) -> bool {
        visit(Site::Eq);
        self.0 == key.id()
    }
}

#[derive(Debug)]
pub struct Key(Box<Id>, Token);

impl Key {
    pub fn new(id: u64, ledger: &Arc<Ledger>) -> Self {
        Self(Box::new(Id(id)), Token::new(ledger))
    }

    pub fn id(&self) -> u64 {
        self.0.0
    }
}

impl Clone for Key {
    fn clone(&self) -> Self {
        visit(Site::Clone);
        Self::new(self.id(), &self.1.ledger)
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.0.equivalent(other)
    }
}

impl Eq for Key {}

impl Drop for Key {
    fn drop(&mut self) {
        visit(Site::DropKey);
    }
}

const UNANNOUNCED: u8 = 0;
const IN_ON_ADD: u8 = 1;
const ANNOUNCED: u8 = 2;
const EXITED: u8 = 3;

#[derive(Debug)]
pub struct Value {
    number: Box<u64>,
    stage: AtomicU8,
    token: Token,
}

impl Value {
    pub fn new(number: u64, ledger: &Arc<Ledger>) -> Self {
        ledger.live_values.fetch_add(1, Relaxed);
        Self {
            number: Box::new(number),
            stage: AtomicU8::new(UNANNOUNCED),
            token: Token::new(ledger),
        }
    }

    pub fn number(&self) -> u64 {
        *self.number
    }

    pub(super) fn announce(&self, on_add: impl FnOnce()) {
        struct Announcing<'v>(&'v Value);
        impl Drop for Announcing<'_> {
            fn drop(&mut self) {
                self.0.step("the end of on_add", &[IN_ON_ADD], ANNOUNCED);
            }
        }
        self.step("on_add", &[UNANNOUNCED], IN_ON_ADD);
        let _even_on_panic = Announcing(self);
        on_add();
    }

    pub(super) fn exit(&self) {
        self.step("an exit callback", &[ANNOUNCED], EXITED);
    }

    fn step(&self, what: &str, from: &[u8], to: u8) {
        let stage = self.stage.swap(to, Relaxed);
        if !from.contains(&stage) {
            let fault = format!("{what} for value {} at stage {stage}", self.number);
            self.token.ledger.faults.lock().unwrap().push(fault);
        }
    }
}

impl Clone for Value {
    fn clone(&self) -> Self {
        visit(Site::Clone);
        Self::new(self.number(), &self.token.ledger)
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        self.step("the drop", &[UNANNOUNCED, EXITED], EXITED);
        self.token.ledger.live_values.fetch_sub(1, Relaxed);
        visit(Site::DropValue);
    }
}
