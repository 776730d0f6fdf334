//! What the models of `MutexMap` need of it.

use super::MutexMap;

impl<K, V, S> MutexMap<K, V, S> {
    /// While this is held, the calling thread collects nothing from the maps inside.
    pub fn pin(&self) -> impl Sized {
        let timers = self.timers.as_ref().map(|it| it.running.pin());
        (self.lockers.pin(), timers)
    }
}
