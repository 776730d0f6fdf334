//! A node: a state word, a key and a value.
//!
//! Neither keys nor values can be cloned, and readers may be looking at a key, so it cannot be
//! moved either. A node that takes over from another without a key of its own is *linked*: it
//! names the node that holds the key, and that holder stays allocated for as long as the key lives.

use std::mem::{ManuallyDrop, MaybeUninit};

use super::state::{AtomicState, NodeId};
use crate::sync::UnsafeCell;

union KeyField<K> {
    own: ManuallyDrop<K>,
    holder: NodeId,
}

/// The state comes first, where code that does not know the types can find it.
#[repr(C)]
pub(in crate::raw) struct Node<K, V> {
    pub(in crate::raw) state: AtomicState,
    key: UnsafeCell<MaybeUninit<KeyField<K>>>,
    value: UnsafeCell<MaybeUninit<V>>,
}

impl<K, V> Default for Node<K, V> {
    fn default() -> Self {
        Self {
            state: AtomicState::default(),
            key: UnsafeCell::new(MaybeUninit::uninit()),
            value: UnsafeCell::new(MaybeUninit::uninit()),
        }
    }
}

impl<K, V> Node<K, V> {
    /// # Safety
    ///
    /// No other thread can access the key field.
    #[inline]
    pub(in crate::raw) unsafe fn put_key(&self, key: K) {
        let field = MaybeUninit::new(KeyField {
            own: ManuallyDrop::new(key),
        });
        // SAFETY: the caller has exclusive access.
        self.key.with_mut(|place| unsafe { place.write(field) });
    }

    /// # Safety
    ///
    /// No other thread can access the key field.
    #[inline]
    pub(in crate::raw) unsafe fn put_link(&self, holder: NodeId) {
        // SAFETY: the caller has exclusive access.
        self.key
            .with_mut(|place| unsafe { place.write(MaybeUninit::new(KeyField { holder })) });
    }

    /// # Safety
    ///
    /// No other thread can access the value.
    #[inline]
    pub(in crate::raw) unsafe fn put_value(&self, value: V) {
        // SAFETY: the caller has exclusive access.
        self.value
            .with_mut(|place| unsafe { place.cast::<V>().write(value) });
    }

    /// # Safety
    ///
    /// The node holds a key, which is not taken while the result is in use.
    #[inline]
    pub(in crate::raw) unsafe fn key(&self) -> &K {
        // SAFETY: as the caller promises.
        self.key
            .with(|place| unsafe { &*(*place).assume_init_ref().own })
    }

    /// # Safety
    ///
    /// The node is linked and is not being recycled.
    #[inline]
    pub(in crate::raw) unsafe fn link(&self) -> NodeId {
        // SAFETY: as the caller promises.
        self.key
            .with(|place| unsafe { (*place).assume_init_ref().holder })
    }

    /// # Safety
    ///
    /// The node holds a value, which is not taken while the result is in use.
    #[inline]
    pub(in crate::raw) unsafe fn value(&self) -> &V {
        // SAFETY: as the caller promises.
        self.value
            .with(|place| unsafe { (*place).assume_init_ref() })
    }

    /// # Safety
    ///
    /// The node holds a key that nobody else can access, and counts as keyless afterwards.
    #[inline]
    pub(in crate::raw) unsafe fn take_key(&self) -> K {
        // SAFETY: as the caller promises.
        self.key
            .with_mut(|place| unsafe { ManuallyDrop::take(&mut (*place).assume_init_mut().own) })
    }

    /// # Safety
    ///
    /// The node holds a value that nobody else can access, and counts as valueless afterwards.
    #[inline]
    pub(in crate::raw) unsafe fn take_value(&self) -> V {
        // SAFETY: as the caller promises.
        self.value
            .with_mut(|place| unsafe { (*place).assume_init_read() })
    }
}
