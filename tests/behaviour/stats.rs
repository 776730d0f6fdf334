//! The figures of `stats`.

use tierhash::{Table, TierStats};

use crate::rig::{Hashing, Setup, race, secs};

#[test]
fn each_event_has_its_counter() {
    for map in Setup::new(10).each_with_and_without_callbacks() {
        let start = map.stats();
        map.fill(0..10);
        race(3, |_| map.get_many(&[0, 1, 77]));
        assert!(map.peek(0).is_some() && !map.contains_key(77));
        (0..4).for_each(|k| _ = map.add(k, 0));
        (0..5).for_each(|k| map.put(k, 0));
        (0..2).for_each(|k| _ = map.remove(k));
        map.set_ttl(2, secs(2));
        map.advance(secs(2));
        (20..30).for_each(|k| _ = map.add(k, 0));

        let stats = map.stats();
        assert_eq!((stats.hits, stats.misses, stats.duplicates), (6, 3, 4));
        assert_eq!(
            (stats.replacements, stats.removals, stats.expirations),
            (5, 2, 1)
        );
        let expected = if map.is_cache() {
            (20, 7, 0)
        } else {
            (13, 0, 7)
        };
        assert_eq!((stats.adds, stats.evictions, stats.refusals), expected);
        assert_eq!(stats.operations_per_second(&start), 20.0);
        assert_eq!(stats.hit_ratio(), 6.0 / 9.0);
    }
}

#[test]
fn tiers_and_nodes_add_up() {
    for map in (Setup {
        hashing: Hashing::Constant,
        ..Setup::new(60)
    })
    .each()
    {
        map.fill(0..60);
        map.get_many(&Vec::from_iter(0..60));
        let stats = map.stats();
        let tiers = [stats.primary, stats.secondary, stats.overflow];
        for tier @ TierStats { entries, .. } in tiers {
            assert!(entries > 0 && (tier.hits, tier.adds) == (entries as u64, entries as u64));
            assert_eq!(tier.load(), entries as f64 / tier.slots as f64);
        }
        assert_eq!(tiers.iter().map(|tier| tier.entries).sum::<usize>(), 60);
        assert_eq!((stats.entries, stats.nodes_in_use), (60, 60));

        map.hold(0, &mut || (0..10).for_each(|k| _ = map.remove(k)));
        assert_eq!(map.stats().nodes_awaiting_reclamation, 10);
        map.reclaim();
        let after = map.stats();
        assert_eq!(
            (after.nodes_in_use, after.nodes_free),
            (50, stats.nodes_free + 10)
        );
    }
}

#[test]
fn the_report_shows_traffic_only_if_it_is_recorded() {
    for (builder, recorded) in [
        (Table::builder(9), false),
        (Table::builder(9).record_stats(), true),
    ] {
        let table = builder.build().unwrap();
        table.insert(1, 1).unwrap();
        let (stats, report) = (table.stats(), table.stats().to_string());
        for word in [
            "1 entries of capacity 9",
            "primary",
            "overflow",
            "load",
            "awaiting",
            "bytes",
        ] {
            assert!(report.contains(word), "no {word:?} in {report}");
        }
        assert_eq!(
            (report.contains("hits"), stats.adds),
            (recorded, recorded.into())
        );
    }
}
