//! The word that says whether a segment, or the directory, is still the one to change.
//!
//! A copy is published by an exchange on this word, from the value that the copier saw before it
//! began. So whoever changes what is being copied spoils the copy by raising the word's version,
//! and waits for nobody. Every access is `SeqCst`, and pairs with every other.

use std::marker::PhantomData;
use std::ptr;

use crate::sync::{AtomicU64, Ordering::SeqCst};

const KIND: u64 = 0b11;

/// `T` is aligned to at least four bytes. Versions only rise, and have 62 bits.
pub(super) enum Status<T> {
    Open(u64),
    /// It is being copied, and takes no new key.
    Frozen(u64),
    /// It is new, and its predecessors can still be reached.
    Installing(*const T),
    Replaced(*const T),
}

impl<T> Clone for Status<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Status<T> {}

impl<T> Status<T> {
    fn bits(self) -> u64 {
        match self {
            Self::Open(version) => version << 2,
            Self::Frozen(version) => version << 2 | 1,
            Self::Installing(by) => by.expose_provenance() as u64 | 2,
            Self::Replaced(by) => by.expose_provenance() as u64 | 3,
        }
    }
}

pub(super) struct AtomicStatus<T>(AtomicU64, PhantomData<fn(T) -> T>);

impl<T> AtomicStatus<T> {
    pub(super) fn open() -> Self {
        Self(AtomicU64::new(0), PhantomData)
    }

    #[inline]
    pub(super) fn is_open(&self) -> bool {
        self.0.load(SeqCst) & KIND == 0
    }

    pub(super) fn is(&self, status: Status<T>) -> bool {
        self.0.load(SeqCst) == status.bits()
    }

    pub(super) fn load(&self) -> Status<T> {
        let bits = self.0.load(SeqCst);
        let by = ptr::with_exposed_provenance((bits & !KIND) as usize);
        match bits & KIND {
            0 => Status::Open(bits >> 2),
            1 => Status::Frozen(bits >> 2),
            2 => Status::Installing(by),
            _ => Status::Replaced(by),
        }
    }

    pub(super) fn change(&self, from: Status<T>, to: Status<T>) -> bool {
        let (from, to) = (from.bits(), to.bits());
        self.0.compare_exchange(from, to, SeqCst, SeqCst).is_ok()
    }
}
