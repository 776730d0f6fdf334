//! What the allocator sees. It counts for each thread, so the tests do not disturb each other.

mod contents;
mod loading;
mod sizing;
mod steady_state;
