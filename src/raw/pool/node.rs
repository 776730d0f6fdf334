//! A node: a state word, a key and a value.
//!
//! Neither keys nor values can be cloned, and readers may be looking at a key, so it cannot be
//! moved either. A node that takes over from another without a key of its own is *linked*: it
//! names the node that holds the key, and that holder stays allocated for as long as the key lives.

use std::marker::PhantomData;
use std::mem::{ManuallyDrop, MaybeUninit};

use super::state::{AtomicState, NodeId};
use crate::sync::UnsafeCell;

/// It only gives the size and alignment of a key's place.
#[repr(C)]
pub(in crate::raw) union KeyOrLink<K> {
    _key: ManuallyDrop<K>,
    _link: NodeId,
}

/// The state comes first, where code that does not know the types can find it.
#[repr(C)]
pub(in crate::raw) struct Node<K, V> {
    pub(in crate::raw) state: AtomicState,
    pub(in crate::raw) key: Part<K, KeyOrLink<K>>,
    pub(in crate::raw) value: Part<V, V>,
}

/// A place that may hold a `T`, at the start of room for an `R`. The node's state says whether it does.
#[repr(transparent)]
pub(in crate::raw) struct Part<T, R>(UnsafeCell<MaybeUninit<R>>, PhantomData<T>);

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
            (&raw mut (*place).key.0).write(UnsafeCell::new(MaybeUninit::uninit()));
            #[cfg(crossbeam_loom)]
            (&raw mut (*place).value.0).write(UnsafeCell::new(MaybeUninit::uninit()));
        }
    }

    /// # Safety
    ///
    /// No other thread can access the key's place.
    #[inline]
    pub(in crate::raw) unsafe fn put_link(&self, holder: NodeId) {
        // SAFETY: as the caller promises, and there is room for a link.
        (self.key.0).with_mut(|place| unsafe { place.cast::<NodeId>().write(holder) });
    }

    /// # Safety
    ///
    /// The node is linked and is not being recycled.
    #[inline]
    pub(in crate::raw) unsafe fn link(&self) -> NodeId {
        // SAFETY: as the caller promises.
        self.key.0.with(|place| unsafe { *place.cast() })
    }
}

impl<T, R> Part<T, R> {
    /// # Safety
    ///
    /// No other thread can access it.
    #[inline]
    pub(in crate::raw) unsafe fn put(&self, item: T) {
        // SAFETY: as the caller promises.
        (self.0).with_mut(|place| unsafe { place.cast::<T>().write(item) });
    }

    /// # Safety
    ///
    /// It holds an item, which is not taken while the result is in use.
    #[inline]
    pub(in crate::raw) unsafe fn get(&self) -> &T {
        // SAFETY: as the caller promises.
        self.0.with(|place| unsafe { &*place.cast() })
    }

    /// # Safety
    ///
    /// It holds an item that nobody else can access, and counts as empty afterwards.
    #[inline]
    pub(in crate::raw) unsafe fn take(&self) -> T {
        // SAFETY: as the caller promises.
        self.0.with_mut(|place| unsafe { place.cast::<T>().read() })
    }

    /// # Safety
    ///
    /// As for `take`.
    #[inline]
    pub(in crate::raw) unsafe fn clear(&self) {
        // SAFETY: as the caller promises.
        (self.0).with_mut(|place| unsafe { place.cast::<T>().drop_in_place() });
    }
}
