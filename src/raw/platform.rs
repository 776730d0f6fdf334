//! What the processor and the operating system offer beyond `std`.

/// Starts fetching the cache line that holds the start of `target`.
#[inline]
pub(crate) fn prefetch<T>(target: &T) {
    let address: *const T = target;
    #[cfg(all(target_arch = "x86_64", target_feature = "sse", not(miri)))]
    // SAFETY: SSE is enabled, and a prefetch neither reads nor writes in the language's sense.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(all(target_arch = "aarch64", not(miri)))]
    // SAFETY: `prfm` is a hint: it cannot fault, and changes no register, flag or memory.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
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
            read(libc::CLOCK_MONOTONIC)
        }

        /// Never ahead of `precise`.
        #[inline]
        pub(crate) fn coarse(&self) -> Duration {
            read(libc::CLOCK_MONOTONIC_COARSE)
        }
    }

    #[inline]
    fn read(clock: libc::clockid_t) -> Duration {
        let mut time = MaybeUninit::<libc::timespec>::zeroed();
        // SAFETY: the pointer is valid for a write of one `timespec`.
        let status = unsafe { libc::clock_gettime(clock, time.as_mut_ptr()) };
        assert!(status == 0, "tierhash: the monotonic clock cannot be read");
        // SAFETY: a `timespec` is plain integers, which started as zeroes.
        let time = unsafe { time.assume_init() };
        // The `min` spares `Duration::new` a division that can never be needed.
        Duration::new(time.tv_sec as u64, (time.tv_nsec as u32).min(999_999_999))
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
        pub(crate) fn coarse(&self) -> Duration {
            self.precise()
        }
    }
}
