//! What a core does at its capacity. Code for the other kinds is compiled out.

use crate::eviction::{Limit, Policy, Weights};
use crate::watch::Watches;

pub(crate) trait Bound<K, V> {
    const IS_BOUNDED: bool = true;

    #[inline]
    fn evicting(&self) -> Option<&Evicting<K, V>> {
        None
    }

    #[inline]
    fn weights(&self) -> Option<&Weights<K, V>> {
        self.evicting()?.weights.as_deref()
    }
}

/// A `Map` has none.
pub(crate) struct Unbounded;

/// A `Table` refuses.
pub(crate) struct Refusing;

/// A `Cache` evicts.
pub(crate) struct Evicting<K, V> {
    pub(crate) policy: Policy,
    pub(crate) limit: Limit,
    pub(crate) weights: Option<Box<Weights<K, V>>>,
    pub(crate) watches: Watches,
}

impl<K, V> Bound<K, V> for Unbounded {
    const IS_BOUNDED: bool = false;
}

impl<K, V> Bound<K, V> for Refusing {}

impl<K, V> Bound<K, V> for Evicting<K, V> {
    #[inline]
    fn evicting(&self) -> Option<&Self> {
        Some(self)
    }
}
