//! A cache in front of Redis. This reads keys a hundred times a second and prints each change,
//! but asks Redis for a key only after it has changed or expired, or once a minute. Run as many
//! copies as you like.
//!
//! ```text
//! redis-server --port 7777 &
//! cargo run --release --example near_cache -- redis://127.0.0.1:7777 greeting &
//! redis-cli -p 7777 set greeting hello
//! ```

mod near;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::env;
use std::error::Error;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use near::NearCache;

const CAPACITY: usize = 10_000;
const MAX_AGE: Duration = Duration::from_secs(60);
const USAGE: &str = "expected a URL and keys, as in: near_cache redis://127.0.0.1:7777 greeting";

async fn run() -> Result<Infallible, Box<dyn Error>> {
    let arguments: Result<Vec<_>, _> = env::args_os().skip(1).map(|a| a.into_string()).collect();
    let arguments = arguments.map_err(|argument| format!("{argument:?} is not UTF-8"))?;
    let [url, keys @ ..] = &arguments[..] else {
        return Err(USAGE.into());
    };
    if keys.is_empty() {
        return Err(USAGE.into());
    }
    let connected = NearCache::connect(url, CAPACITY, MAX_AGE).await;
    let cache = connected.map_err(|error| format!("cannot connect to Redis: {error}"))?;

    let mut shown = vec![String::new(); keys.len()];
    loop {
        for (key, shown) in keys.iter().zip(&mut shown) {
            let now = match cache.get(key).await {
                Ok(Some(value)) => format!("{key} is {value:?}"),
                Ok(None) => format!("{key} is absent"),
                Err(error) => format!("{key} is unknown: {error}"),
            };
            if now != *shown {
                writeln!(io::stdout(), "{now} ({} cached)", cache.held())?;
                *shown = now;
            }
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Err(error) = run().await;
    eprintln!("error: {error}");
    ExitCode::FAILURE
}
