//! With the `serde` feature, the entries are written and read as those of a `HashMap` are, and a
//! `Set`'s as those of a `HashSet`. Deadlines and settings are not.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::marker::PhantomData;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde::ser::{Serialize, Serializer};

use crate::{Cache, DefaultHashBuilder, Map, MutexMap, Set, Table};

/// The first entry of each key, since a walk can meet one again that was removed and added.
///
/// They are gathered because some formats need the exact number first, and `len` is not that.
fn distinct<'a, K: Hash + Eq, V>(walk: impl Iterator<Item = (&'a K, V)>) -> Vec<(&'a K, V)> {
    let mut entries = Vec::from_iter(walk);
    let mut seen = HashSet::with_capacity_and_hasher(entries.len(), DefaultHashBuilder::default());
    entries.retain(|&(key, _)| seen.insert(key));
    entries
}

macro_rules! serialize {
    ($($name:ident),*) => {$(
        /// The live entries, as a map. It holds a [pin](Self::pin) while it writes them.
        impl<K: Hash + Eq + Serialize, V: Serialize, S: BuildHasher> Serialize for $name<K, V, S> {
            fn serialize<W: Serializer>(&self, serializer: W) -> Result<W::Ok, W::Error> {
                let pinned = self.pin();
                serializer.collect_map(distinct(pinned.iter()))
            }
        }
    )*};
}

serialize!(Map, Table, Cache);

/// The live keys, as a sequence. It holds a [pin](Map::pin) while it writes them.
impl<K: Hash + Eq + Serialize, S: BuildHasher> Serialize for Set<K, S> {
    fn serialize<W: Serializer>(&self, serializer: W) -> Result<W::Ok, W::Error> {
        let pinned = self.as_map().pin();
        serializer.collect_seq(distinct(pinned.iter()).into_iter().map(|(key, ())| key))
    }
}

/// The live entries, as a map. It clones them first, so that it holds no lock while it writes.
impl<K, V, S> Serialize for MutexMap<K, V, S>
where
    K: Hash + Eq + Clone + Serialize,
    V: Clone + Serialize,
    S: BuildHasher,
{
    fn serialize<W: Serializer>(&self, serializer: W) -> Result<W::Ok, W::Error> {
        let mut entries = HashMap::with_hasher(DefaultHashBuilder::default());
        self.for_each(|key, value| _ = entries.insert(key.clone(), value.clone()));
        entries.serialize(serializer)
    }
}

macro_rules! deserialize {
    ($($name:ident),*) => {$(
        /// Of entries with equal keys the last is kept.
        impl<'de, K, V, S> Deserialize<'de> for $name<K, V, S>
        where
            K: Hash + Eq + Deserialize<'de>,
            V: Deserialize<'de>,
            S: BuildHasher + Default,
        {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_map(Entries(PhantomData::<(Self, K, V)>))
            }
        }
    )*};
}

deserialize!(Map, MutexMap);

impl<'de, K: Hash + Eq + Deserialize<'de>, S: BuildHasher + Default> Deserialize<'de>
    for Set<K, S>
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::<K>::deserialize(deserializer).map(Self::from_iter)
    }
}

struct Entries<M, K, V>(PhantomData<(M, K, V)>);

impl<'de, M: FromIterator<(K, V)>, K: Deserialize<'de>, V: Deserialize<'de>> Visitor<'de>
    for Entries<M, K, V>
{
    type Value = M;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<M, A::Error> {
        std::iter::from_fn(|| entries.next_entry().transpose()).collect()
    }
}
