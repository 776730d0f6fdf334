//! Being pinned, as types: a [`Guard`] owns a pin, a [`Scope`] borrows it, and a [`Held`] is an
//! entry that carries a pin of its own.

use std::ptr;

use super::local::{Pin, Pinned};
use super::node::Node;
use super::permits::{Exhausted, Permits};
use super::state::{Moment, State};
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

    /// Hands the pin over to the entry that `find` finds under it.
    #[inline(always)]
    pub(crate) fn hold<E>(
        self,
        find: impl for<'g> FnOnce(&'g Self) -> Result<View<'g, K, V>, E>,
    ) -> Result<Held<'s, K, V>, E> {
        let View { node, state } = find(&self)?;
        let node = ptr::from_ref(node);
        // SAFETY: `find` works for any borrow of this guard, so its view is either from this pin,
        // which `Held` continues, or from one that lasts for all of `'s`.
        let node = unsafe { &*node };
        Ok(Held {
            view: View { node, state },
            guard: self,
        })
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
    #[inline(always)]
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
    #[inline(always)]
    fn drop(&mut self) {
        if self.count > 0 {
            self.pin.local().account.release(self.count as u64);
        }
    }
}

/// A node that is readable for `'g`, and the live state that it was seen in. It is two words, so
/// that it is returned in registers.
pub(crate) struct View<'g, K, V> {
    pub(super) node: &'g Node<K, V>,
    pub(super) state: State,
}

impl<'g, K, V> View<'g, K, V> {
    #[inline]
    pub(crate) fn value(&self) -> &'g V {
        // SAFETY: the node was live during the pin, so its value stays until the pin has ended.
        unsafe { self.node.value() }
    }
}

pub(crate) struct Held<'s, K, V> {
    /// Good only for as long as `guard`, so its lifetime must not escape.
    view: View<'s, K, V>,
    guard: Guard<'s, K, V>,
}

impl<K, V> Held<'_, K, V> {
    #[inline]
    pub(crate) fn key(&self) -> &K {
        let (View { node, state }, pool) = (&self.view, &self.guard.store.pool);
        assert!(!state.is_linked() || pool.contains(node));
        // SAFETY: the state is this node's, a link leads into the node's own pool, and the pin
        // under which it was found has lasted without a break.
        unsafe { pool.key_holder(node, *state).key() }
    }

    #[inline]
    pub(crate) fn value(&self) -> &V {
        self.view.value()
    }

    /// The present deadline while the entry is live, and afterwards the one it was found with.
    pub(crate) fn deadline(&self) -> Moment {
        let state = self.view.node.state.load();
        if state.is_live() {
            state
        } else {
            self.view.state
        }
        .deadline()
    }
}
