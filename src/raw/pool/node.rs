//! A node: a state word, a key and a value.
//!
//! Neither keys nor values can be cloned, and readers may be looking at a key, so it cannot be
//! moved either. A node that takes over from another without a key of its own is *linked*: it
//! names the node that holds the key, and that holder stays allocated for as long as the key lives.

use std::mem::{ManuallyDrop, MaybeUninit};

use super::state::{AtomicState, NodeId};
use crate::sync::UnsafeCell;

#[repr(C)]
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

impl<K, V> Node<K, V> {
    /// # Safety
    ///
    /// Nobody else can access the place.
    #[inline]
    pub(super) unsafe fn construct(place: *mut Self) {
        // SAFETY: as the caller promises. Only a model's cells hold anything but the key and value,
        // and a debug build would copy those about the stack.
        unsafe {
            (&raw mut (*place).state).write(AtomicState::default());
            #[cfg(crossbeam_loom)]
            (&raw mut (*place).key).write(UnsafeCell::new(MaybeUninit::uninit()));
            #[cfg(crossbeam_loom)]
            (&raw mut (*place).value).write(UnsafeCell::new(MaybeUninit::uninit()));
        }
    }

    /// # Safety
    ///
    /// No other thread can access the key field.
    #[inline]
    pub(in crate::raw) unsafe fn put_key(&self, key: K) {
        // SAFETY: the caller has exclusive access, and the union's fields are at its start.
        self.key
            .with_mut(|place| unsafe { place.cast::<K>().write(key) });
    }

    /// # Safety
    ///
    /// No other thread can access the key field.
    #[inline]
    pub(in crate::raw) unsafe fn put_link(&self, holder: NodeId) {
        // SAFETY: the caller has exclusive access.
        self.key
            .with_mut(|place| unsafe { place.cast::<NodeId>().write(holder) });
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

    /// # Safety
    ///
    /// As for `take_key`.
    #[inline]
    pub(in crate::raw) unsafe fn drop_key(&self) {
        // SAFETY: as the caller promises.
        (self.key)
            .with_mut(|place| unsafe { ManuallyDrop::drop(&mut (*place).assume_init_mut().own) });
    }

    /// # Safety
    ///
    /// As for `take_value`.
    #[inline]
    pub(in crate::raw) unsafe fn drop_value(&self) {
        // SAFETY: as the caller promises.
        (self.value).with_mut(|place| unsafe { (*place).assume_init_drop() });
    }
}
