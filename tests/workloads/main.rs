//! The adaptive policy on workloads that are known, or found by search, to be hard for it.
//!
//! Workloads and hashes are seeded, so the figures are the same every time.

mod known;
mod search;
mod workload;
