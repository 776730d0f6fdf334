//! The operations, in plain numbers.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use tierhash::{Cache, Change, FullReason, Ref, Stats, Table, Ttl, Verdict};

use super::Hashing;
use super::ledger::{Event, Id, Key, Ledger, Value};
use super::setup::{Kind, SettableClock, Setup};
use super::trap::{Site, visit};

pub type Written<T> = Result<T, FullReason>;

#[allow(clippy::large_enum_variant, reason = "a test has only a few")]
pub(super) enum Inner {
    Table(Table<Key, Value, Hashing>),
    Cache(Cache<Key, Value, Hashing>),
    Unbounded(tierhash::Map<Key, Value, Hashing>),
}

#[derive(Default)]
pub(super) struct Audit(pub(super) Arc<Ledger>);

impl Drop for Audit {
    fn drop(&mut self) {
        if !thread::panicking() {
            self.0.assert_settled();
        }
    }
}

pub struct Map {
    pub(super) inner: Inner,
    pub kind: Kind,
    pub setup: Setup,
    pub(super) clock: Arc<SettableClock>,
    pub(super) log: Arc<Mutex<Vec<Event>>>,
    /// Last, so that it is dropped after the table.
    pub(super) audit: Audit,
}

/// Evaluates `$body` on `$owner` or on a view of it.
macro_rules! view {
    ($map:ident, $owner:expr, |$it:ident| $body:expr) => {
        if $map.setup.pinned {
            let $it = &$owner.pin();
            $body
        } else {
            let $it = $owner;
            $body
        }
    };
}

macro_rules! call {
    ($map:ident, |$it:ident| $body:expr) => {
        match &$map.inner {
            Inner::Table(table) => view!($map, table, |$it| $body),
            Inner::Cache(cache) => view!($map, cache, |$it| $body),
            Inner::Unbounded(map) => view!($map, map, |$it| $body),
        }
    };
}

macro_rules! refusable {
    ($map:ident, |$it:ident| $body:expr, $convert:expr) => {
        match &$map.inner {
            Inner::Table(table) => view!($map, table, |$it| $body
                .map($convert)
                .map_err(|full| full.reason())),
            Inner::Cache(cache) => view!($map, cache, |$it| Ok($body).map($convert)),
            Inner::Unbounded(map) => view!($map, map, |$it| Ok($body).map($convert)),
        }
    };
}

/// Owned by each closure that the library is given, so that its calls and its drop are sites.
struct Capture;

impl Capture {
    fn returns<T>(&self, result: T) -> T {
        visit(Site::Closure);
        result
    }

    /// For a closure that goes on to make a [`Value`], which Rust would leak if the drop panicked.
    fn ends<T>(self, result: T) -> T {
        self.returns(result)
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        visit(Site::DropClosure);
    }
}

impl Map {
    pub fn key(&self, id: u64) -> Key {
        Key::new(id, &self.audit.0)
    }

    pub fn value(&self, number: u64) -> Value {
        Value::new(number, &self.audit.0)
    }

    pub fn add(&self, k: u64, v: u64) -> Written<bool> {
        refusable!(self, |it| it.add(self.key(k), self.value(v)), bool::from)
    }

    pub fn add_with_ttl(&self, k: u64, v: u64, ttl: impl Into<Ttl>) -> Written<bool> {
        self.add_for(k, v, ttl.into())
    }

    fn add_for(&self, k: u64, v: u64, ttl: Ttl) -> Written<bool> {
        refusable!(
            self,
            |it| it.add_with_ttl(self.key(k), self.value(v), ttl),
            bool::from
        )
    }

    pub fn add_or(
        &self,
        k: u64,
        v: u64,
        ttl: Ttl,
        on_hit: &dyn Fn(u64) -> Verdict,
    ) -> Written<bool> {
        let capture = Capture;
        let on_hit = move |_: &Key, met: &Value| capture.returns(on_hit(met.number()));
        refusable!(
            self,
            |it| it.add_or(self.key(k), self.value(v), ttl, on_hit),
            bool::from
        )
    }

    pub fn insert(&self, k: u64, v: u64) -> Written<()> {
        refusable!(self, |it| it.insert(self.key(k), self.value(v)), drop)
    }

    pub fn insert_with_ttl(&self, k: u64, v: u64, ttl: impl Into<Ttl>) -> Written<()> {
        self.insert_for(k, v, ttl.into())
    }

    fn insert_for(&self, k: u64, v: u64, ttl: Ttl) -> Written<()> {
        refusable!(
            self,
            |it| it.insert_with_ttl(self.key(k), self.value(v), ttl),
            drop
        )
    }

