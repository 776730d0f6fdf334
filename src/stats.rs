//! A snapshot of a table's occupancy and traffic.

use std::fmt;
use std::time::Duration;

use crate::raw::MAX_CAPACITY;

/// A snapshot of a table or cache. `Display` prints it as a report.
///
/// The counts of operations are zero unless the builder was told to
/// [`record_stats`](crate::TableBuilder::record_stats). All figures are exact at rest.
///
/// ```
/// let table = tierhash::Table::builder(1_000).record_stats().build()?;
/// table.insert(1, "one")?;
/// table.get(&1);
/// table.get(&2);
///
/// let stats = table.stats();
/// assert_eq!((stats.entries, stats.hits, stats.misses), (1, 1, 1));
/// println!("{stats}");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// As `len()`.
    pub entries: usize,
    /// As `capacity()`.
    pub capacity: usize,
    /// The tier of the keys' home buckets.
    pub primary: TierStats,
    /// The tier for keys whose home was full.
    pub secondary: TierStats,
    /// The tier of last resort. If it holds more than a few keys, check the hasher.
    pub overflow: TierStats,
    /// Nodes that hold an entry, or the key of one that `update` rewrote.
    pub nodes_in_use: usize,
    /// Nodes that are ready for reuse.
    pub nodes_free: usize,
    /// Removed entries that are not dropped yet. Steady growth means a long-held [`Ref`](crate::Ref).
    pub nodes_awaiting_reclamation: usize,
    /// The memory that it has allocated, without what keys and values own.
    pub bytes: usize,
    /// Gets that found an entry. `peek` and `contains_key` are not counted.
    pub hits: u64,
    /// Gets that found none.
    pub misses: u64,
    /// Writes that stored a key that was absent.
    pub adds: u64,
    /// Adds that met a live entry.
    pub duplicates: u64,
    /// Writes that replaced a live entry.
    pub replacements: u64,
    /// Entries that left with [`Cause::Removed`](crate::Cause::Removed).
    pub removals: u64,
    /// Entries that left by expiry.
    pub expirations: u64,
    /// Entries that left with [`Cause::Evicted`](crate::Cause::Evicted).
    pub evictions: u64,
    /// Writes that a table refused, or that could never fit in a cache.
    pub refusals: u64,
    /// Calls of a loader, whether it succeeded or not. One call for many keys counts once.
    pub loads: u64,
    /// Those of the `loads` that gave an error.
    pub load_failures: u64,
    /// The total weight of the evicted entries. Without a weigher, each weighs 1.
    pub evicted_weight: u64,
    /// `None` unless operations are counted.
    pub(crate) taken_at: Option<Duration>,
}

/// One tier's share of the [`Stats`] fields of the same names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TierStats {
    /// Entries in this tier.
    pub entries: usize,
    /// Places for entries in this tier.
    pub slots: usize,
    /// Gets that found an entry here.
    pub hits: u64,
    /// New keys stored here.
    pub adds: u64,
    /// Adds that met a live entry here.
    pub duplicates: u64,
    /// Entries replaced here.
    pub replacements: u64,
    /// Entries removed from here.
    pub removals: u64,
    /// Entries that expired here.
    pub expirations: u64,
    /// Entries evicted from here.
    pub evictions: u64,
}

impl TierStats {
    /// The share of the slots that hold an entry, from 0 to 1.
    #[must_use]
    pub fn load(&self) -> f64 {
        self.entries as f64 / self.slots.max(1) as f64
    }
}

impl Stats {
    /// The share of gets that hit, from 0 to 1; 0 if there were none.
    #[must_use]
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits + self.misses).max(1) as f64
    }

    /// Gets, writes and removals. Expirations and evictions are their side effects.
    #[must_use]
    pub fn operations(&self) -> u64 {
        let writes = self.adds + self.duplicates + self.replacements + self.refusals;
        self.hits + self.misses + writes + self.removals
    }

    /// The rate of [`operations`](Self::operations) since an earlier snapshot, by the table's
    /// clock; 0 if no time has passed.
    #[must_use]
    pub fn operations_per_second(&self, earlier: &Self) -> f64 {
        let elapsed = (self.taken_at.zip(earlier.taken_at))
            .map_or(Duration::ZERO, |(now, then)| now.saturating_sub(then));
        if elapsed.is_zero() {
            return 0.0;
        }
        self.operations().saturating_sub(earlier.operations()) as f64 / elapsed.as_secs_f64()
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} entries", self.entries)?;
        if self.capacity < MAX_CAPACITY {
            write!(f, " of capacity {}", self.capacity)?;
        }
        writeln!(f, ", in {} bytes", self.bytes)?;
        write!(
            f,
            "nodes: {} in use, {} free, {} awaiting reclamation",
            self.nodes_in_use, self.nodes_free, self.nodes_awaiting_reclamation
        )?;
        let mut row = |name: &str, cells: [String; 3], total: &dyn fmt::Display| {
            write!(f, "\n{name:<12} ")?;
            cells.iter().try_for_each(|cell| write!(f, "{cell:>12} "))?;
            write!(f, "{total:>12}")
        };
        let tiers = [self.primary, self.secondary, self.overflow];
        let each = |count: fn(TierStats) -> u64| tiers.map(|it| count(it).to_string());
        let percent = |load: f64| format!("{:.1}%", 100.0 * load);
        let slots: usize = tiers.iter().map(|it| it.slots).sum();
        let load = percent(self.entries as f64 / slots.max(1) as f64);

        let names = ["primary", "secondary", "overflow"];
        row("", names.map(String::from), &"total")?;
        row("entries", each(|it| it.entries as u64), &self.entries)?;
        row("slots", each(|it| it.slots as u64), &slots)?;
        row("load", tiers.map(|it| percent(it.load())), &load)?;
        if self.taken_at.is_none() {
            return Ok(());
        }
        row("hits", each(|it| it.hits), &self.hits)?;
        row("misses", Default::default(), &self.misses)?;
        row("adds", each(|it| it.adds), &self.adds)?;
        row("duplicates", each(|it| it.duplicates), &self.duplicates)?;
        row(
            "replacements",
            each(|it| it.replacements),
            &self.replacements,
        )?;
        row("removals", each(|it| it.removals), &self.removals)?;
        row("expirations", each(|it| it.expirations), &self.expirations)?;
        row("evictions", each(|it| it.evictions), &self.evictions)?;
        row("refusals", Default::default(), &self.refusals)?;
        row("loads", Default::default(), &self.loads)?;
        row("failed loads", Default::default(), &self.load_failures)
    }
}
