//! Loom's atomics, corrected for two places where loom is weaker than the language.
//!
//! - Loom treats a `SeqCst` access as `AcqRel`, so a `SeqCst` write is followed here by a fence.
//!   A write whose ordering is weakened loses that fence, and the models notice.
//! - Loom can lose a plain store that races with a read-modify-write, so stores are swaps.

#![allow(dead_code, reason = "each width gets every operation")]

use loom::sync::atomic;

use super::Ordering;

fn fenced<T>(order: Ordering, result: T) -> T {
    if order == Ordering::SeqCst {
        atomic::fence(Ordering::SeqCst);
    }
    result
}

macro_rules! model {
    ($name:ident $(<$param:ident>)?, $value:ty $(, $update:ident)*) => {
        #[derive(Debug)]
        pub(crate) struct $name$(<$param>)?(atomic::$name$(<$param>)?);

        impl$(<$param>)? Default for $name$(<$param>)? {
            fn default() -> Self {
                Self(Default::default())
            }
        }

        impl$(<$param>)? $name$(<$param>)? {
            pub(crate) fn new(value: $value) -> Self {
                Self(atomic::$name::new(value))
            }

            #[track_caller]
            pub(crate) fn load(&self, order: Ordering) -> $value {
                self.0.load(order)
            }

            #[track_caller]
            pub(crate) fn store(&self, value: $value, order: Ordering) {
                self.swap(value, order);
            }

            #[track_caller]
            pub(crate) fn swap(&self, value: $value, order: Ordering) -> $value {
                fenced(order, self.0.swap(value, order))
            }

            #[track_caller]
            pub(crate) fn compare_exchange(
                &self,
                current: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                let result = self.0.compare_exchange(current, new, success, failure);
                result.map(|previous| fenced(success, previous))
            }

            $(
                #[track_caller]
                pub(crate) fn $update(&self, operand: $value, order: Ordering) -> $value {
                    fenced(order, self.0.$update(operand, order))
                }
            )*
        }
    };
}

model!(AtomicBool, bool);
model!(AtomicPtr<T>, *mut T);
model!(AtomicU8, u8, fetch_add, fetch_sub, fetch_and, fetch_or);
model!(AtomicU16, u16, fetch_add, fetch_sub, fetch_and, fetch_or);
model!(AtomicU32, u32, fetch_add, fetch_sub, fetch_and, fetch_or);
model!(AtomicU64, u64, fetch_add, fetch_sub, fetch_and, fetch_or);
model!(
    AtomicUsize,
    usize,
    fetch_add,
    fetch_sub,
    fetch_and,
    fetch_or
);
