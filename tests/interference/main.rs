//! What a call does when a callback or another thread gets in its way, at a chosen point.

#[path = "../rig/mod.rs"]
mod rig;

mod expiry;
mod harness;
mod loading;
mod nesting;
mod progress;
mod reclamation;
mod room;
mod same_key;
mod undropped;
mod walks;
