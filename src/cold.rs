//! Keeping a rare case from slowing the common one.

/// Runs `job` out of line. It should be a `move` closure: what it borrows is kept in memory.
///
/// A value of more than two words goes to or from a function by address, and the compiler then
/// keeps it in memory on every path. Here it takes copies instead, on this path alone.
#[inline(always)]
pub(crate) fn out_of_line<T>(job: impl FnOnce() -> T) -> T {
    #[cold]
    #[inline(never)]
    fn run<T>(job: impl FnOnce() -> T, result: &mut Option<T>) {
        *result = Some(job());
    }

    let mut result = None;
    run(job, &mut result);
    result.expect("the job has run")
}

/// Tells the compiler that the branch that calls this is rarely taken.
#[cold]
#[inline(always)]
pub(crate) fn cold_path() {}
