//! The map that refuses when it is full.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::panic::{RefUnwindSafe, UnwindSafe};

use super::builder::TableBuilder;
use super::collection::bounded_constructors;
use super::entry_ref::Ref;
use super::operations::container;
use crate::engine::{Core, OwnedGuard, Refusing};
use crate::error::Full;
use crate::hasher::DefaultHashBuilder;
use crate::raw::Upcoming;

/// A lock-free hash map with an exact capacity, expiry and callbacks.
///
/// It never drops a live entry: when it is full, it refuses new keys with [`Full`]. The capacity
/// is only a limit, and memory follows the entries. For no limit see [`Map`](crate::Map), and for
/// eviction, [`Cache`](crate::Cache). Neither keys nor values need be `Clone`.
///
/// # Examples
///
/// ```
/// use tierhash::Table;
///
/// let stock: Table<String, u32> = Table::new(1_000);
///
/// assert!(stock.add("pear".to_owned(), 3)?);
/// assert!(!stock.add("pear".to_owned(), 9)?);
/// assert_eq!(stock.get_cloned("pear"), Some(3));
///
/// // Atomic read-modify-write, of a key that is present or of one that may not be.
/// stock.update("pear", |count| count - 1);
/// stock.upsert("fig".to_owned(), |count| count.map_or(1, |count| count + 1))?;
///
/// let mut counts = [0; 3];
/// stock.get_many(["pear", "plum", "fig"], |i, count| counts[i] = count.copied().unwrap_or(0));
/// assert_eq!(counts, [2, 0, 1]);
///
/// assert_eq!(stock.remove("pear").as_deref(), Some(&2));
/// assert_eq!(format!("{stock:?}"), r#"{"fig": 1}"#);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Table<K, V, S = DefaultHashBuilder> {
    pub(crate) core: Core<K, V, S, Refusing>,
}

/// A [`Table`] under one epoch pin, from [`Table::pin`].
///
/// ```
/// let table = tierhash::Table::new(10);
/// let pinned = table.pin();
/// pinned.insert(1, "one")?;
///
/// let one: &&str = pinned.get(&1).unwrap();
/// pinned.remove(&1);
/// assert_eq!(*one, "one");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "a view does nothing but delay reclamation unless it is used"]
pub struct PinnedTable<'a, K, V, S = DefaultHashBuilder> {
    core: &'a Core<K, V, S, Refusing>,
    guard: OwnedGuard<'a, K, V>,
}

/// A table's writes can be refused.
macro_rules! refusable {
    (errors) => {
        "\n# Errors\n\n[`Full`], with the key and value, if the key is absent and there is no room for it."
    };
    (with $refused:expr => $result:expr) => { $result.map_err(|_| $refused.take().expect("a refusal hands back the key and value")) };
    ($output:ty) => { Result<$output, Full<K, V>> };
}

bounded_constructors!(Table, TableBuilder);
container!(Table, PinnedTable, bound: Refusing, written: refusable);
