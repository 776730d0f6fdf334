//! A cache whose lifetimes are counted in ticks, as in a game loop: a texture is unloaded three
//! ticks after its last use.
//!
//! `cargo run --example ticks`

use std::time::Duration;

use tierhash::{BuildError, Cache, ManualClock};

/// Any length will do, since only `advance` moves the clock.
const TICK: Duration = Duration::from_secs(1);

const FRAMES: [&[&str]; 6] = [
    &["hero", "door"],
    &["hero", "dragon"],
    &["hero", "dragon"],
    &["hero"],
    &["hero"],
    &["hero", "door"],
];

struct Texture;

fn load(name: &str) -> Texture {
    println!("  load {name}");
    Texture
}

fn main() -> Result<(), BuildError> {
    let clock = ManualClock::new();
    let textures: Cache<&str, Texture> = Cache::builder(64)
        .clock(clock.clone())
        .default_ttl(3 * TICK)
        .reset_ttl(3 * TICK)
        .on_expired(|name, _| println!("  unload {name}"))
        .build()?;

    for (frame, on_screen) in FRAMES.into_iter().enumerate() {
        println!("frame {frame}");
        for &name in on_screen {
            textures.get_or_insert_with(name, || load(name));
        }
        clock.advance(TICK);
        textures.purge_expired();
    }
    Ok(())
}
