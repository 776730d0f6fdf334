//! What the processor and the operating system offer beyond `std`.

use std::time::Duration;

/// What a thread means to do with a cache line that it prefetches.
#[derive(Clone, Copy)]
pub(super) enum Access {
    Read,
    /// Takes the line from other cores at once, which saves asking them a second time.
    Write,
}

/// Starts fetching the cache line at `address`, which need not be valid.
#[inline]
pub(super) fn prefetch<T>(address: *const T, access: Access) {
    #[allow(unused_macros, reason = "not every target has a prefetch")]
    macro_rules! hint {
        ($instruction:literal) => {
            // SAFETY: a prefetch cannot fault, and changes no register, flag or memory.
            unsafe {
                std::arch::asm!($instruction, in(reg) address, options(nostack, readonly, preserves_flags))
            }
        };
    }
    match access {
        #[cfg(all(target_arch = "x86_64", target_feature = "sse", not(miri)))]
        // SAFETY: as for `hint`, and SSE is enabled.
        Access::Read => unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(address.cast());
        },
        // The intrinsic gives this only with a target feature that default builds lack. Intel
        // processors from Core 2 until Broadwell ignore it.
        #[cfg(all(target_arch = "x86_64", not(miri)))]
        Access::Write => hint!("prefetchw [{}]"),
        #[cfg(all(target_arch = "aarch64", not(miri)))]
        Access::Read => hint!("prfm pldl1keep, [{}]"),
        #[cfg(all(target_arch = "aarch64", not(miri)))]
        Access::Write => hint!("prfm pstl1keep, [{}]"),
        #[allow(unreachable_patterns, reason = "for the other targets")]
        _ => _ = address,
    }
}

/// The size of a huge page on x86-64, and on AArch64 as it is usually set up.
pub(super) const HUGE_PAGE: usize = 2 << 20;

/// Asks for huge pages under a block that will be touched in order and then read at random.
///
/// # Safety
///
/// The caller owns the `len` bytes at `start`, which is aligned to [`HUGE_PAGE`].
pub(super) unsafe fn prefer_huge_pages(start: *mut u8, len: usize) {
    // SAFETY: this advice changes neither the contents of the block nor its validity. A system
    // without huge pages refuses it, which does no harm.
    #[cfg(all(target_os = "linux", not(miri)))]
    unsafe {
        libc::madvise(start.cast(), len, libc::MADV_HUGEPAGE)
    };
    let _ = (start, len);
}

/// Has glibc give back to the system the pages of about `freed` bytes. It otherwise keeps all that
/// lie below a block that is still in use, and megabytes at the top of a thread's heap.
pub(super) fn release_freed_pages(freed: usize) {
    #[cfg(all(target_os = "linux", target_env = "gnu", not(miri)))]
    {
        const BLOCK: usize = 1 << 20;
        // A thread's heap is at most 64 MB, and `malloc_trim` leaves its top alone. So the top is
        // taken as blocks, which are never filled, and all but the last are freed below that one.
        let mut blocks = [std::ptr::null_mut(); 64];
        let blocks = &mut blocks[..(freed / BLOCK + 8).min(64)];
        // SAFETY: each block is freed once, and `free` accepts the null of a failure. `malloc_trim`
        // touches only memory that is free.
        unsafe {
            blocks.fill_with(|| std::hint::black_box(libc::malloc(BLOCK)));
            blocks.sort_unstable();
            blocks[..blocks.len() - 1]
                .iter()
                .for_each(|&block| libc::free(block));
            libc::malloc_trim(0);
            libc::free(blocks[blocks.len() - 1]);
        }
    }
    let _ = freed;
}

/// The monotonic clock, to be read precisely or, several times faster, as of the last tick.
pub(crate) struct SystemClock;

#[cfg(all(any(target_os = "linux", target_os = "android"), not(miri)))]
impl SystemClock {
    #[inline]
    pub(crate) fn precise() -> Duration {
        Self::read(libc::CLOCK_MONOTONIC)
    }

    /// Never ahead of `precise`.
    #[inline]
    pub(crate) fn coarse() -> Duration {
        Self::read(libc::CLOCK_MONOTONIC_COARSE)
    }

    #[inline(always)]
    fn read(clock: libc::clockid_t) -> Duration {
        let mut time = std::mem::MaybeUninit::<libc::timespec>::uninit();
        // SAFETY: the pointer is valid for a write of one `timespec`.
        let status = unsafe { libc::clock_gettime(clock, time.as_mut_ptr()) };
        assert!(status == 0, "tierhash: the monotonic clock cannot be read");
        // SAFETY: the call succeeded, so it wrote both fields, and fewer nanoseconds than a second.
        unsafe {
            let (seconds, nanos) = ((*time.as_ptr()).tv_sec, (*time.as_ptr()).tv_nsec as u32);
            std::hint::assert_unchecked(nanos < 1_000_000_000);
            Duration::new(seconds as u64, nanos)
        }
    }
}

#[cfg(not(all(any(target_os = "linux", target_os = "android"), not(miri))))]
impl SystemClock {
    /// The origin is the first reading, since some targets have no clock and need none.
    pub(crate) fn precise() -> Duration {
        use std::time::Instant;
        static ORIGIN: super::memory::OnceBox<Instant> = super::memory::OnceBox::new();
        ORIGIN.get_or_init(Instant::now).elapsed()
    }

    pub(crate) fn coarse() -> Duration {
        Self::precise()
    }
}
