//! Under a global allocator that can refuse, call back into a table, or count across threads.

mod failure;
mod heap;
mod reentry;
mod threads;
