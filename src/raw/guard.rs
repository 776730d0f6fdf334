//! Being pinned, as types: a [`Guard`] owns a pin, a [`Scope`] borrows it, and a [`Held`] is an
//! entry that carries a pin of its own.

use std::ptr;

use super::entry::Entry;
use super::local::{Pin, Pinned};
use super::node::Node;
use super::permits::{Exhausted, Permits};
use super::state::Moment;
use super::store::Store;

pub(crate) struct Guard<'s, K, V> {
    store: &'s Store<K, V>,
    pin: Pin<'s>,
}

/// A store on which this thread is pinned for `'g`.
pub(crate) struct Scope<'g, K, V> {
    pub(super) store: &'g Store<K, V>,
    pub(super) pin: Pinned<'g>,
}

impl<K, V> Clone for Scope<'_, K, V> {
    #[inline]
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Scope<'_, K, V> {}

impl<'s, K, V> Guard<'s, K, V> {
    /// `pin` is on `store`'s own locals and collector.
    #[inline]
    pub(super) fn new(store: &'s Store<K, V>, pin: Pin<'s>) -> Self {
        Self { store, pin }
    }

    #[inline]
    pub(crate) fn scope(&self) -> Scope<'_, K, V> {
        Scope {
            store: self.store,
            pin: self.pin.pinned(),
        }
    }

    /// Keeps an entry that was found under this guard readable beyond it.
    #[inline]
    pub(crate) fn hold(&self, entry: Entry<'_, K, V>) -> Held<'s, K, V> {
        self.scope().assert_same(entry.scope);
        let (node, key_holder) = (ptr::from_ref(entry.node), ptr::from_ref(entry.key_holder()));
        // SAFETY: the entry is of this store, whose nodes stay where they are for `'s`.
        let (node, key_holder) = unsafe { (&*node, &*key_holder) };
        Held {
            node,
            key_holder,
            deadline: entry.deadline(),
            _pin: self.pin.clone(),
        }
    }
}

impl<'g, K, V> Scope<'g, K, V> {
    /// The calling thread's number, which no other running thread has.
    #[inline]
    pub(crate) fn seat(self) -> u32 {
        self.pin.seat()
    }

    /// Handles from two stores must not meet. This folds away once they are inlined.
    #[inline]
    pub(super) fn assert_same(self, other: Scope<'_, K, V>) {
        assert!(ptr::eq(self.pin.local(), other.pin.local()));
    }

    /// A permit that this thread gave back earlier.
    #[inline]
    pub(crate) fn own_permit(self) -> Option<Permit<'g>> {
        self.pin
            .local()
            .account
            .draw_own()
            .then(|| self.assume_permits(1))
    }

    /// Between one and `wanted` permits.
    pub(crate) fn permits(self, wanted: usize) -> Result<Permit<'g>, Exhausted> {
        let (store, own) = (self.store, &self.pin.local().account);
        let count = store
            .permits
            .draw(wanted as u64, own, store.accounts(), store.ended_by())?;
        Ok(self.assume_permits(count as usize))
    }

    /// Takes charge of permits that are already drawn.
    #[inline]
    pub(crate) fn assume_permits(self, count: usize) -> Permit<'g> {
        Permit {
            pin: self.pin,
            count,
        }
    }

    /// Whether the store has had no room at any time since `proof`.
    pub(crate) fn is_still(self, proof: Exhausted) -> bool {
        Permits::is_still(proof, self.store.accounts(), self.store.ended_by())
    }
}

/// Room for entries, given back when dropped.
pub(crate) struct Permit<'g> {
    pin: Pinned<'g>,
    count: usize,
}

impl Permit<'_> {
    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.count
    }

    /// Leaves the permits drawn.
    #[inline]
    pub(crate) fn spend(&mut self) {
        self.count = 0;
    }
}

impl Drop for Permit<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.count > 0 {
            self.pin.local().account.release(self.count as u64);
        }
    }
}

pub(crate) struct Held<'s, K, V> {
    node: &'s Node<K, V>,
    key_holder: &'s Node<K, V>,
    /// As it was when the entry was found.
    deadline: Moment,
    _pin: Pin<'s>,
}

impl<K, V> Held<'_, K, V> {
    #[inline]
    pub(crate) fn key(&self) -> &K {
        // SAFETY: the pin under which the entry was found has lasted without a break.
        unsafe { self.key_holder.key() }
    }

    #[inline]
    pub(crate) fn value(&self) -> &V {
        // SAFETY: as for the key.
        unsafe { self.node.value() }
    }

    /// The present deadline while the entry is live, and afterwards the one it was found with.
    pub(crate) fn deadline(&self) -> Moment {
        let state = self.node.state.load();
        if state.is_live() {
            state.deadline()
        } else {
            self.deadline
        }
    }
}