    pub fn swap(&self, k: u64, v: u64) -> Written<Option<u64>> {
        refusable!(self, |it| it.swap(self.key(k), self.value(v)), |old| old
            .map(|v| v.number()))
    }

    pub fn upsert(&self, k: u64, compute: &dyn Fn(Option<u64>) -> u64) -> Written<u64> {
        let capture = Capture;
        let compute =
            move |old: Option<&Value>| self.value(capture.returns(compute(old.map(Value::number))));
        refusable!(self, |it| it.upsert(self.key(k), compute), |v| v.number())
    }

    /// Gives the values before and after.
    pub fn compute(
        &self,
        k: u64,
        decide: &dyn Fn(Option<u64>) -> Change<u64>,
    ) -> Written<[Option<u64>; 2]> {
        let capture = Capture;
        let decide =
            move |old: Option<&Value>| match capture.returns(decide(old.map(Value::number))) {
                Change::Keep => Change::Keep,
                Change::Amend(v) => Change::Amend(self.value(v)),
                Change::Put(v, ttl) => Change::Put(self.value(v), ttl),
                Change::Remove => Change::Remove,
                other => unimplemented!("{other:?}"),
            };
        refusable!(self, |it| it.compute(self.key(k), decide), |done| [
            done.before(),
            done.after()
        ]
        .map(|v| v.map(Value::number)))
    }

    pub fn get_or_insert_with(&self, k: u64, compute: &dyn Fn() -> u64) -> Written<u64> {
        let capture = Capture;
        let compute = move || self.value(capture.ends(compute()));
        refusable!(
            self,
            |it| it.get_or_insert_with(self.key(k), compute),
            |v| v.number()
        )
    }

    pub fn update(&self, k: u64, compute: &dyn Fn(u64) -> u64) -> Option<u64> {
        let capture = Capture;
        let compute = move |old: &Value| self.value(capture.returns(compute(old.number())));
        call!(self, |it| it.update(&Id(k), compute).map(|v| v.number()))
    }

    pub fn get(&self, k: u64) -> Option<u64> {
        call!(self, |it| it.get(&Id(k)).map(|v| v.number()))
    }

    pub fn get_cloned(&self, k: u64) -> Option<u64> {
        call!(self, |it| it.get_cloned(&Id(k)).map(|v| v.number()))
    }

    pub fn get_and(&self, k: u64, on_get: &dyn Fn(u64) -> Verdict) -> bool {
        let capture = Capture;
        let on_get = move |_: &Key, found: &Value| capture.returns(on_get(found.number()));
        call!(self, |it| it.get_and(&Id(k), on_get))
    }

    pub fn get_many(&self, keys: &[u64]) -> Vec<Option<u64>> {
        let (keys, mut found): (Vec<_>, _) = (keys.iter().copied().map(Id).collect(), Vec::new());
        let (capture, answers) = (Capture, &mut found);
        let visitor = move |index: usize, value: Option<&Value>| {
            assert_eq!(index, answers.len());
            answers.push(capture.returns(value.map(Value::number)));
        };
        call!(self, |it| it.get_many(&keys, visitor));
        found
    }

    pub fn peek(&self, k: u64) -> Option<u64> {
        call!(self, |it| it.peek(&Id(k)).map(|v| v.number()))
    }

    /// Reads the key's entry after `meanwhile` has run, through a reference taken before.
    pub fn hold(&self, k: u64, meanwhile: &mut dyn FnMut()) -> Option<u64> {
        call!(self, |it| it
            .get(&Id(k))
            .inspect(|_| meanwhile())
            .map(|v| v.number()))
    }

    pub fn contains_key(&self, k: u64) -> bool {
        call!(self, |it| it.contains_key(&Id(k)))
    }

    pub fn remove(&self, k: u64) -> Option<u64> {
        call!(self, |it| it.remove(&Id(k)).map(|v| v.number()))
    }

    pub fn remove_if(&self, k: u64, condition: &dyn Fn(u64) -> bool) -> Option<u64> {
        let capture = Capture;
        let condition = move |_: &Key, v: &Value| capture.returns(condition(v.number()));
        call!(self, |it| it
            .remove_if(&Id(k), condition)
            .map(|v| v.number()))
    }

    pub fn set_ttl(&self, k: u64, ttl: impl Into<Ttl>) -> bool {
        self.keep_for(k, ttl.into())
    }

    fn keep_for(&self, k: u64, ttl: Ttl) -> bool {
        call!(self, |it| it.set_ttl(&Id(k), ttl))
    }

    pub fn retain(&self, keep: &dyn Fn(u64, u64) -> bool) {
        let capture = Capture;
        let keep = move |k: &Key, v: &Value| capture.returns(keep(k.id(), v.number()));
        call!(self, |it| it.retain(keep));
    }

