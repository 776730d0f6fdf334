//! The checks that need a hook at every atomic step, or a look inside the structure.

#[cfg(not(feature = "tiny"))]
mod costs;
mod frozen;
#[path = "../../../tests/history/mod.rs"]
mod history;
mod layouts;
mod loading;
mod oracle;
mod properties;
mod rivals;
mod runtime;
mod schedules;
#[cfg(feature = "tiny")]
mod stalls;
mod walks;

use tierhash::checks::step as pause;
