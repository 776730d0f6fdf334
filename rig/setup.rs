//! Building a [`Map`] of each kind from one description.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tierhash::{Cache, Clock, Eviction, Table, Verdict};

use super::ledger::{Event, Key, Value};
use super::map::{Audit, Inner, Map};
use super::trap::{Site, visit};
use super::{Hashing, secs};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Table,
    Adaptive,
    Lru,
    /// `tierhash::Map`, for which the capacity is only how many keys fill it in a test.
    Unbounded,
}

impl Kind {
    /// Those with a capacity.
    pub const ALL: [Self; 3] = [Self::Table, Self::Adaptive, Self::Lru];
    pub const CACHES: [Self; 2] = [Self::Adaptive, Self::Lru];
    pub const WITH_UNBOUNDED: [Self; 4] = [Self::Unbounded, Self::Table, Self::Adaptive, Self::Lru];
}

/// A clock that can also be set back.
#[derive(Debug, Default)]
pub(super) struct SettableClock(pub(super) AtomicU64);

impl Clock for SettableClock {
    fn now(&self) -> Duration {
        visit(Site::Clock);
        Duration::from_nanos(self.0.load(SeqCst))
    }
}

/// Times are in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub capacity: u64,
    pub default_ttl: Option<u64>,
    pub reset_ttl: Option<u64>,
    pub max_lifetime: Option<u64>,
    /// With this, a cache's entry weighs its value.
    pub max_weight: Option<u64>,
    pub hashing: Hashing,
    /// What `on_hit` and `on_get` answer.
    pub verdict: Verdict,
    pub callbacks: bool,
    /// Whether to keep the [`Event`]s, which takes a lock.
    pub logged: bool,
    pub pinned: bool,
}

impl Setup {
    pub const fn new(capacity: u64) -> Self {
        Self {
            capacity,
            default_ttl: None,
            reset_ttl: None,
            max_lifetime: None,
            max_weight: None,
            hashing: Hashing::Good,
            verdict: Verdict::Refresh,
            callbacks: true,
            logged: true,
            pinned: false,
        }
    }

    /// Each kind with a capacity, used directly and through a view.
    pub fn each(self) -> impl Iterator<Item = Map> {
        self.of(Kind::ALL)
    }

    pub fn each_with_unbounded(self) -> impl Iterator<Item = Map> {
        self.of(Kind::WITH_UNBOUNDED)
    }

    pub fn tables(self) -> impl Iterator<Item = Map> {
        self.of([Kind::Table])
    }

    pub fn caches(self) -> impl Iterator<Item = Map> {
        self.of(Kind::CACHES)
    }

    pub fn of<const N: usize>(self, kinds: [Kind; N]) -> impl Iterator<Item = Map> {
        kinds.into_iter().flat_map(move |kind| {
            [false, true].into_iter().map(move |pinned| {
                // Shown if the test fails.
                println!("{kind:?}, pinned: {pinned}, callbacks: {}", self.callbacks);
                Self { pinned, ..self }.build(kind)
            })
        })
    }

    /// [`Self::each`], and again without callbacks, since the library then takes shorter paths.
    pub fn each_with_and_without_callbacks(self) -> impl Iterator<Item = Map> {
        self.each().chain(
            Self {
                callbacks: false,
                ..self
            }
            .each(),
        )
    }

    pub fn build(self, kind: Kind) -> Map {
        let (clock, log) = (
            Arc::<SettableClock>::default(),
            Arc::<Mutex<Vec<Event>>>::default(),
        );
        let note = {
            let log = self.logged.then(|| Arc::clone(&log));
            move |site, event| {
                log.iter().for_each(|log| log.lock().unwrap().push(event));
                visit(site);
                self.verdict
            }
        };
        macro_rules! configured {
            ($builder:expr) => {{
                let mut builder = $builder
                    .hasher(self.hashing)
                    .clock(Arc::clone(&clock))
                    .record_stats();
                if let Some(ttl) = self.default_ttl {
                    builder = builder.default_ttl(secs(ttl));
                }
                if let Some(ttl) = self.reset_ttl {
                    builder = builder.reset_ttl(secs(ttl));
                }
                if let Some(lifetime) = self.max_lifetime {
                    builder = builder.max_lifetime(secs(lifetime));
                }
                if self.callbacks {
                    let [add, hit, get, del, expired] = [(); 5].map(|()| note.clone());
                    builder = builder
                        .on_add(move |k, v| {
                            v.announce(|| _ = add(Site::OnAdd, Event::Add(k.id(), v.number())))
                        })
                        .on_hit(move |k, v| hit(Site::OnHit, Event::Hit(k.id(), v.number())))
                        .on_get(move |k, v| get(Site::OnGet, Event::Get(k.id(), v.number())))
                        .on_del(move |k, v, cause| {
                            v.exit();
                            del(Site::OnDel, Event::Del(k.id(), v.number(), cause));
                        })
                        .on_expired(move |k, v| {
                            v.exit();
                            expired(Site::OnExpired, Event::Expired(k.id(), v.number()));
                        });
                }
                builder
            }};
        }
        let capacity = self.capacity as usize;
        let cache = |eviction| {
            let mut builder =
                configured!(Cache::<Key, Value>::builder(capacity)).eviction(eviction);
            if let Some(bound) = self.max_weight {
                builder = builder.weigher(bound, |_, value| {
                    visit(Site::Weigher);
                    value.number() as u32
                });
            }
            Inner::Cache(builder.build().unwrap())
        };
        let inner = match kind {
            Kind::Table => Inner::Table(
                configured!(Table::<Key, Value>::builder(capacity))
                    .build()
                    .unwrap(),
            ),
            Kind::Adaptive => cache(Eviction::Adaptive),
            Kind::Lru => cache(Eviction::Lru),
            Kind::Unbounded => Inner::Unbounded(
                configured!(tierhash::Map::<Key, Value>::builder())
                    .build()
                    .unwrap(),
            ),
        };
        Map {
            inner,
            kind,
            setup: self,
            clock,
            log,
            audit: Audit::default(),
        }
    }
}
