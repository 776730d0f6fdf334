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

/// Gives the system back the whole pages in a block that is about to be freed. An allocator may
/// otherwise keep them for as long as anything above them is in use.
///
/// # Safety
///
/// The caller owns the `len` bytes at `start`, and has no more use for their contents.
pub(super) unsafe fn release_pages(start: *mut u8, len: usize) {
    #[cfg(all(
        any(target_os = "linux", target_os = "android"),
        not(any(miri, crossbeam_loom))
    ))]
    // SAFETY: the pages lie inside the block, and stay mapped. A refusal does no harm.
    unsafe {
        let page = libc::sysconf(libc::_SC_PAGESIZE) as usize;
        let first = start.addr().next_multiple_of(page);
        let pages = len.saturating_sub(first - start.addr()) / page;
        let release = |pages: std::ops::Range<usize>| {
            let from = start.with_addr(first + pages.start * page).cast();
            !pages.is_empty() && libc::madvise(from, pages.len() * page, libc::MADV_DONTNEED) == 0
        };
        // In a heap of explicit huge pages, some kernels would round the end up. They refuse a start
        // inside such a page, so the first page waits until the others have been accepted.
        let held = usize::from(first.is_multiple_of(HUGE_PAGE));
        if release(held..pages) {
            release(0..held);
        }
    }
    let _ = (start, len);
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
        static ORIGIN: super::memory::OnceBox<Instant> = super::memory::OnceBox::EMPTY;
        ORIGIN.get_or_init(Instant::now).elapsed()
    }

    pub(crate) fn coarse() -> Duration {
        Self::precise()
    }
}
