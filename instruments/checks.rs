//! What `checks/` needs of the library. No other build has it.

use std::hash::{BuildHasher, Hash};

use crate::sync::stepped::unhooked;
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

/// How an index is divided, which shows a check that it reaches splits and merges.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outline {
    /// How many segments there are.
    pub segments: usize,
    /// How many entries the directory has.
    pub directory: usize,
}

/// A container whose structure can be checked while no thread is using it.
pub trait Audit {
    /// Panics if an invariant is broken.
    fn audit(&mut self, hashing: Hashing);

    /// Takes no step and does no duty, so that asking disturbs nothing.
    fn outline(&self) -> Outline;
}

macro_rules! audit {
    ($($name:ident),*) => {$(
        impl<K: Hash + Eq, V, S: BuildHasher> Audit for $name<K, V, S> {
            fn audit(&mut self, hashing: Hashing) {
                unhooked(|| self.core.audit(hashing == Hashing::Consistent));
            }

            fn outline(&self) -> Outline {
                let (segments, directory) = unhooked(|| self.core.outline());
                Outline { segments, directory }
            }
        }
    )*};
}

audit!(Map, Table, Cache);
