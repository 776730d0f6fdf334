//! What `loom-tests/` needs of the library. No other build has it.

pub use crate::raw::{Outline, leave_all};
pub use crate::sync::set_racing;
use crate::{Cache, Map, Table};

/// A container whose structure a model can look at, to learn which paths a race took.
pub trait Outlined {
    /// Exact while no other thread is using it.
    fn outline(&self) -> Outline;
}

macro_rules! outlined {
    ($($name:ident),*) => {$(
        impl<K, V, S> Outlined for $name<K, V, S> {
            fn outline(&self) -> Outline {
                self.core.pin().into_outline()
            }
        }
    )*};
}

outlined!(Map, Table, Cache);
