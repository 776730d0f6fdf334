//! The options of the map, table or cache that a model races on.

use std::hash::{BuildHasher, Hasher};

use tierhash::{Eviction, MAX_CAPACITY};

/// Callbacks change which code a write takes, and so which steps there are to race.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Callbacks {
    None,
    /// `on_del` and `on_expired`. This is the default.
    Exits,
    /// `on_add` too.
    All,
}

/// How far each thread has got with the subject when the race begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Start {
    Cold,
    Warm,
    Pinned,
    /// The thread with this number is pinned, and the others are warm.
    OnePinned(usize),
}

/// What to build.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// [`MAX_CAPACITY`] stands for a map.
    pub(crate) capacity: usize,
    pub(crate) eviction: Option<Eviction>,
    pub(crate) max_weight: Option<u32>,
    pub(crate) hashing: Hashing,
    pub(crate) callbacks: Callbacks,
    pub(crate) refreshes: bool,
    pub(crate) reloads: bool,
    pub(crate) start: Start,
    pub(crate) collects_at_once: bool,
}

impl Setup {
    /// All keys have one hash. A bucket has one slot, so the first key goes to the primary tier,
    /// the next two to the secondary and the rest to the overflow.
    pub fn table(capacity: usize) -> Self {
        Self {
            capacity,
            eviction: None,
            max_weight: None,
            hashing: Hashing::Constant,
            callbacks: Callbacks::Exits,
            refreshes: false,
            reloads: false,
            start: Start::Warm,
            collects_at_once: false,
        }
    }

    pub fn map() -> Self {
        Self::table(MAX_CAPACITY)
    }

    pub fn cache(capacity: usize, eviction: Eviction) -> Self {
        Self {
            eviction: Some(eviction),
            ..Self::table(capacity)
        }
    }

    pub fn max_weight(mut self, max_weight: u32) -> Self {
        self.max_weight = Some(max_weight);
        self
    }

    pub fn distinct_hashes(mut self) -> Self {
        self.hashing = Hashing::Distinct;
        self
    }

    pub fn callbacks(mut self, callbacks: Callbacks) -> Self {
        self.callbacks = callbacks;
        self
    }

    /// Has a get, or an add that hits, give an entry with a deadline a long life.
    pub fn refreshing(mut self) -> Self {
        self.refreshes = true;
        self
    }

    /// Has a fetch reload an entry that was written before the last tick.
    pub fn reloading(mut self) -> Self {
        self.reloads = true;
        self
    }

    /// Leaves each thread's first use of the table inside the race.
    pub fn cold(mut self) -> Self {
        self.start = Start::Cold;
        self
    }

    /// Has each thread hold one guard throughout the race. Nothing is then collected, which saves
    /// most of the steps, and no pin's fence can stand in for an ordering that is too weak.
    pub fn pinned(mut self) -> Self {
        self.start = Start::Pinned;
        self
    }

    /// The same for one thread, so that the others collect and no grace period ends.
    pub fn thread_pinned(mut self, thread: usize) -> Self {
        self.start = Start::OnePinned(thread);
        self
    }

    /// Makes one step of whatever a thread collects as an operation's guard ends. A `Reclaim` hands
    /// its work on to the reader in its way, and two collectors have too many schedules.
    pub fn collecting_at_once(mut self) -> Self {
        self.collects_at_once = true;
        self
    }
}

/// The same in every run, as loom requires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hashing {
    Constant,
    /// A key's hash is its letter. The table mixes `a` and `x` into one half of the hashes and `b`
    /// into the other, and the models that rely on that insist on seeing it.
    Distinct,
}

pub(crate) struct Hashed(Option<u64>);

impl BuildHasher for Hashing {
    type Hasher = Hashed;

    fn build_hasher(&self) -> Hashed {
        Hashed((*self == Self::Distinct).then_some(0))
    }
}

impl Hasher for Hashed {
    fn write(&mut self, bytes: &[u8]) {
        let sum: u64 = bytes.iter().copied().map(u64::from).sum();
        self.0 = self.0.map(|hash| hash + sum);
    }

    fn finish(&self) -> u64 {
        self.0.unwrap_or(0)
    }
}
