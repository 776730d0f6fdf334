//! The two ways to be turned down.

use std::error::Error;
use std::fmt;

use crate::raw::MAX_CAPACITY;

/// A [`Table`](crate::Table) had no room for a new key. The key and value are handed back.
///
/// ```
/// use tierhash::{FullReason, Table};
///
/// let table = Table::new(1);
/// table.insert("a", 1).unwrap();
///
/// let full = table.insert("b", 2).unwrap_err();
/// assert_eq!(full.reason(), FullReason::AtCapacity);
/// assert_eq!(full.into_parts(), ("b", 2));
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Full<K, V> {
    key: K,
    value: V,
    reason: FullReason,
}

/// Why a write was refused with [`Full`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FullReason {
    /// Live entries and adds in flight fill the capacity.
    AtCapacity,
    /// There is room, but 108 keys have the same hash as this one. Check the hasher.
    Collisions,
    /// There is room, but no memory. Removed entries that readers can still see may have used it up.
    OutOfMemory,
}

impl<K, V> Full<K, V> {
    pub(crate) fn new((key, value): (K, V), reason: FullReason) -> Self {
        Self { key, value, reason }
    }

    /// Why the write was refused.
    pub fn reason(&self) -> FullReason {
        self.reason
    }

    /// The key that was not stored.
    pub fn key(&self) -> &K {
        &self.key
    }

    /// The value that was not stored.
    pub fn value(&self) -> &V {
        &self.value
    }

    /// Takes back the key and the value.
    pub fn into_parts(self) -> (K, V) {
        (self.key, self.value)
    }
}

/// Leaves out the key and value, so that `unwrap` and `?` ask nothing of their types.
impl<K, V> fmt::Debug for Full<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Full")
            .field("reason", &self.reason)
            .finish_non_exhaustive()
    }
}

impl<K, V> fmt::Display for Full<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.reason.fmt(f)
    }
}

impl<K, V> Error for Full<K, V> {}

impl fmt::Display for FullReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::AtCapacity => "the table is at capacity",
            Self::Collisions => "too many colliding keys, check the hasher",
            Self::OutOfMemory => "out of memory for another entry",
        })
    }
}

/// A table or cache could not be built.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum BuildError {
    /// This capacity is more than [`MAX_CAPACITY`].
    CapacityTooLarge(usize),
    /// The memory for this capacity could not be reserved. Building reserves none, so it does not
    /// give this.
    OutOfMemory(usize),
    /// This collision rate is not strictly between 0 and 1.
    InvalidCollisionRate(f64),
}

impl fmt::Display for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::CapacityTooLarge(capacity) => write!(
                f,
                "capacity {capacity} is more than the maximum, {MAX_CAPACITY}"
            ),
            Self::OutOfMemory(capacity) => {
                write!(f, "cannot allocate the memory for capacity {capacity}")
            }
            Self::InvalidCollisionRate(rate) => write!(
                f,
                "collision rate {rate} must be more than 0 and less than 1"
            ),
        }
    }
}

impl Error for BuildError {}
