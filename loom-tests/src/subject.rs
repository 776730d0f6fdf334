//! The real map, table or cache, driven through its public API.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use tierhash::models::{Outline, Outlined, leave_all};
use tierhash::{Cache, Cause, Change, Full, FullReason, MAX_CAPACITY, ManualClock, Map};
use tierhash::{Ref, Table, Ttl};

use crate::explore::at_once;
use crate::ledger::{self, Key, Sight, Value};
use crate::op::{Entry, Exit, Life, Op, Reply, append, last_digit};
use crate::setup::{Callbacks, Hashing, Setup, Start};

const TICK: Duration = Duration::from_secs(1);
const LONG: Duration = Duration::from_secs(100);
/// Enough to refill any model that is about capacity, and to reuse the nodes that a race freed.
const NEW_KEYS: &str = "ABC";

#[allow(clippy::large_enum_variant, reason = "there is one for each run")]
enum Container {
    Map(Map<Key, Value, Hashing>),
    Table(Table<Key, Value, Hashing>),
    Cache(Cache<Key, Value, Hashing>),
}

/// Calls a method of any container.
macro_rules! call {
    ($subject:ident.$($call:tt)*) => {
        match &$subject.container {
            Container::Map(map) => map.$($call)*,
            Container::Table(table) => table.$($call)*,
            Container::Cache(cache) => cache.$($call)*,
        }
    };
}

/// The same for a write, which only a table can refuse.
macro_rules! write_to {
    ($subject:ident.$($call:tt)*) => {
        match &$subject.container {
            Container::Map(map) => Ok(map.$($call)*),
            Container::Table(table) => table.$($call)*,
            Container::Cache(cache) => Ok(cache.$($call)*),
        }
    };
}

pub struct Subject {
    setup: Setup,
    container: Container,
    clock: ManualClock,
}

impl Subject {
    pub fn new(setup: Setup) -> Arc<Self> {
        let (clock, announces) = (ManualClock::new(), setup.callbacks == Callbacks::All);
        let exit =
            move |key: &Key, value: &Value, exit| ledger::on_exit(key, value, exit, announces);
        macro_rules! configure {
            ($builder:expr) => {{
                let mut builder = $builder.hasher(setup.hashing).clock(clock.clone());
                if setup.refreshes {
                    builder = builder.reset_ttl(LONG);
                }
                if setup.callbacks != Callbacks::None {
                    builder = builder
                        .on_del(move |key, value, cause| exit(key, value, exit_for(cause)))
                        .on_expired(move |key, value| exit(key, value, Exit::Expired));
                }
                if announces {
                    builder = builder.on_add(ledger::on_add);
                }
                builder.build().unwrap()
            }};
        }
        let container = match setup.eviction {
            None if setup.capacity == MAX_CAPACITY => Container::Map(configure!(Map::builder())),
            None => Container::Table(configure!(Table::builder(setup.capacity))),
            Some(eviction) => {
                let mut builder = Cache::builder(setup.capacity).eviction(eviction);
                if let Some(bound) = setup.max_weight {
                    let weigh = |_: &Key, value: &Value| last_digit(value.number());
                    builder = builder.weigher(bound.into(), weigh);
                }
                if setup.reloads {
                    builder = builder.refresh_after(std::time::Duration::from_nanos(1));
                }
                Container::Cache(configure!(builder))
            }
        };
        Arc::new(Self {
            setup,
            container,
            clock,
        })
    }

    pub fn cache(&self) -> &Cache<Key, Value, impl BuildHasher + use<>> {
        match &self.container {
            Container::Cache(cache) => cache,
            _ => panic!("this model needs a cache"),
        }
    }

    pub fn stats(&self) -> tierhash::Stats {
        call!(self.stats())
    }

    pub fn outline(&self) -> Outline {
        call!(self.outline())
    }

    /// Runs this thread's `part` in a race, from the start that the setup asks for.
    pub(crate) fn take_part<T>(&self, thread: usize, part: impl FnOnce() -> T) -> T {
        if self.setup.start == Start::Cold {
            return part();
        }
        // The end of this first guard does the duties of a newcomer.
        self.pinned(|| ());
        match self.setup.start {
            Start::Pinned => self.pinned(part),
            Start::OnePinned(pinned) if pinned == thread => self.pinned(part),
            _ => part(),
        }
    }

    fn pinned<T>(&self, job: impl FnOnce() -> T) -> T {
        let _guard = self.guard();
        job()
    }

    fn guard(&self) -> impl Sized {
        match &self.container {
            Container::Map(map) => (Some(map.pin()), None, None),
            Container::Table(table) => (None, Some(table.pin()), None),
            Container::Cache(cache) => (None, None, Some(cache.pin())),
        }
    }

    pub(crate) fn apply_in_race(&self, op: Op) -> Reply {
        let must_be_unpinned = matches!(op, Op::Reclaim | Op::Shrink | Op::Leave | Op::AtOnce(_));
        if !self.setup.collects_at_once || must_be_unpinned {
            return self.apply(op);
        }
        let (guard, reply) = (self.guard(), self.apply(op));
        at_once(|| drop(guard));
        reply
    }

