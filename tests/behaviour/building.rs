//! Settings that cannot be met.

use tierhash::{BuildError, Cache, MAX_CAPACITY, Table};

#[test]
fn a_capacity_over_the_maximum_is_an_error() {
    for capacity in [MAX_CAPACITY + 1, usize::MAX] {
        let error = Some(BuildError::CapacityTooLarge(capacity));
        assert_eq!(Table::<u8, u8>::builder(capacity).build().err(), error);
        assert_eq!(Cache::<u8, u8>::builder(capacity).build().err(), error);
    }
}

#[test]
fn a_collision_rate_must_be_a_chance() {
    for rate in [0.0, 1.0, -0.5, f64::NAN, f64::INFINITY] {
        let error = Table::<u8, u8>::builder(1)
            .collision_rate(rate)
            .build()
            .unwrap_err();
        assert!(matches!(error, BuildError::InvalidCollisionRate(_)));
        assert!(
            error
                .to_string()
                .contains(&format!("collision rate {rate}"))
        );
    }
}

#[test]
fn a_lower_collision_rate_buys_a_larger_secondary_tier() {
    let slots = [0.1, 1e-4, 1e-9, 1e-20].map(|rate| {
        let table = Table::<u8, u8>::builder(100_000)
            .collision_rate(rate)
            .build()
            .unwrap();
        table.reserve(100_000);
        table.stats().secondary.slots
    });
    assert!(slots.is_sorted_by(|a, b| a < b), "{slots:?}");
}

#[test]
#[should_panic = "more than the maximum"]
fn table_new_panics_where_build_fails() {
    _ = Table::<u8, u8>::new(usize::MAX);
}

#[test]
#[should_panic = "more than the maximum"]
fn cache_new_panics_where_build_fails() {
    _ = Cache::<u8, u8>::new(usize::MAX);
}
