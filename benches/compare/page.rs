//! Puts results into docs/performance.md and its chart.

use std::env::consts::{ARCH, OS};
use std::process::Command;
use std::{fs, io, thread};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/performance.md");
const CHART: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/performance.svg");
const LOCK_FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../Cargo.lock");

const PEERS: [&str; 6] = [
    "dashmap",
    "scc",
    "papaya",
    "quick_cache",
    "moka",
    "hashbrown",
];

/// Replaces what lies between `<!-- begin NAME -->` and `<!-- end NAME -->`, if the page shows that
/// section.
pub fn replace_section(name: &str, text: &str) -> io::Result<()> {
    let page = fs::read_to_string(PAGE).map_err(naming(PAGE))?;
    let (begin, end) = (
        format!("<!-- begin {name} -->"),
        format!("<!-- end {name} -->"),
    );
    let unmarked = || io::Error::other(format!("{PAGE} lacks `{begin}` followed by `{end}`"));
    let Some((before, rest)) = page.split_once(&begin) else {
        eprintln!("(not written: the page has no `{begin}`)");
        return Ok(());
    };
    let (_, after) = rest.split_once(&end).ok_or_else(unmarked)?;
    fs::write(PAGE, format!("{before}{begin}\n\n{text}\n{end}{after}")).map_err(naming(PAGE))
}

pub fn replace_chart(svg: &str) -> io::Result<()> {
    fs::write(CHART, svg).map_err(naming(CHART))
}

fn naming(path: &str) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{path}: {error}"))
}

/// The hardware, the compiler and the peers' versions, as far as they can be found out.
pub fn machine() -> String {
    let cores = thread::available_parallelism()
        .ok()
        .map(|cores| format!("{cores} cores"));
    let facts = [processor(), cores, Some(format!("{ARCH} {OS}")), compiler()];
    let facts = facts
        .into_iter()
        .flatten()
        .chain(PEERS.into_iter().filter_map(version));
    Vec::from_iter(facts).join(", ") + ".\n"
}

fn processor() -> Option<String> {
    let info = fs::read_to_string("/proc/cpuinfo").ok()?;
    let line = info.lines().find(|line| line.starts_with("model name"))?;
    Some(line.split_once(':')?.1.trim().to_owned())
}

fn compiler() -> Option<String> {
    let output = Command::new("rustc").arg("--version").output().ok()?;
    Some(
        str::from_utf8(&output.stdout)
            .ok()?
            .split_once(" (")?
            .0
            .to_owned(),
    )
}

/// The lock file lists a crate's versions in rising order, and the benchmarks use the newest.
fn version(name: &str) -> Option<String> {
    let lock = fs::read_to_string(LOCK_FILE).ok()?;
    let (_, entry) = lock.rsplit_once(&format!("name = \"{name}\""))?;
    Some(format!("{name} {}", entry.split('"').nth(1)?))
}
