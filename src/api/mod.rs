//! The public types.

mod builder;
mod cache;
mod collection;
mod entry_ref;
mod fetching;
mod iter;
mod loading;
mod map;
mod mutex_map;
mod operations;
#[cfg(feature = "serde")]
mod serde;
mod set;
mod table;

pub use builder::{CacheBuilder, MapBuilder, TableBuilder};
pub use cache::{Cache, PinnedCache};
pub use entry_ref::{Computed, Ref};
pub use iter::{IntoIter, Iter};
pub use map::{Map, PinnedMap};
pub use mutex_map::{MutexMap, MutexMapBuilder};
pub use set::{Set, SetRef};
pub use table::{PinnedTable, Table};
