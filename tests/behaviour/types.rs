//! What the API asks of keys and values, and which traits it offers.

use std::error::Error;
use std::sync::Mutex;

use tierhash::{BuildError, Cache, Equivalent, Full, ManualClock, Stats, Table};

#[derive(Hash, PartialEq, Eq)]
struct NotClone(u8);

#[test]
fn neither_keys_nor_values_need_clone_or_debug() -> Result<(), Box<dyn Error>> {
    let table = Table::new(2);
    table.insert(NotClone(1), NotClone(1))?;
    table.update(&NotClone(1), |old| NotClone(old.0 + 1));
    table.upsert(NotClone(1), |old| NotClone(old.unwrap().0 + 1))?;
    let old = table.swap(NotClone(1), NotClone(0))?.unwrap();
    assert_eq!((old.key().0, old.value().0), (1, 3));

    let cache = Cache::new(2);
    *cache
        .get_or_insert_with(NotClone(1), || Mutex::new(1))
        .lock()
        .unwrap() += 1;
    assert_eq!(*cache.remove(&NotClone(1)).unwrap().lock().unwrap(), 2);
    Ok(())
}

#[test]
fn lookups_take_borrowed_and_equivalent_forms() {
    #[derive(Hash)]
    struct Pair<'a>(&'a str, u8);
    impl Equivalent<(String, u8)> for Pair<'_> {
        fn equivalent(&self, key: &(String, u8)) -> bool {
            (self.0, self.1) == (&key.0, key.1)
        }
    }
    let (names, blobs, pairs) = (Table::new(1), Cache::new(1), Table::new(1));
    names.insert("a".to_owned(), 1).unwrap();
    blobs.insert(vec![1_u8, 2], 2);
    pairs.insert(("a".to_owned(), 1), 3).unwrap();
    assert_eq!(names.get_cloned("a"), Some(1));
    assert_eq!(blobs.pin().get(&[1_u8, 2][..]), Some(&2));
    assert_eq!(
        [1, 2].map(|n| pairs.get_cloned(&Pair("a", n))),
        [Some(3), None]
    );
}

#[test]
fn the_standard_traits_work() {
    let (table, mut cache) = (Table::new(2), Cache::new(2));
    table.insert(1, 'a').unwrap();
    Extend::extend(&mut cache, [(1, 'x')]);
    cache.extend([(1, 'a')]);

    let printed = [
        format!("{table:?}"),
        format!("{cache:?}"),
        format!("{:?}", table.pin()),
    ];
    assert_eq!(printed, ["{1: 'a'}"; 3]);
    let entries = (&table).into_iter().chain(&cache);
    assert!(
        entries
            .map(|entry| (*entry.key(), *entry))
            .eq([(1, 'a'); 2])
    );
}

const _: () = {
    const fn shareable<T: Send + Sync>() {}
    const fn error<T: Error + Send + Sync>() {}
    shareable::<(
        Table<String, Vec<u8>>,
        Cache<String, Vec<u8>>,
        ManualClock,
        Stats,
    )>();
    error::<Full<NotClone, NotClone>>();
    error::<BuildError>();
};
