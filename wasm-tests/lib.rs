//! Cases for wasm32-unknown-unknown, where reading the system's clock panics. `run.mjs` calls each
//! in an instance of its own. A `works_` case must return, and a `needs_clock_` case must fail with
//! a message that names `.clock(..)`.

use std::panic;
use std::sync::OnceLock;
use std::time::Duration;

use tierhash::{Cache, CacheBuilder, ManualClock, Ttl};

const MINUTE: Duration = Duration::from_secs(60);

static PANIC: OnceLock<String> = OnceLock::new();

/// A byte of the panic's message, or 0 past its end.
#[unsafe(no_mangle)]
extern "C" fn panic_byte(index: usize) -> u8 {
    let byte = PANIC.get().and_then(|text| text.as_bytes().get(index));
    byte.copied().unwrap_or(0)
}

macro_rules! cases {
    ($(fn $name:ident() $body:block)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name() {
            panic::set_hook(Box::new(|panic| _ = PANIC.set(panic.to_string())));
            $body
        }
    )*};
}

fn builder() -> CacheBuilder<u64, u64> {
    Cache::builder(100)
}

/// Builds the cache, and loads key 1 into it.
fn loaded(builder: CacheBuilder<u64, u64>) -> Cache<u64, u64> {
    let cache = builder.build().unwrap_or_else(|error| panic!("{error}"));
    assert_eq!(cache.get_or_init(&1, || 7), 7);
    cache
}

cases! {
    fn works_with_statistics() {
        let cache = loaded(builder().record_stats());
        assert_eq!(cache.get_cloned(&1), Some(7));
        (2..=1_000).for_each(|key| cache.insert(key, key));
        assert_eq!(cache.purge_expired(), 0);

        let stats = cache.stats();
        assert_eq!((stats.hits, stats.misses, stats.loads), (1, 1, 1));
        assert_eq!((stats.entries, stats.evictions), (100, 900));
        assert!(stats.to_string().contains("900"));
    }

    fn works_with_a_ttl_on_a_given_clock() {
        let clock = ManualClock::new();
        let cache = loaded(builder().default_ttl(MINUTE).clock(clock.clone()).record_stats());
        assert_eq!(cache.get_cloned(&1), Some(7));
        clock.advance(MINUTE);
        assert_eq!(cache.get_cloned(&1), None);
        assert_eq!(cache.stats().expirations, 1);
    }

    fn needs_clock_for_default_ttl() {
        loaded(builder().default_ttl(MINUTE));
    }

    fn needs_clock_for_time_to_idle() {
        loaded(builder().time_to_idle(MINUTE));
    }

    fn needs_clock_for_max_lifetime() {
        loaded(builder().max_lifetime(MINUTE));
    }

    fn needs_clock_for_refresh_after() {
        loaded(builder().refresh_after(MINUTE));
    }

    fn needs_clock_for_ttl_from() {
        loaded(builder().ttl_from(|_, _| Ttl::After(MINUTE)));
    }

    fn needs_clock_for_insert_with_ttl() {
        loaded(builder()).insert_with_ttl(2, 2, MINUTE);
    }

    fn needs_clock_for_set_ttl() {
        loaded(builder()).set_ttl(&1, MINUTE);
    }
}
