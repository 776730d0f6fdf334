//! Where a table gets the time.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::sync::{AtomicU64, Ordering::SeqCst};

/// A source of time for expiry, in place of the system's monotonic clock.
///
/// It is called from every thread that uses the table, but not for entries that never expire. If
/// it steps backwards, entries live longer, and none that was treated as expired returns.
///
/// ```
/// use std::time::{Duration, SystemTime};
/// use tierhash::{Clock, Table};
///
/// /// Unlike the default clock on Linux, this one counts the time that the machine is suspended.
/// struct WallClock;
///
/// impl Clock for WallClock {
///     fn now(&self) -> Duration {
///         SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
///     }
/// }
///
/// let tokens: Table<u64, String> = Table::builder(1_000).clock(WallClock).build()?;
/// # Ok::<(), tierhash::BuildError>(())
/// ```
pub trait Clock: Send + Sync + 'static {
    /// The time since a fixed origin of the clock's choosing.
    ///
    /// Deadlines are kept to the nanosecond within 18 years of the origin, and to the microsecond
    /// for 18,000 years after that. Any later deadline never comes.
    fn now(&self) -> Duration;
}

impl<C: Clock + ?Sized> Clock for Arc<C> {
    fn now(&self) -> Duration {
        C::now(self)
    }
}

impl<C: Clock + ?Sized> Clock for Box<C> {
    fn now(&self) -> Duration {
        C::now(self)
    }
}

/// A clock that moves only when told to, for tests and for lifetimes counted in ticks.
///
/// Clones share one time, which starts at zero.
///
/// ```
/// use std::time::Duration;
/// use tierhash::{ManualClock, Table};
///
/// const TICK: Duration = Duration::from_secs(1);
/// let clock = ManualClock::new();
/// let effects = Table::builder(100).clock(clock.clone()).build()?;
///
/// effects.insert_with_ttl("shield", 50, 3 * TICK)?;
/// clock.advance(3 * TICK);
/// assert_eq!(effects.purge_expired(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Default)]
pub struct ManualClock {
    /// `SeqCst`, so that an advance has its place in the one order of the table's steps.
    nanos: Arc<AtomicU64>,
}

impl ManualClock {
    /// A clock that reads zero.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves the time forward. It stops at about 584 years.
    pub fn advance(&self, by: Duration) {
        let by = u64::try_from(by.as_nanos()).unwrap_or(u64::MAX);
        let (nanos, mut now) = (&self.nanos, self.nanos.load(SeqCst));
        while let Err(later) = nanos.compare_exchange(now, now.saturating_add(by), SeqCst, SeqCst) {
            now = later;
        }
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.nanos.load(SeqCst))
    }
}

impl fmt::Debug for ManualClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ManualClock")
            .field("now", &self.now())
            .finish()
    }
}
