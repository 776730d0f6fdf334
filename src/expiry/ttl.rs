//! How long an entry lives.

use std::time::Duration;

/// An entry's time to live. Wherever one is asked for, a [`Duration`] will do.
///
/// An entry is expired once `now >= deadline`, so a zero TTL is already expired. On the system
/// clock nothing is served late, and nothing expires early by more than 1% of its TTL. The
/// builder's [`max_lifetime`](crate::TableBuilder::max_lifetime) caps every TTL: under it, even `Never`
/// gives an ordinary deadline.
///
/// ```
/// use std::time::Duration;
/// use tierhash::{Table, Ttl};
///
/// let table = Table::builder(10).default_ttl(Duration::from_secs(60)).build()?;
/// table.insert("a minute", 1)?;
/// table.insert_with_ttl("an hour", 2, Duration::from_secs(3600))?;
/// table.insert_with_ttl("for good", 3, Ttl::Never)?;
/// assert_eq!(table.get("for good").unwrap().ttl(), None);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Ttl {
    /// The builder's [`default_ttl`](crate::TableBuilder::default_ttl), or never if none was set.
    #[default]
    Default,
    /// It does not expire, and [`reset_ttl`](crate::TableBuilder::reset_ttl) leaves it alone.
    Never,
    /// It expires this long from now. A time too far off to represent, such as [`Duration::MAX`],
    /// is `Never`.
    After(Duration),
}

impl From<Duration> for Ttl {
    #[inline]
    fn from(duration: Duration) -> Self {
        Self::After(duration)
    }
}