    /// Notes the sights that show in what `race` does to the structure.
    pub(crate) fn note_changes<T>(&self, race: impl FnOnce() -> T) -> T {
        // Looking would be this thread's first use.
        if self.setup.start == Start::Cold {
            return race();
        }
        let (before, exits) = (self.outline(), ledger::exits().len());
        let result = race();
        let (after, exits) = (self.outline(), ledger::exits().len() - exits);
        // Only an aborted add retires a node without an exit callback.
        let is_unexplained = after.retired > before.retired + exits as u64;
        let hears_exits = self.setup.callbacks != Callbacks::None;
        let is_spread = after.loads.iter().filter(|&&load| load > 0).count() > 1;
        let is_pruned = before.records.iter().any(|it| !after.records.contains(it));
        let sights = [
            (Sight::AddAborted, is_unexplained && hears_exits),
            (Sight::Rebuilt, before.was_rebuilt_by(&after)),
            (Sight::Split, after.loads.len() > before.loads.len()),
            (Sight::Merged, after.loads.len() < before.loads.len()),
            (Sight::KeysApart, is_spread),
            (Sight::Doubled, after.directory > before.directory),
            (Sight::Halved, after.directory < before.directory),
            (Sight::SegmentReclaimed, before.has_lost_a_segment()),
            (Sight::RecordPruned, is_pruned),
            (Sight::SlabTrimmed, after.nodes < before.nodes),
        ];
        let met = sights.into_iter().filter(|&(_, is_met)| is_met);
        met.for_each(|(sight, _)| ledger::note(sight));
        result
    }

    pub fn apply(&self, op: Op) -> Reply {
        self.try_apply(op).unwrap_or_else(|full| {
            assert_eq!(full.reason(), FullReason::AtCapacity);
            Reply::Full
        })
    }

    fn try_apply(&self, op: Op) -> Result<Reply, Full<Key, Value>> {
        let (key, value) = (Key::new, Value::new);
        let appended = |old: Option<&Value>, digit| value(append(old.map(Value::stored), digit));
        Ok(match op {
            Op::Add(k, v, life) => {
                Reply::Did(write_to!(self.add_with_ttl(key(k), value(v), ttl(life)))?)
            }
            Op::Insert(k, v, life) => {
                write_to!(self.insert_with_ttl(key(k), value(v), ttl(life)))?;
                Reply::Done
            }
            Op::Swap(k, v) => found(k, write_to!(self.swap(key(k), value(v)))?),
            Op::Update(k, digit) => found(
                k,
                call!(self.update(&key(k), |old| appended(Some(old), digit))),
            ),
            Op::Upsert(k, digit) => found(
                k,
                Some(write_to!(self.upsert(key(k), |old| appended(old, digit)))?),
            ),
            Op::Compute(k, digit) => {
                let decide = |old: Option<&Value>| match old.map(Value::stored) {
                    Some(1) => Change::Remove,
                    _ => Change::Put(appended(old, digit), ttl(Life::Long)),
                };
                let computed = write_to!(self.compute(key(k), decide))?;
                let [before, after] = [computed.before(), computed.after()];
                let [before, after] = [before, after].map(|it| it.map(Value::stored));
                assert_eq!(after, (before != Some(1)).then(|| append(before, digit)));
                before.into()
            }
            Op::Remove(k) => found(k, call!(self.remove(&key(k)))),
            Op::RemoveIf(k, v) => {
                found(k, call!(self.remove_if(&key(k), |_, it| it.stored() == v)))
            }
            Op::Get(k) => found(k, call!(self.get(&key(k)))),
            Op::Peek(k) => found(k, call!(self.peek(&key(k)))),
            Op::Count(k) => {
                let reply = self.apply(Op::Peek(k));
                let is_counted = || call!(self.len()) > 0 && !call!(self.is_empty());
                assert!(reply == Reply::Absent || is_counted(), "the length is zero");
                reply
            }
            Op::Scan(k) => {
                let mut met = self.entries().into_iter().filter(|entry| entry.key == k);
                let first = met.next();
                assert_eq!(met.next(), None, "iteration met a key twice");
                first.map(|entry| entry.value).into()
            }
            Op::Walk => {
                let entries = self.entries();
                let is_each_once = entries.is_sorted_by(|left, right| left.key < right.key);
                assert!(is_each_once, "iteration met a key twice: {entries:?}");
                Reply::Found(entries.len() as u32)
            }
            Op::WalkByRecency => Reply::Found(self.cache().iter_by_recency().count() as u32),
            Op::SetLife(k, life) => Reply::Did(call!(self.set_ttl(&key(k), ttl(life)))),
            Op::Tick => {
                self.clock.advance(TICK);
                Reply::Done
            }
            Op::Purge => {
                call!(self.purge_expired_bounded(usize::MAX));
                Reply::Done
            }
            Op::Reclaim => {
                call!(self.reclaim());
                Reply::Done
            }
            Op::AtOnce(&op) => at_once(|| self.apply(op)),
            Op::Leave => {
                leave_all();
                Reply::Done
            }
            Op::Reserve(additional) => {
                call!(self.reserve(additional));
                Reply::Done
            }
            Op::Shrink => {
                call!(self.shrink_to_fit());
                Reply::Done
            }
            Op::SetMaxWeight(bound) => {
                self.cache().set_max_weight(bound.into());
                Reply::Done
            }
            Op::EvictIfFull => self.cache().evict_if_full().map(|it| it.stored()).into(),
            Op::SetCapacity(capacity) => {
                self.cache().set_capacity(capacity);
                Reply::Done
            }
        })
    }

