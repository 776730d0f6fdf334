//! With the `serde` feature, the entries are written and read as those of a `HashMap` are.
//! Deadlines and settings are not.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::marker::PhantomData;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde::ser::{Serialize, Serializer};

use super::{Cache, Map, Table};

macro_rules! serialize {
    ($($name:ident),*) => {$(
        /// The live entries, as a map. It holds a [pin](Self::pin) while it writes them.
        impl<K: Hash + Eq + Serialize, V: Serialize, S: BuildHasher> Serialize for $name<K, V, S> {
            fn serialize<W: Serializer>(&self, serializer: W) -> Result<W::Ok, W::Error> {
                // Some formats need the exact number first, and `len` is not that.
                let pinned = self.pin();
                serializer.collect_map(Vec::from_iter(pinned.iter()))
            }
        }
    )*};
}

serialize!(Map, Table, Cache);

/// Of entries with equal keys the last is kept.
impl<'de, K, V, S> Deserialize<'de> for Map<K, V, S>
where
    K: Hash + Eq + Deserialize<'de>,
    V: Deserialize<'de>,
    S: BuildHasher + Default,
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Entries(PhantomData))
    }
}

struct Entries<K, V, S>(PhantomData<Map<K, V, S>>);

impl<'de, K, V, S> Visitor<'de> for Entries<K, V, S>
where
    K: Hash + Eq + Deserialize<'de>,
    V: Deserialize<'de>,
    S: BuildHasher + Default,
{
    type Value = Map<K, V, S>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
        let map = Map::default();
        while let Some((key, value)) = entries.next_entry()? {
            map.insert(key, value);
        }
        Ok(map)
    }
}
