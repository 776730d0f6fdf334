//! Runs one group of jobs, for callgrind to count the instructions spent inside `meter::counted`.
//! `scripts/instructions` builds it, runs it and reads the counts.
//!
//! It is built as a user's program would be, in another crate and with the default release profile.
//! Each operation is a function of its own, so that no map gains by what a loop could hoist.

mod cache;
mod idle;
mod map;
mod meter;
mod mixes;

use std::env;
use std::process::ExitCode;

/// Every map hashes alike in every run, so counts repeat.
type Hasher = foldhash::fast::FixedState;

/// The peers' default on two cores. Fixed, so that their counts are the same on any machine.
const SHARDS: usize = 8;

/// Deadlines are rounded to a share of the lifetime. With a short one, a count would depend on
/// whether the rounded deadline moves during the run.
const LIFETIME: std::time::Duration = std::time::Duration::from_secs(360 * 86_400);

fn main() -> ExitCode {
    match env::args_os()
        .nth(1)
        .as_deref()
        .and_then(|name| name.to_str())
    {
        Some("map") => map::run(),
        Some("cache") => cache::run(),
        Some("mixes") => mixes::run(),
        Some("idle") => idle::run(),
        _ => {
            eprintln!("usage: instructions map|cache|mixes|idle");
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}