    fn entries(&self) -> Vec<Entry> {
        let describe = |entry: Ref<'_, Key, Value>| Entry {
            key: entry.key().name(),
            value: entry.stored(),
            life: match entry.ttl() {
                Some(left) if left <= TICK => Life::Short,
                Some(_) => Life::Long,
                None => Life::Endless,
            },
        };
        let mut entries: Vec<_> = call!(self.iter()).map(describe).collect();
        entries.sort_unstable();
        entries
    }

    /// The entries once every thread has finished, checked against all that counts or leads to them.
    pub(crate) fn settle(&self) -> Vec<Entry> {
        // Iteration removes the expired entries that a purge has missed, so the length comes first.
        self.apply(Op::Purge);
        let stats = self.stats();
        let entries = self.entries();
        assert_eq!(stats.entries, entries.len(), "the length of {entries:?}");
        for entry in &entries {
            assert_eq!(self.apply(Op::Peek(entry.key)), Reply::Found(entry.value));
        }
        if self.setup.max_weight.is_some() {
            let weight: u32 = entries.iter().map(|entry| last_digit(entry.value)).sum();
            assert_eq!(self.cache().weight(), weight.into(), "of {entries:?}");
        }

        let by_tier = [stats.primary, stats.secondary, stats.overflow].map(|tier| tier.entries);
        assert_eq!(by_tier.iter().sum::<usize>(), entries.len(), "slots leaked");
        if !by_tier.contains(&0) {
            ledger::note(Sight::AllTiers);
        }
        entries
    }

    /// Checks that the race has lost no bound, no garbage and no room.
    pub(crate) fn check_future(&self, entries: &[Entry]) {
        let mut len = entries.len();
        for (life, wait) in [(Life::Short, TICK), (Life::Long, LONG)] {
            let due = entries.iter().filter(|entry| entry.life == life).count();
            if due > 0 {
                self.clock.advance(wait);
                let purged = call!(self.purge_expired_bounded(usize::MAX));
                assert_eq!(purged, due, "a purge of the {life:?} among {entries:?}");
                len -= due;
            }
        }

        self.apply(Op::Reclaim);
        assert_eq!(ledger::alive(), 2 * len, "keys and values after `reclaim`");

        // An entry has a second node if it has taken over another's key.
        let (before, capacity) = (self.stats(), call!(self.capacity()));
        let key_holders = before.nodes_in_use.checked_sub(len);
        assert!(key_holders.is_some_and(|nodes| nodes <= len), "{before}");

        let add = |key| self.apply(Op::Add(key, 0, Life::Endless));
        for key in NEW_KEYS.chars().take(capacity - len) {
            assert_eq!(add(key), Reply::Did(true), "room was lost");
            len += 1;
        }
        let after = self.stats();
        assert_eq!(after.entries, len, "it evicted with room to spare");
        let still = after.nodes_in_use.checked_sub(len);
        assert_eq!(still, key_holders, "a node was freed twice");
        if len == capacity && self.setup.eviction.is_none() {
            assert_eq!(add('Z'), Reply::Full, "room was gained");
        }
        if self.setup.max_weight.is_some() {
            self.apply(Op::SetMaxWeight(0));
            assert_eq!(
                self.cache().weight(),
                0,
                "a bound hides an entry that has weight"
            );
        }
    }

    /// Runs every check of a subject at rest, and gives the value of `key`.
    pub fn finish(&self, key: char) -> Option<u32> {
        let entries = self.settle();
        self.check_future(&entries);
        let entry = entries.iter().find(|entry| entry.key == key);
        entry.map(|entry| entry.value)
    }
}

fn ttl(life: Life) -> Ttl {
    match life {
        Life::Short => Ttl::After(TICK),
        Life::Long => Ttl::After(LONG),
        Life::Endless => Ttl::Never,
    }
}

fn found(key: char, entry: Option<Ref<'_, Key, Value>>) -> Reply {
    let read = |entry: Ref<'_, Key, Value>| {
        assert_eq!(entry.key().name(), key, "a key got another's entry");
        entry.stored()
    };
    entry.map(read).into()
}

fn exit_for(cause: Cause) -> Exit {
    match cause {
        Cause::Replaced => Exit::Replaced,
        Cause::Evicted => Exit::Evicted,
        _ => Exit::Removed,
    }
}
