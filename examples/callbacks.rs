//! The five callbacks, and one that stands in for a single call, on a table of login sessions.
//!
//! `cargo run --example callbacks`

use std::error::Error;
use std::time::Duration;

use tierhash::{ManualClock, Table, Verdict};

const MINUTE: Duration = Duration::from_secs(60);

fn main() -> Result<(), Box<dyn Error>> {
    let clock = ManualClock::new();
    let sessions: Table<u32, &str> = Table::builder(100)
        .clock(clock.clone())
        .default_ttl(10 * MINUTE)
        .reset_ttl(10 * MINUTE)
        .on_add(|id, role| println!("added {id} ({role})"))
        .on_hit(|id, _| {
            println!("{id} is taken");
            Verdict::Keep // A failed add does not prolong the session that it met.
        })
        .on_get(|id, _| {
            println!("used {id}");
            Verdict::Refresh
        })
        .on_del(|id, role, cause| println!("deleted {id} ({role}): {cause:?}"))
        .on_expired(|id, role| println!("expired {id} ({role})"))
        .build()?;

    sessions.add(1, "reader")?;
    sessions.add(2, "guest")?;
    sessions.insert(1, "editor")?;

    // Six minutes on, using session 1 renews it. A second claim on session 2 does not.
    clock.advance(6 * MINUTE);
    sessions.get(&1);
    sessions.add(2, "reader")?;
    clock.advance(6 * MINUTE);
    sessions.purge_expired();

    // This closure runs in place of `on_get`, and makes the entry good for one use.
    sessions.add(3, "password reset")?;
    sessions.get_and(&3, |id, _| {
        println!("redeemed {id}");
        Verdict::Remove
    });

    // Dropping the table reports whatever is left.
    drop(sessions);
    Ok(())
}
