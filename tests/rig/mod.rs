//! The rig is a crate of its own, in `rig/`, so that the test binaries share one build of it.

pub use tierhash_rig::*;
