//! The contenders and workloads that every benchmark shares.

#![allow(dead_code, reason = "each benchmark uses a different part")]

pub mod contender;
pub mod field;
pub mod grid;
pub mod maps;
pub mod subject;
pub mod workload;

/// `cargo bench` passes `--bench`. `cargo test --all-targets` does not, and wants a brief run.
pub fn is_benchmarking() -> bool {
    std::env::args_os().any(|argument| argument == "--bench")
}

/// How the command line spells a value.
pub fn option_name(value: &impl clap::ValueEnum) -> String {
    let value = value.to_possible_value().expect("no variant is skipped");
    value.get_name().to_owned()
}
