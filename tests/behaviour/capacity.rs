//! N keys fit, and key N + 1 does not.

use tierhash::{FullReason, Table, Ttl};

use crate::rig::trap::{self, Site};
use crate::rig::{Event, Setup, secs};

#[test]
fn the_capacity_is_exact_at_every_size() {
    for capacity in (1..=70).chain([127, 128, 129, 1_000, 4_097]) {
        for map in (Setup {
            logged: false,
            ..Setup::new(capacity)
        })
        .each()
        {
            map.fill(0..capacity);
            assert_eq!((map.len(), map.capacity()), (capacity, capacity));
            map.assert_healthy();
        }
    }
}

#[test]
fn a_full_table_refuses_each_kind_of_add_but_no_replacement() {
    for map in Setup::new(4).tables() {
        map.fill(0..4);
        let refusals = [
            map.add(9, 9).err(),
            map.insert(9, 9).err(),
            map.swap(9, 9).err(),
            map.upsert(9, &|_| 9).err(),
            map.get_or_insert_with(9, &|| 9).err(),
        ];
        assert_eq!(refusals, [Some(FullReason::AtCapacity); 5]);

        assert_eq!(
            (map.add(0, 9), map.get_or_insert_with(0, &|| 9)),
            (Ok(false), Ok(0))
        );
        for round in 0..1_000 {
            map.put(0, round);
            map.swap(1, round).unwrap();
            map.upsert(2, &|_| round).unwrap();
            map.update(3, &|_| round).unwrap();
        }
        assert_eq!(map.entries(), [(0, 999), (1, 999), (2, 999), (3, 999)]);
    }
}

#[test]
fn a_refusal_hands_back_the_key_and_the_value() {
    let table = Table::new(0);
    let (key, value) = (|| "key".to_owned(), || vec![1]);
    for full in [
        table.add(key(), value()).unwrap_err(),
        table.insert(key(), value()).unwrap_err(),
        table.swap(key(), value()).unwrap_err(),
        table.upsert(key(), |_| value()).unwrap_err(),
        table.pin().get_or_insert_with(key(), value).unwrap_err(),
    ] {
        assert!(full.to_string().contains("at capacity"));
        assert_eq!(full.into_parts(), (key(), value()));
    }
}

#[test]
fn a_cache_of_capacity_zero_stores_nothing() {
    for map in Setup::new(0).caches() {
        map.put(1, 1);
        assert_eq!((map.swap(1, 2), map.upsert(1, &|_| 3)), (Ok(None), Ok(3)));
        assert_eq!(
            (map.get_or_insert_with(1, &|| 4), map.load(1, &|| Ok(5))),
            (Ok(4), Ok(5))
        );
        assert_eq!(
            (map.get(1), map.evict_if_full(), map.len()),
            (None, None, 0)
        );
        assert_eq!(map.events(), []);
    }
}

#[test]
fn an_add_at_capacity_finds_the_one_expired_entry_wherever_it_is() {
    for map in Setup::new(3_000).each() {
        map.fill(0..3_000);
        for doomed in (0..3_000).step_by(7) {
            assert!(map.set_ttl(doomed, secs(1)));
            map.advance(secs(1));
            map.events();
            let new = 10_000 + doomed;
            match doomed % 3 {
                0 => map.put(new, 0),
                1 => assert_eq!(map.add_with_ttl(new, 0, Ttl::Never), Ok(true)),
                _ => assert_eq!(map.upsert(new, &|_| 0), Ok(0)),
            }
            assert_eq!(
                map.events(),
                [Event::Expired(doomed, doomed), Event::Add(new, 0)]
            );
        }
    }
}

#[test]
fn an_entry_takes_no_room_during_its_exit_callback() {
    for map in Setup::new(1).each().map(std::rc::Rc::new) {
        map.put(1, 1);
        let inside = map.clone();
        trap::set(Site::OnDel, 0, move || inside.fill(2..3));
        map.remove(1);
        assert_eq!(map.entries(), [(2, 2)]);
    }
}
