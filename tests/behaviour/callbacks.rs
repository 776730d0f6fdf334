//! Which callbacks each operation makes, and what their verdicts do.

use tierhash::Cause::{Dropped, Removed, Replaced};
use tierhash::{Ttl, Verdict};

use crate::rig::Event::{Add, Del, Get, Hit};
use crate::rig::trap::{self, Site};
use crate::rig::{Event, Map, Setup, secs};

const IDLE: Setup = Setup {
    default_ttl: Some(10),
    reset_ttl: Some(30),
    ..Setup::new(8)
};
const VERDICTS: [Verdict; 4] = [
    Verdict::Refresh,
    Verdict::Keep,
    Verdict::SetTtl(Ttl::After(secs(7))),
    Verdict::Remove,
];

#[test]
fn each_operation_makes_its_own_callbacks_and_no_others() {
    type Case<'a> = (fn(&Map), &'a [Event]);
    let (replaced, removed) = (&[Add(1, 2), Del(1, 1, Replaced)], &[Del(1, 1, Removed)]);
    let cases: [Case; 20] = [
        (|map| _ = map.add(2, 2), &[Add(2, 2)]),
        (|map| _ = map.add(1, 2), &[Hit(1, 1)]),
        (
            |map| _ = map.add_or(1, 2, Ttl::Default, &|_| Verdict::Keep),
            &[],
        ),
        (|map| _ = map.get(1), &[Get(1, 1)]),
        (|map| _ = map.get(2), &[]),
        (|map| _ = map.get_cloned(1), &[Get(1, 1)]),
        (|map| _ = map.get_many(&[1, 2, 1]), &[Get(1, 1), Get(1, 1)]),
        (|map| _ = map.get_and(1, &|_| Verdict::Keep), &[]),
        (|map| _ = map.get_or_insert_with(1, &|| 2), &[Get(1, 1)]),
        (|map| _ = map.get_or_insert_with(2, &|| 2), &[Add(2, 2)]),
        (
            |map| _ = (map.peek(1), map.contains_key(1), map.entries()),
            &[],
        ),
        (
            |map| _ = (map.set_ttl(1, secs(1)), map.remove_if(1, &|_| false)),
            &[],
        ),
        (|map| map.put(1, 2), replaced),
        (|map| _ = map.swap(1, 2), replaced),
        (|map| _ = map.update(1, &|_| 2), replaced),
        (|map| _ = map.upsert(1, &|_| 2), replaced),
        (|map| _ = map.remove(1), removed),
        (|map| _ = map.remove_if(1, &|_| true), removed),
        (|map| map.retain(&|_, _| false), removed),
        (Map::clear, removed),
    ];
    for (number, (operation, expected)) in cases.into_iter().enumerate() {
        for map in IDLE.each() {
            map.put(1, 1);
            assert_eq!(map.events(), [Add(1, 1)]);
            operation(&map);
            // The order between two entries' callbacks is not promised.
            let mut events = map.events();
            events.sort_by_key(|event| matches!(event, Del(..)));
            assert_eq!(events, expected, "case {number}");
        }
    }
}

#[test]
fn a_refused_add_gets_no_callback() {
    for map in Setup::new(1).tables() {
        map.put(1, 1);
        assert!(map.add(2, 2).is_err() && map.insert(3, 3).is_err());
        assert_eq!(map.events(), [Add(1, 1)]);
    }
}

#[test]
fn the_tables_drop_reports_what_is_left() {
    for map in IDLE.each() {
        map.fill(1..3);
        map.remove(1);
        map.update(2, &|_| 3);
        assert_eq!(map.last_events(), [Del(2, 3, Dropped)]);
    }
}

#[test]
fn each_verdict_applies_from_each_source_and_the_call_reports_its_find() {
    // The flag says whether the table-wide callback gives the verdict.
    type Source = (bool, fn(&Map, Verdict) -> bool);
    let sources: [Source; 6] = [
        (true, |map, _| map.get(1) == Some(1)),
        (true, |map, _| map.get_many(&[1]) == [Some(1)]),
        (true, |map, _| map.add(1, 2) == Ok(false)),
        (true, |map, _| map.get_or_insert_with(1, &|| 2) == Ok(1)),
        (false, |map, verdict| map.get_and(1, &|_| verdict)),
        (false, |map, verdict| {
            map.add_or(1, 2, Ttl::Never, &|_| verdict) == Ok(false)
        }),
    ];
    for (verdict, left) in VERDICTS.into_iter().zip([Some(30), Some(9), Some(7), None]) {
        for (table_wide, finds) in sources {
            let standing = if table_wide { verdict } else { Verdict::Remove };
            for map in (Setup {
                verdict: standing,
                ..IDLE
            })
            .each()
            {
                map.put(1, 1);
                map.advance(secs(1));
                assert!(finds(&map, verdict));
                assert_eq!(
                    map.peek(1).and_then(|_| map.ttl(1)),
                    left.map(secs),
                    "{verdict:?}"
                );
                assert_eq!(map.events().contains(&Del(1, 1, Removed)), left.is_none());
            }
        }
    }
}

#[test]
fn a_verdict_never_reaches_a_successor() {
    let successions: [fn(&Map); 3] = [
        |map| map.put(1, 2),
        |map| _ = map.update(1, &|_| 2),
        |map| _ = (map.remove(1), map.add(1, 2)),
    ];
    for (verdict, succeed) in VERDICTS
        .into_iter()
        .flat_map(|v| successions.map(|s| (v, s)))
    {
        for map in IDLE.each() {
            let judge = |_| {
                succeed(&map);
                verdict
            };
            map.put(1, 1);
            assert!(map.get_and(1, &judge));
            assert_eq!((map.peek(1), map.ttl(1)), (Some(2), Some(secs(10))));
            assert_eq!(map.add_or(1, 3, Ttl::Never, &judge), Ok(false));
            assert_eq!((map.peek(1), map.ttl(1)), (Some(2), Some(secs(10))));
        }
    }
}

#[test]
fn an_entry_is_visible_in_on_add_and_its_exit_waits_for_the_return() {
    for map in IDLE.each().map(std::rc::Rc::new) {
        let inside = map.clone();
        trap::set(Site::OnAdd, 0, move || {
            assert_eq!((inside.remove(1), inside.peek(1)), (Some(1), None));
            assert_eq!(inside.events(), [Add(1, 1)]);
        });
        map.put(1, 1);
        assert!(trap::clear());
        assert_eq!(map.events(), [Del(1, 1, Removed)]);
    }
}
