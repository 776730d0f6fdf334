//! Keys and values that fail the test if they are read after their drop, or dropped twice.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, Mutex};

use tierhash::Equivalent;

use crate::pause;

/// Which key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Name(pub u16);

/// Which value. Every write has its own.
pub type Id = u32;

pub fn weight_of(value: Id) -> u64 {
    u64::from(value % 7)
}

/// Whether each key and value that was ever made is still there.
#[derive(Clone, Default)]
pub struct Census(Arc<Mutex<Roll>>);

#[derive(Default)]
struct Roll {
    alive: Vec<bool>,
    dropped: usize,
}

impl Census {
    pub fn alive(&self) -> usize {
        let roll = self.0.lock().unwrap();
        roll.alive.len() - roll.dropped
    }

    pub fn track<T>(&self, content: T) -> Tracked<T> {
        let alive = &mut self.0.lock().unwrap().alive;
        alive.push(true);
        Tracked {
            content,
            serial: alive.len() - 1,
            census: self.clone(),
        }
    }
}

pub struct Tracked<T> {
    content: T,
    serial: usize,
    census: Census,
}

pub type Key = Tracked<Name>;
pub type Value = Tracked<Id>;

impl<T: Copy> Tracked<T> {
    /// Reads it slowly, to see that it is neither dropped nor overwritten meanwhile.
    pub fn read(&self) -> T {
        let serial = std::hint::black_box(self).serial;
        pause();
        let alive = self.census.0.lock().unwrap().alive[serial];
        assert!(alive, "a key or value was dropped under its reader");
        self.content
    }
}

impl<T: Copy> Clone for Tracked<T> {
    fn clone(&self) -> Self {
        self.census.track(self.read())
    }
}

impl<T> Drop for Tracked<T> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            pause();
            let mut roll = self.census.0.lock().unwrap();
            let alive = std::mem::take(&mut roll.alive[self.serial]);
            roll.dropped += 1;
            drop(roll);
            assert!(alive, "a key or value was dropped twice");
        }
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.read().hash(hasher);
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.read() == other.read()
    }
}

impl Eq for Key {}

impl Equivalent<Key> for Name {
    fn equivalent(&self, key: &Key) -> bool {
        *self == key.read()
    }
}
