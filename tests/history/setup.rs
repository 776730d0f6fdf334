//! The maps, tables and caches under test.

use std::hash::{BuildHasher, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tierhash::{Cache, Eviction, Map, Table};

use super::journal::{Departure, Journal};
use super::tracked::{Id, Key, Name, Value, weight_of};

/// Time is counted in whole seconds.
pub type Ticks = u64;

#[derive(Clone, Copy, Debug, Default)]
pub struct Setup {
    pub kind: Kind,
    /// A map has none. There it only says how many keys to use.
    pub capacity: usize,
    pub max_weight: Option<u64>,
    pub spread: Spread,
    pub default_ttl: Option<Ticks>,
    pub reset_ttl: Option<Ticks>,
    pub max_lifetime: Option<Ticks>,
    pub callbacks: Callbacks,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    Map,
    #[default]
    Table,
    Cache(Eviction),
}

impl Kind {
    pub const LRU: Self = Self::Cache(Eviction::Lru);
    pub const ADAPTIVE: Self = Self::Cache(Eviction::Adaptive);

    pub fn is_cache(self) -> bool {
        matches!(self, Self::Cache(_))
    }
}

/// Each choice leads through different code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Callbacks {
    None,
    #[default]
    Exits,
    ExitsAndAdds,
}

impl Callbacks {
    pub const CHOICES: [Self; 3] = [Self::None, Self::Exits, Self::ExitsAndAdds];
}

/// How keys are hashed.
#[allow(dead_code, reason = "some are for the property tests alone")]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Spread {
    Good,
    Identity,
    HighBits,
    #[default]
    Constant,
    /// A key has a different hash nearly every time.
    Inconsistent,
}

pub struct Hashes {
    spread: Spread,
    calls: AtomicU64,
}

pub struct Hashing(Spread, u64);

impl From<Spread> for Hashes {
    fn from(spread: Spread) -> Self {
        let calls = AtomicU64::new(0);
        Self { spread, calls }
    }
}

impl BuildHasher for Hashes {
    type Hasher = Hashing;

    fn build_hasher(&self) -> Hashing {
        // Few enough that a key is sometimes found again.
        let salt = || self.calls.fetch_add(1, Relaxed) % 3;
        let inconsistent = self.spread == Spread::Inconsistent;
        Hashing(self.spread, if inconsistent { salt() } else { 0 })
    }
}

impl Hasher for Hashing {
    fn write(&mut self, bytes: &[u8]) {
        for &byte in bytes.iter().rev() {
            self.1 = self.1.rotate_left(8) ^ u64::from(byte);
        }
    }

    fn finish(&self) -> u64 {
        match self.0 {
            Spread::Good | Spread::Inconsistent => {
                let mut hasher = std::hash::DefaultHasher::new();
                hasher.write_u64(self.1);
                hasher.finish()
            }
            Spread::Identity => self.1,
            Spread::HighBits => self.1 << 48,
            Spread::Constant => 0,
        }
    }
}

pub enum Container {
    Map(Box<Map<Key, Value, Hashes>>),
    Table(Box<Table<Key, Value, Hashes>>),
    Cache(Box<Cache<Key, Value, Hashes>>),
}

/// Evaluates the same code on each kind of container.
macro_rules! either {
    ($container:expr, $map:ident => $body:expr) => {
        match $container {
            $crate::history::setup::Container::Map($map) => $body,
            $crate::history::setup::Container::Table($map) => $body,
            $crate::history::setup::Container::Cache($map) => $body,
        }
    };
}
pub(crate) use either;

impl Setup {
    /// The slots that one key may use: nine buckets of twelve.
    pub const PLACES: usize = 108;

    /// Whether it can evict without a callback, so that the model must let any entry vanish.
    pub fn is_lossy(&self) -> bool {
        self.kind.is_cache() && self.callbacks == Callbacks::None
    }

    /// A container whose clock and callbacks are the journal's.
    pub fn build(self, journal: &Arc<Journal>) -> Container {
        let note = |what: fn(&Journal, Name, Id)| {
            let journal = Arc::clone(journal);
            move |key: &Key, value: &Value| what(&journal, key.read(), value.read())
        };
        macro_rules! configured {
            ($builder:expr) => {{
                let deletions = Arc::clone(journal);
                let mut builder = $builder
                    .hasher(Hashes::from(self.spread))
                    .clock(Arc::clone(journal));
                if self.callbacks != Callbacks::None {
                    builder = builder
                        .on_expired(note(|journal, key, value| {
                            journal.departed(key, value, Departure::Expired);
                        }))
                        .on_del(move |key, value, cause| {
                            deletions.departed(key.read(), value.read(), Departure::Deleted(cause));
                        });
                }
                if self.callbacks == Callbacks::ExitsAndAdds {
                    builder = builder.on_add(note(|journal, _, value| journal.announced(value)));
                }
                if let Some(ticks) = self.default_ttl {
                    builder = builder.default_ttl(Duration::from_secs(ticks));
                }
                if let Some(ticks) = self.reset_ttl {
                    builder = builder.reset_ttl(Duration::from_secs(ticks));
                }
                if let Some(ticks) = self.max_lifetime {
                    builder = builder.max_lifetime(Duration::from_secs(ticks));
                }
                Box::new(builder.build().unwrap())
            }};
        }
        match self.kind {
            Kind::Map => Container::Map(configured!(Map::<Key, Value>::builder())),
            Kind::Table => {
                Container::Table(configured!(Table::<Key, Value>::builder(self.capacity)))
            }
            Kind::Cache(eviction) => {
                let mut builder = Cache::<Key, Value>::builder(self.capacity).eviction(eviction);
                if let Some(bound) = self.max_weight {
                    builder = builder.weigher(bound, |_, value| weight_of(value.read()) as u32);
                }
                Container::Cache(configured!(builder))
            }
        }
    }
}
