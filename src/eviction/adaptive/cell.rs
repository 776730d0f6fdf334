//! Small numbers that one thread uses, or for which a lost update does no harm.
//!
//! They publish nothing, so every access is `Relaxed`.

use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, Ordering::Relaxed};

macro_rules! cell {
    ($name:ident, $atomic:ty, $number:ty) => {
        #[derive(Default)]
        pub(super) struct $name($atomic);

        impl $name {
            #[inline]
            pub(super) fn get(&self) -> $number {
                self.0.load(Relaxed)
            }

            #[inline]
            pub(super) fn set(&self, value: $number) {
                self.0.store(value, Relaxed);
            }

            #[inline]
            pub(super) fn take(&self) -> $number {
                let value = self.get();
                self.set(0);
                value
            }
        }
    };
}
cell!(Cell8, AtomicU8, u8);
cell!(Cell16, AtomicU16, u16);
cell!(Cell32, AtomicU32, u32);
