//! A borrowed entry.

use std::fmt;
use std::ops::Deref;
use std::time::Duration;

use crate::engine::PerThread;
use crate::expiry::Expiry;
use crate::raw::{Held, HeldPair, Item};

/// An entry of a map, table or cache, which dereferences to its value.
///
/// It blocks nobody, and stays readable after the entry is replaced or removed. But while it
/// exists the table drops no removed entry, so do not keep it for long. `Ref`s of one thread that
/// overlap count as one: in a loop, drop the last before getting the next. Dropping it may drop
/// the removed entries that it held back.
///
/// ```
/// let table = tierhash::Table::new(10);
/// table.insert("colour", "red")?;
///
/// let colour = table.get("colour").unwrap();
/// table.insert("colour", "blue")?;
/// assert_eq!((*colour.key(), *colour), ("colour", "red"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # In async code
///
/// A `Ref` is not `Send`, so holding one across an `.await` in a spawned task does not compile
/// ("future cannot be sent between threads safely"). Use [`get_cloned`](crate::Table::get_cloned),
/// or end the `Ref` in a block of its own before the `.await`.
pub struct Ref<'a, K, V> {
    held: Held<'a, K, V, PerThread>,
    expiry: &'a Expiry,
}

impl<'a, K, V> Ref<'a, K, V> {
    #[inline]
    pub(crate) fn new(held: Held<'a, K, V, PerThread>, expiry: &'a Expiry) -> Self {
        Self { held, expiry }
    }

    /// The entry's key.
    #[inline]
    pub fn key(&self) -> &K {
        self.held.item().key()
    }

    /// The entry's value.
    #[inline]
    pub fn value(&self) -> &V {
        self.held.item().value()
    }

    /// The entry's key and value.
    #[inline]
    pub fn pair(&self) -> (&K, &V) {
        (self.key(), self.value())
    }

    /// The time left until the entry expires: zero if that has passed, `None` if it never does.
    pub fn ttl(&self) -> Option<Duration> {
        self.expiry.left_until(self.held.item().current_deadline())
    }
}

impl<K, V> Deref for Ref<'_, K, V> {
    type Target = V;

    #[inline]
    fn deref(&self) -> &V {
        self.value()
    }
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for Ref<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ref")
            .field("key", self.key())
            .field("value", self.value())
            .finish()
    }
}

impl<K, V: fmt::Display> fmt::Display for Ref<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.value().fmt(f)
    }
}

/// What [`compute`](crate::Map::compute) found and left. It holds a pin, as a [`Ref`] does.
pub struct Computed<'a, K, V>(HeldPair<'a, K, V, PerThread>);

impl<'a, K, V> Computed<'a, K, V> {
    pub(super) fn new(held: HeldPair<'a, K, V, PerThread>) -> Self {
        Self(held)
    }

    /// The value that the decision was made on.
    pub fn before(&self) -> Option<&V> {
        self.0.items()[0].map(Item::value)
    }

    /// The value that the decision gave the key, or left it.
    pub fn after(&self) -> Option<&V> {
        self.0.items()[1].map(Item::value)
    }
}

impl<K, V: fmt::Debug> fmt::Debug for Computed<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Computed")
            .field("before", &self.before())
            .field("after", &self.after())
            .finish()
    }
}
