//! `std`'s atomics with a hook before every access, where a check can stop or switch threads.
//!
//! The threads are shuttle's: coroutines on the one OS thread that runs the check.

#![allow(dead_code, reason = "each width gets every operation")]

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic;

use super::Ordering;

/// What runs before each step.
pub type StepHook = Option<Rc<dyn Fn()>>;

/// More steps than it takes to audit or drop any sound table of a check.
const PASS_BOUND: u32 = 5_000_000;

std::thread_local! {
    static HOOK: RefCell<StepHook> = const { RefCell::new(None) };
    static UNWINDING_STEPS: Cell<u32> = const { Cell::new(0) };
}

/// Sets the hook of the check that runs on this OS thread.
pub fn set_step_hook(hook: StepHook) {
    HOOK.set(hook);
    UNWINDING_STEPS.set(0);
}

/// Runs the hook. A check's keys, clocks and callbacks call it too, so threads can stop in them.
#[inline(never)]
pub fn step() {
    if std::thread::panicking() {
        // A failed check drops its table, which may be broken. This second panic aborts.
        let steps = UNWINDING_STEPS.replace(UNWINDING_STEPS.get() + 1);
        assert!(steps < PASS_BOUND, "a failed check does not unwind");
    } else if let Some(hook) = HOOK.with_borrow(Clone::clone) {
        hook();
    }
}

/// Runs a check of the library's own as part of no step. It fails if a broken structure leads it
/// round in a circle.
pub(crate) fn unhooked<T>(check: impl FnOnce() -> T) -> T {
    let left = Cell::new(PASS_BOUND);
    let count = move || left.set(left.get().checked_sub(1).expect("an audit does not end"));
    let hook = HOOK.replace(Some(Rc::new(count)));
    let result = check();
    HOOK.set(hook);
    result
}

/// Shuttle's thread-local, but out of reach during a panic. Shuttle drops a failed execution's
/// thread-locals too late for them to use one another, and that would abort the report.
pub(crate) struct ShuttleLocal<T: 'static>(pub(crate) &'static shuttle::thread::LocalKey<T>);

impl<T> ShuttleLocal<T> {
    pub(crate) fn try_with<R>(&self, access: impl FnOnce(&T) -> R) -> Result<R, ()> {
        if std::thread::panicking() {
            return Err(());
        }
        self.0.try_with(access).map_err(drop)
    }
}

macro_rules! shuttle_local {
    ($($(#[$attribute:meta])* static $name:ident: $type:ty = $init:expr;)*) => {$(
        $(#[$attribute])*
        static $name: $crate::sync::stepped::ShuttleLocal<$type> = {
            shuttle::thread_local!(static KEY: $type = $init);
            $crate::sync::stepped::ShuttleLocal(&KEY)
        };
    )*};
}
pub(crate) use shuttle_local;

macro_rules! stepped {
    ($name:ident $(<$param:ident>)?, $value:ty $(, $update:ident)*) => {
        #[derive(Debug)]
        #[repr(transparent)]
        pub(crate) struct $name$(<$param>)?(atomic::$name$(<$param>)?);

        impl$(<$param>)? Default for $name$(<$param>)? {
            fn default() -> Self {
                Self(Default::default())
            }
        }

        impl$(<$param>)? $name$(<$param>)? {
            pub(crate) const fn new(value: $value) -> Self {
                Self(atomic::$name::new(value))
            }

            pub(crate) fn load(&self, order: Ordering) -> $value {
                step();
                self.0.load(order)
            }

            pub(crate) fn store(&self, value: $value, order: Ordering) {
                step();
                self.0.store(value, order);
            }

            pub(crate) fn compare_exchange(
                &self,
                current: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                step();
                self.0.compare_exchange(current, new, success, failure)
            }

            $(
                pub(crate) fn $update(&self, operand: $value, order: Ordering) -> $value {
                    step();
                    self.0.$update(operand, order)
                }
            )*
        }
    };
    ($($name:ident: $integer:ty),*) => {
        $(stepped!($name, $integer, swap, fetch_add, fetch_sub, fetch_and, fetch_or);)*
    };
}

stepped!(AtomicBool, bool, swap);
stepped!(AtomicPtr<T>, *mut T, swap);
stepped!(AtomicU8: u8, AtomicU16: u16, AtomicU32: u32, AtomicU64: u64, AtomicUsize: usize);