    pub fn clear(&self) {
        call!(self, |it| it.clear());
    }

    pub fn purge_expired(&self) -> usize {
        call!(self, |it| it.purge_expired())
    }

    pub fn purge_expired_bounded(&self, budget: usize) -> usize {
        call!(self, |it| it.purge_expired_bounded(budget))
    }

    /// Never through a view, whose own pin would hold reclamation back.
    pub fn reclaim(&self) {
        match &self.inner {
            Inner::Table(table) => table.reclaim(),
            Inner::Cache(cache) => cache.reclaim(),
            Inner::Unbounded(map) => map.reclaim(),
        }
    }

    pub fn reserve(&self, additional: u64) {
        call!(self, |it| it.reserve(additional as usize));
    }

    pub fn shrink_to_fit(&self) {
        call!(self, |it| it.shrink_to_fit());
    }

    pub fn len(&self) -> u64 {
        call!(self, |it| it.len() as u64)
    }

    pub fn is_empty(&self) -> bool {
        call!(self, |it| it.is_empty())
    }

    pub fn capacity(&self) -> u64 {
        call!(self, |it| it.capacity() as u64)
    }

    pub fn stats(&self) -> Stats {
        call!(self, |it| it.stats())
    }

    pub fn for_each(&self, visit: &mut dyn FnMut(u64, u64)) {
        let mut visit = |k: &Key, v: &Value| visit(k.id(), v.number());
        match (&self.inner, self.setup.pinned) {
            (Inner::Table(it), true) => it.pin().iter().for_each(|(k, v)| visit(k, v)),
            (Inner::Cache(it), true) => it.pin().iter().for_each(|(k, v)| visit(k, v)),
            (Inner::Unbounded(it), true) => it.pin().iter().for_each(|(k, v)| visit(k, v)),
            (Inner::Unbounded(it), false) => it.iter().for_each(|entry| visit(entry.key(), &entry)),
            (Inner::Table(it), false) => it.iter().for_each(|entry| visit(entry.key(), &entry)),
            (Inner::Cache(it), false) => it.iter().for_each(|entry| visit(entry.key(), &entry)),
        }
    }

    /// The time left to a key that must be present.
    #[track_caller]
    pub fn ttl(&self, k: u64) -> Option<Duration> {
        self.entry(k).ttl()
    }

    /// The entry of a key that must be present.
    #[track_caller]
    pub fn entry(&self, k: u64) -> Ref<'_, Key, Value> {
        let entry = match &self.inner {
            Inner::Table(table) => table.peek(&Id(k)),
            Inner::Cache(cache) => cache.peek(&Id(k)),
            Inner::Unbounded(map) => map.peek(&Id(k)),
        };
        entry.expect("the key should be present")
    }
}

/// What only a cache has.
impl Map {
    pub fn cache(&self) -> &Cache<Key, Value, Hashing> {
        match &self.inner {
            Inner::Cache(cache) => cache,
            _ => panic!("not a cache"),
        }
    }

    pub fn evict_if_full(&self) -> Option<u64> {
        view!(self, self.cache(), |it| it
            .evict_if_full()
            .map(|v| v.number()))
    }

    pub fn set_capacity(&self, capacity: u64) {
        view!(self, self.cache(), |it| it.set_capacity(capacity as usize));
    }

    pub fn set_max_weight(&self, bound: u64) {
        view!(self, self.cache(), |it| it.set_max_weight(bound));
    }

    pub fn weight(&self) -> u64 {
        view!(self, self.cache(), |it| it.weight())
    }

    pub fn keys_by_recency(&self) -> Vec<u64> {
        if self.setup.pinned {
            self.cache()
                .pin()
                .iter_by_recency()
                .map(|(k, _)| k.id())
                .collect()
        } else {
            self.cache()
                .iter_by_recency()
                .map(|entry| entry.key().id())
                .collect()
        }
    }

    pub fn load(&self, k: u64, loader: &dyn Fn() -> Result<u64, u64>) -> Result<u64, u64> {
        let capture = Capture;
        let loader = move || capture.ends(loader()).map(|v| self.value(v));
        self.cache()
            .get_or_load(self.key(k), loader)
            .map(|v| v.number())
    }

    pub async fn load_async(
        &self,
        k: u64,
        loader: impl Future<Output = Result<u64, u64>>,
    ) -> Result<u64, u64> {
        let capture = Capture;
        let loader = async move { capture.ends(loader.await).map(|v| self.value(v)) };
        let loaded = self.cache().get_or_load_async(self.key(k), loader).await;
        loaded.map(|v| v.number())
    }
}
