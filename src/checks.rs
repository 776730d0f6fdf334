//! What `checks/` needs of the library. No other build has it.

use std::hash::{BuildHasher, Hash};

pub use crate::sync::stepped::{StepHook, set_step_hook, step};
use crate::{Cache, Map, Table};

/// Whether the hasher always gives a key the same hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hashing {
    /// It does.
    Consistent,
    /// It does not, so tags, places, spill counters and twins cannot be checked.
    Inconsistent,
}

/// A container whose structure can be checked while no thread is using it.
pub trait Audit {
    /// Panics if an invariant is broken.
    fn audit(&mut self, hashing: Hashing);
}

macro_rules! audit {
    ($($name:ident),*) => {$(
        impl<K: Hash + Eq, V, S: BuildHasher> Audit for $name<K, V, S> {
            fn audit(&mut self, hashing: Hashing) {
                self.core.audit(hashing == Hashing::Consistent);
            }
        }
    )*};
}

audit!(Map, Table, Cache);
