//! The five callbacks, and the words that they hear and answer with.

use crate::raw::Exit;
use crate::ttl::Ttl;

/// What a callback wants done with the entry that it was shown.
///
/// It applies to that entry only: if the entry has been replaced or has expired meanwhile, nothing
/// happens. Either way, the call still reports what it found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Verdict {
    /// Apply [`reset_ttl`](crate::TableBuilder::reset_ttl), as happens without a callback.
    #[default]
    Refresh,
    /// Leave the deadline as it is.
    Keep,
    /// Give it a new deadline.
    SetTtl(Ttl),
    /// Remove it, with [`Cause::Removed`].
    Remove,
}

/// Why an entry left, as told to [`on_del`](crate::TableBuilder::on_del).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// By `remove`, `remove_if`, `retain`, `clear` or [`Verdict::Remove`].
    Removed,
    /// By a write of a new value for its key.
    Replaced,
    /// To make room in a [`Cache`](crate::Cache).
    Evicted,
    /// The table was dropped.
    Dropped,
}

type Observer<K, V> = Box<dyn Fn(&K, &V) + Send + Sync>;
type Judge<K, V> = Box<dyn Fn(&K, &V) -> Verdict + Send + Sync>;
type Mourner<K, V> = Box<dyn Fn(&K, &V, Cause) + Send + Sync>;

pub(crate) struct Hooks<K, V> {
    pub(crate) on_add: Option<Observer<K, V>>,
    pub(crate) on_hit: Option<Judge<K, V>>,
    pub(crate) on_get: Option<Judge<K, V>>,
    pub(crate) on_del: Option<Mourner<K, V>>,
    pub(crate) on_expired: Option<Observer<K, V>>,
}

impl<K, V> Hooks<K, V> {
    pub(crate) fn none() -> Self {
        Self {
            on_add: None,
            on_hit: None,
            on_get: None,
            on_del: None,
            on_expired: None,
        }
    }

    #[inline]
    pub(crate) fn hears_exits(&self) -> bool {
        self.on_del.is_some() | self.on_expired.is_some()
    }

    pub(crate) fn report_exit(&self, key: &K, value: &V, exit: Exit) {
        match exit {
            Exit::Removed => self.report_del(key, value, Cause::Removed),
            Exit::Replaced => self.report_del(key, value, Cause::Replaced),
            Exit::Evicted => self.report_del(key, value, Cause::Evicted),
            Exit::Expired => self
                .on_expired
                .iter()
                .for_each(|on_expired| on_expired(key, value)),
        }
    }

    pub(crate) fn report_del(&self, key: &K, value: &V, cause: Cause) {
        if let Some(on_del) = &self.on_del {
            on_del(key, value, cause);
        }
    }
}
