//! Resident bytes an entry. Each contender is measured in a process of its own, where it cannot
//! reuse memory that another has freed.

use std::process::{Command, Stdio};
use std::{env, fs, io};

use crate::plan::Plan;
use crate::support::contender::Contender;
use crate::support::grid::{Grid, figure, grouped};
use crate::support::option_name;
use crate::support::subject::in_parallel;
use crate::support::workload::Key;

/// How many times the capacity passes through the map in each phase after the fill.
const TURNOVERS: usize = 2;

const STATUS: &str = "/proc/self/status";

pub fn report(plan: &Plan) -> io::Result<String> {
    if !fs::exists(STATUS)? {
        return Ok(format!("Not measured: this system has no `{STATUS}`.\n"));
    }
    let mut grid = Grid::new("", ["full", "after churn", "after eviction"]);
    for &contender in &plan.contenders {
        let phases = weigh_in_child(contender, plan)?;
        let mut cells = [const { String::new() }; 3];
        for (cell, &bytes) in cells.iter_mut().zip(&phases) {
            *cell = figure(bytes);
        }
        grid.push(contender.label(), cells);
    }
    Ok(format!(
        "Resident bytes an entry; {} entries.\n\n{grid}",
        grouped(plan.entries)
    ))
}

fn weigh_in_child(contender: Contender, plan: &Plan) -> io::Result<Vec<f64>> {
    let output = Command::new(env::current_exe()?)
        .args(["--bench", "--weigh", &option_name(&contender)])
        .args(["--entries", &plan.entries.to_string()])
        .args(["--threads", &plan.threads.to_string()])
        .stderr(Stdio::inherit())
        .output()?;
    if !output.status.success() {
        let (label, status) = (contender.label(), output.status);
        return Err(io::Error::other(format!(
            "weighing {label} ended with {status}"
        )));
    }
    let figures = String::from_utf8_lossy(&output.stdout);
    figures
        .lines()
        .map(|line| line.parse().map_err(io::Error::other))
        .collect()
}

/// The child's side: prints the bytes an entry after each phase that the contender can run.
pub fn weigh(contender: Contender, entries: usize, threads: usize) -> io::Result<()> {
    let mut keys = u64::from_ids(0..entries as u64);
    // The first threads cost stacks and allocator arenas, which are no part of any map.
    in_parallel(0..threads, |_| ());
    let baseline = resident_bytes()?;
    let print =
        || resident_bytes().map(|bytes| println!("{}", (bytes - baseline) / entries as f64));

    let map = contender.build(entries, &keys);
    print()?;
    if contender.writes() {
        map.churn(&mut keys, TURNOVERS, threads);
        print()?;
    }
    if contender.evicts() {
        in_parallel(0..threads, |thread| {
            for id in (entries + thread..(1 + TURNOVERS) * entries).step_by(threads) {
                map.request(&u64::from_id(id as u64));
            }
        });
        map.finish_pending_work();
        print()?;
    }
    Ok(())
}

/// Anonymous pages only: the program's code is paged in as it runs, and is not the map's.
fn resident_bytes() -> io::Result<f64> {
    let status = fs::read_to_string(STATUS)?;
    let kibibytes = status.lines().find_map(|line| {
        let amount = line.strip_prefix("RssAnon:")?.strip_suffix("kB")?;
        amount.trim().parse::<f64>().ok()
    });
    let missing = || io::Error::other(format!("{STATUS} gives no RssAnon"));
    Ok(kibibytes.ok_or_else(missing)? * 1024.0)
}
