//! The adaptive policy on workloads that are known, or found by search, to be hard for it.
//!
//! Workloads are seeded. Each cache also has a seed of its own, which moves the figures a little.

mod known;
mod search;
mod workload;
