//! Keeping a rare case from slowing the common one.

/// Runs `job`, which must be a `move` closure, out of line.
///
/// A value of more than two words is passed to a function by address, and the compiler then keeps
/// it in memory on every path. The closure takes copies instead, on this path alone.
#[inline(never)]
pub(crate) fn out_of_line<T>(job: impl FnOnce() -> T) -> T {
    job()
}
