//! The structure of a store, for the loom models.

use std::sync::{Arc, Weak};

use super::owned::OwnedGuard;
use super::thread::Local;

/// A store at one time.
#[derive(Clone, Debug)]
pub struct Outline {
    /// The length of the directory.
    pub directory: usize,
    /// How many slots are in use in each segment.
    pub loads: Vec<usize>,
    /// The address of each thread's record.
    pub records: Vec<usize>,
    /// How many nodes those threads have ever retired.
    pub retired: u64,
    /// How many nodes the slabs have handed out.
    pub nodes: usize,
    segments: Vec<Weak<()>>,
}

impl Outline {
    /// Whether one of its segments is no longer in use in `later`.
    pub fn was_rebuilt_by(&self, later: &Self) -> bool {
        (self.segments.iter()).any(|old| !later.segments.iter().any(|new| new.ptr_eq(old)))
    }

    /// Whether one of its segments has been dropped since.
    pub fn has_lost_a_segment(&self) -> bool {
        self.segments.iter().any(|it| it.strong_count() == 0)
    }
}

impl<K, V, L: Local> OwnedGuard<'_, K, V, L> {
    /// It leaves the thread's duties undone, so that looking changes nothing.
    pub(crate) fn into_outline(self) -> Outline {
        let index = self.index();
        let records = &self.store().threads.records(self.pin()).0;
        let segments = Vec::from_iter(self.index().segments());
        let outline = Outline {
            directory: index.directory_len(),
            loads: segments.iter().map(|it| it.slots().count()).collect(),
            records: records.iter().map(|it| Arc::as_ptr(it).addr()).collect(),
            retired: records.iter().map(|it| it.nodes.retired.total()).sum(),
            nodes: self.pool().len(),
            segments: Vec::from_iter(segments.iter().map(|it| Arc::downgrade(&it.life))),
        };
        self.into_record();
        outline
    }
}
