//! The operations that a model is written in, and what they can lead to.

/// How long an entry has to live.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Life {
    /// Until the next [`Op::Tick`].
    Short,
    /// Beyond the race.
    Long,
    Endless,
}

/// A call on a key, with a value. In a weighed cache, a value weighs its last digit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Add(char, u32, Life),
    Insert(char, u32, Life),
    Swap(char, u32),
    /// Appends a digit to the value, so that the result shows the order of updates.
    Update(char, u32),
    /// The same, starting from zero if the key is absent.
    Upsert(char, u32),
    /// Removes the entry if its value is 1. Otherwise it is `Upsert` with a long life. Either way
    /// it gives the earlier value.
    Compute(char, u32),
    Remove(char),
    /// Removes the entry only if it has this value.
    RemoveIf(char, u32),
    Get(char),
    Peek(char),
    /// Peeks at a key that nothing removes, and insists that the length then counts it.
    Count(char),
    /// Looks for the key by iterating, and insists that it is met at most once.
    Scan(char),
    /// Counts the keys by iterating, and insists that none is met twice. All must stay meanwhile.
    Walk,
    /// The same for a cache, in the order of use.
    WalkByRecency,
    SetLife(char, Life),
    /// Advances the clock.
    Tick,
    Purge,
    Reclaim,
    /// Exits, as far as the subject can tell. A later operation is that of a new thread.
    Leave,
    /// Room for two keys in all makes the first segment grow, and for three makes it split.
    Reserve(usize),
    /// Merges the segments that have at most one key between them, and rebuilds the others. Then,
    /// unless the thread is pinned, it reclaims and trims the pool.
    Shrink,
    EvictIfFull,
    SetCapacity(usize),
    SetMaxWeight(u32),
    /// The operation, without a preemption. It is for a long one whose inner steps other models
    /// explore, and must be in the race.
    AtOnce(&'static Op),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Done,
    Did(bool),
    Absent,
    Found(u32),
    Full,
}

impl From<Option<u32>> for Reply {
    fn from(value: Option<u32>) -> Self {
        value.map_or(Self::Absent, Self::Found)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Exit {
    Removed,
    Replaced,
    Evicted,
    Expired,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Entry {
    pub(crate) key: char,
    pub(crate) value: u32,
    pub(crate) life: Life,
}

/// All that a user can tell about a race.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Outcome {
    /// By thread.
    pub(crate) replies: Vec<Vec<Reply>>,
    /// Sorted, as are the exits.
    pub(crate) entries: Vec<Entry>,
    pub(crate) exits: Vec<(char, u32, Exit)>,
}

pub(crate) fn append(value: Option<u32>, digit: u32) -> u32 {
    value.unwrap_or(0) * 10 + digit
}

pub(crate) fn last_digit(value: u32) -> u32 {
    value % 10
}
