//! What the processor and the operating system offer beyond `std`.

/// What a thread means to do with a cache line that it prefetches.
#[derive(Clone, Copy)]
pub(crate) enum Intent {
    Read,
    /// Takes the line from other cores at once, which saves asking them a second time.
    Write,
}

/// Starts fetching the cache line at `address`, which need not be valid.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T, intent: Intent) {
    #[allow(unused_macros, reason = "not every target has a prefetch")]
    macro_rules! hint {
        ($instruction:literal) => {
            // SAFETY: a prefetch cannot fault, and changes no register, flag or memory.
            unsafe {
                std::arch::asm!($instruction, in(reg) address, options(nostack, readonly, preserves_flags))
            }
        };
    }
    match intent {
        #[cfg(all(target_arch = "x86_64", target_feature = "sse", not(miri)))]
        // SAFETY: as for `hint`, and SSE is enabled.
        Intent::Read => unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(address.cast());
        },
        // The intrinsic gives this only with a target feature that default builds lack. Intel
        // processors from Core 2 until Broadwell ignore it.
        #[cfg(all(target_arch = "x86_64", not(miri)))]
        Intent::Write => hint!("prefetchw [{}]"),
        #[cfg(all(target_arch = "aarch64", not(miri)))]
        Intent::Read => hint!("prfm pldl1keep, [{}]"),
        #[cfg(all(target_arch = "aarch64", not(miri)))]
        Intent::Write => hint!("prfm pstl1keep, [{}]"),
        #[allow(unreachable_patterns, reason = "for the other targets")]
        _ => _ = address,
    }
}

/// Asks for huge pages under `items`, which will be touched in order and then read at random.
///
/// At least 2 MiB at the start stays in ordinary pages. Where a huge page has that size, the memory
/// that is touched ahead of need is therefore never more than what is in use.
pub(super) fn prefer_huge_pages<T>(items: &[T]) {
    #[cfg(all(target_os = "linux", not(miri)))]
    {
        const HUGE_PAGE: usize = 2 << 20;
        let start = items.as_ptr().cast::<u8>();
        let skipped = HUGE_PAGE + start.addr().wrapping_neg() % HUGE_PAGE;
        let len = size_of_val(items).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
        if len > 0 {
            // SAFETY: the range lies within `items`, and this advice changes neither its contents
            // nor its validity. A system without huge pages refuses it, which does no harm.
            unsafe {
                libc::madvise(
                    start.add(skipped).cast_mut().cast(),
                    len,
                    libc::MADV_HUGEPAGE,
                )
            };
        }
    }
    let _ = items;
}

pub(crate) use clock::SystemClock;

#[cfg(all(any(target_os = "linux", target_os = "android"), not(miri)))]
mod clock {
    use std::mem::MaybeUninit;
    use std::time::Duration;

    /// The monotonic clock, to be read precisely or, several times faster, as of the last tick.
    pub(crate) struct SystemClock(());

    impl SystemClock {
        pub(crate) fn new() -> Self {
            Self(())
        }

        #[inline]
        pub(crate) fn precise(&self) -> Duration {
            let time = read(libc::CLOCK_MONOTONIC);
            // The `min` spares `Duration::new` a division that can never be needed.
            Duration::new(time.tv_sec as u64, (time.tv_nsec as u32).min(999_999_999))
        }

        /// Never ahead of `precise`. The kernel keeps this clock in 63 bits of nanoseconds.
        #[inline]
        pub(crate) fn coarse_nanos(&self) -> u64 {
            let time = read(libc::CLOCK_MONOTONIC_COARSE);
            time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
        }
    }

    #[inline]
    fn read(clock: libc::clockid_t) -> libc::timespec {
        let mut time = MaybeUninit::<libc::timespec>::zeroed();
        // SAFETY: the pointer is valid for a write of one `timespec`.
        let status = unsafe { libc::clock_gettime(clock, time.as_mut_ptr()) };
        assert!(status == 0, "tierhash: the monotonic clock cannot be read");
        // SAFETY: a `timespec` is plain integers, which started as zeroes.
        unsafe { time.assume_init() }
    }
}

#[cfg(not(all(any(target_os = "linux", target_os = "android"), not(miri))))]
mod clock {
    use std::time::{Duration, Instant};

    /// The monotonic clock, where there is no cheaper way to read it.
    pub(crate) struct SystemClock(Instant);

    impl SystemClock {
        pub(crate) fn new() -> Self {
            Self(Instant::now())
        }

        #[inline]
        pub(crate) fn precise(&self) -> Duration {
            self.0.elapsed()
        }

        #[inline]
        pub(crate) fn coarse_nanos(&self) -> u64 {
            self.precise().as_nanos() as u64
        }
    }
}
