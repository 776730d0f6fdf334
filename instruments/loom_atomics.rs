//! Loom's atomics, corrected in three places where loom differs from the language.
//!
//! - Loom lets a `SeqCst` load return a weaker store that a `SeqCst` write has since replaced.
//!   Such a run is cut short here. A fence would also prevent it, but would order everything else
//!   too, and so hide an ordering that is too weak.
//! - Loom reorders a write only with the last access to its atomic, so a thread that loads before
//!   it writes hides every other thread's load. Here each load leaves a mark for the next write.
//! - Loom can lose a plain store that races with a read-modify-write, so stores are swaps.
//!
//! Loom does not watch the heap either. Here a drop counts as a write, and a later use fails.

#![allow(dead_code, reason = "each width gets every operation")]

use std::cell::Cell;
use std::ops::{BitAnd, BitOr};
use std::sync::{Mutex, MutexGuard};

use loom::sync::{Condvar, atomic};

use super::Ordering::{self, SeqCst};

std::thread_local! {
    /// Loom runs all of a model's threads on one real thread.
    static IS_RACING: Cell<bool> = const { Cell::new(false) };
}

/// Says whether loom is exploring. The marks are of use only then, and would triple the steps of
/// whatever comes before and after.
pub fn set_racing(is_racing: bool) {
    IS_RACING.set(is_racing);
}

/// A step that loom reorders with any other on the same mark, and that synchronises nothing.
#[derive(Debug)]
struct Mark(Condvar);

impl Mark {
    fn step(&self) {
        self.0.notify_one();
    }
}

/// What loom does not remember about one atomic. The locks are invisible to it, and are never
/// held across one of its steps.
#[derive(Debug)]
struct History {
    /// One for each load since the last write.
    loads: Mutex<Vec<Mark>>,
    /// What a `SeqCst` load may return: the last `SeqCst` write, and every later one.
    current: Mutex<Vec<u64>>,
    /// Readable after the drop only because the models' allocator holds freed blocks back.
    is_dropped: std::sync::atomic::AtomicBool,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("nothing panics under this lock")
}

impl History {
    fn new(value: u64) -> Self {
        Self {
            loads: Mutex::default(),
            current: Mutex::new(vec![value]),
            is_dropped: false.into(),
        }
    }

    /// Called after each step too, since another thread may have run just before it.
    fn assert_alive(&self) {
        assert!(!self.is_dropped.load(SeqCst), "a freed atomic was used");
    }

    fn load<T>(&self, load: impl FnOnce() -> T) -> T {
        let mark = IS_RACING.get().then(|| Mark(Condvar::new()));
        mark.iter().for_each(Mark::step);
        self.assert_alive();
        let value = load();
        self.assert_alive();
        lock(&self.loads).extend(mark);
        value
    }

    fn before_write(&self) {
        self.assert_alive();
        let loads = std::mem::take(&mut *lock(&self.loads));
        if IS_RACING.get() {
            // Latest first would order the rest before this thread, and so hide them.
            loads.iter().for_each(Mark::step);
        }
    }

    fn after_write(&self, value: u64, order: Ordering) {
        self.assert_alive();
        let mut current = lock(&self.current);
        if order == SeqCst {
            current.clear();
        }
        current.push(value);
    }

    fn is_current(&self, value: u64) -> bool {
        lock(&self.current).contains(&value)
    }
}

impl Drop for History {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.before_write();
        }
        self.is_dropped.store(true, SeqCst);
        // Otherwise the compiler may leave out a store to memory that is about to be freed.
        std::hint::black_box(&self.is_dropped);
    }
}

macro_rules! model {
    ($name:ident $(<$param:ident>)?, $value:ty $(, $update:ident: $apply:ident)*) => {
        #[derive(Debug)]
        pub(crate) struct $name$(<$param>)? {
            atomic: atomic::$name$(<$param>)?,
            history: History,
        }

        impl$(<$param>)? Default for $name$(<$param>)? {
            fn default() -> Self {
                Self::new(Default::default())
            }
        }

        impl$(<$param>)? $name$(<$param>)? {
            #[track_caller]
            pub(crate) fn new(value: $value) -> Self {
                let atomic = atomic::$name::new(value);
                // Loom itself keeps a `SeqCst` load from a replaced store if that was `SeqCst`.
                atomic.store(value, SeqCst);
                Self {
                    atomic,
                    history: History::new(value as u64),
                }
            }

            #[track_caller]
            pub(crate) fn load(&self, order: Ordering) -> $value {
                let value = self.history.load(|| self.atomic.load(order));
                if order != SeqCst || self.history.is_current(value as u64) {
                    return value;
                }
                // Another run reads the latest value, so this one only has to finish. An exchange
                // that fails reads it too.
                loom::skip_branch();
                let latest = self.atomic.compare_exchange(value, value, SeqCst, SeqCst);
                latest.unwrap_or_else(|latest| latest)
            }

            #[track_caller]
            pub(crate) fn store(&self, value: $value, order: Ordering) {
                self.swap(value, order);
            }

            #[track_caller]
            pub(crate) fn swap(&self, value: $value, order: Ordering) -> $value {
                self.history.before_write();
                let previous = self.atomic.swap(value, order);
                self.history.after_write(value as u64, order);
                previous
            }

            #[track_caller]
            pub(crate) fn compare_exchange(
                &self,
                current: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                self.history.before_write();
                let result = self.atomic.compare_exchange(current, new, success, failure);
                result.inspect(|_| self.history.after_write(new as u64, success))
            }

            $(
                #[track_caller]
                pub(crate) fn $update(&self, operand: $value, order: Ordering) -> $value {
                    self.history.before_write();
                    let previous = self.atomic.$update(operand, order);
                    self.history.after_write(previous.$apply(operand) as u64, order);
                    previous
                }
            )*
        }
    };
}

macro_rules! integers {
    ($($name:ident: $value:ty),*) => {$(
        model!(
            $name,
            $value,
            fetch_add: wrapping_add,
            fetch_sub: wrapping_sub,
            fetch_and: bitand,
            fetch_or: bitor
        );
    )*};
}

model!(AtomicBool, bool);
model!(AtomicPtr<T>, *mut T);
integers!(AtomicU8: u8, AtomicU16: u16, AtomicU32: u32, AtomicU64: u64, AtomicUsize: usize);
