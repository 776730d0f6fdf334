//! How a thread finds its own records: a chained hash table by the stores' serial numbers.
//!
//! The allocator may use a store, and so come back here. The table is therefore whole at every call
//! that can allocate or free, and is read afresh afterwards.

use std::cell::Cell;
use std::ptr::{self, NonNull};

type Chain = Cell<*const Link>;

/// The start of a record.
pub(in crate::raw) struct Link {
    serial: u64,
    next: Chain,
    /// Gives up the record and removes it from the directory, unless the thread is pinned with it.
    leave: unsafe fn(*const Link, Option<&Directory>),
    is_store_gone: unsafe fn(*const Link) -> bool,
}

impl Link {
    pub(super) fn new(
        serial: u64,
        leave: unsafe fn(*const Link, Option<&Directory>),
        is_store_gone: unsafe fn(*const Link) -> bool,
    ) -> Self {
        Self {
            serial,
            next: Cell::new(ptr::null()),
            leave,
            is_store_gone,
        }
    }
}

pub(in crate::raw) struct Directory {
    /// `mask + 1` chains from a leaked box, or else [`NO_CHAINS`].
    chains: Cell<*const Chain>,
    mask: Cell<usize>,
    len: Cell<usize>,
    /// Where to look next for the records of stores that were dropped on other threads.
    cursor: Cell<usize>,
    is_exiting: Cell<bool>,
}

/// One empty chain, which is never written.
const NO_CHAINS: *const Chain = ptr::from_ref::<*const Link>(&ptr::null()).cast();

#[cfg(any(crossbeam_loom, tierhash_checks))]
crate::sync::thread_local!(
    static DIRECTORY: Directory = Directory::new();
);

#[cfg(any(crossbeam_loom, tierhash_checks))]
impl Drop for Directory {
    fn drop(&mut self) {
        self.exit();
    }
}

#[cfg(not(any(crossbeam_loom, tierhash_checks)))]
std::thread_local! {
    /// It has no destructor, so it costs no check, and other thread-locals' can use it.
    static DIRECTORY: Directory = const { Directory::new() };
}

fn will_exit() -> bool {
    struct Exit;
    impl Drop for Exit {
        fn drop(&mut self) {
            let _ = DIRECTORY.try_with(Directory::exit);
        }
    }
    std::thread_local!(static EXIT: Exit = const { Exit });
    cfg!(any(crossbeam_loom, tierhash_checks)) || EXIT.try_with(|_| ()).is_ok()
}

#[inline]
pub(super) fn find(serial: u64) -> Option<NonNull<Link>> {
    let mut next = DIRECTORY.try_with(|own| own.head(serial as usize)).ok()?;
    // SAFETY: a record stays until it has been removed.
    while let Some(link) = unsafe { next.as_ref() } {
        if link.serial == serial {
            return NonNull::new(next.cast_mut());
        }
        crate::cold::cold_path();
        next = link.next.get();
    }
    None
}

/// Runs `job` with the thread's directory, if it still has one.
pub(super) fn with(job: impl Fn(Option<&Directory>)) {
    if DIRECTORY.try_with(|own| job(Some(own))).is_err() {
        job(None);
    }
}

/// Takes the steps of a thread's exit, after which the thread goes on as a new one. A model cannot
/// wait for a real exit, since loom ends a `join` before the thread-locals' destructors.
#[cfg(crossbeam_loom)]
pub fn leave_all() {
    DIRECTORY.with(|own| {
        own.exit();
        own.is_exiting.set(false);
    });
}

/// Adds a record. `false` if the thread's exit is past giving it up, so that the caller must.
///
/// # Safety
///
/// The record lasts until its `leave` has removed it.
pub(super) unsafe fn insert(link: *const Link) -> bool {
    let insert = |own: &Directory| {
        let will_exit = !own.is_exiting.get() && will_exit();
        own.forget_dropped_stores();
        while own.len.get() >= own.width() {
            own.resize((2 * own.width()).max(4));
        }
        // SAFETY: as the caller promises, and there is a chain to write.
        unsafe { own.push(link) };
        own.len.update(|len| len + 1);
        will_exit
    };
    DIRECTORY.try_with(insert).unwrap_or(false)
}

impl Directory {
    const fn new() -> Self {
        Self {
            chains: Cell::new(NO_CHAINS),
            mask: Cell::new(0),
            len: Cell::new(0),
            cursor: Cell::new(0),
            is_exiting: Cell::new(false),
        }
    }

    /// How many chains it owns.
    fn width(&self) -> usize {
        self.mask.get() + usize::from(self.mask.get() > 0)
    }

    #[inline]
    fn chain(&self, number: usize) -> *const Chain {
        self.chains.get().wrapping_add(number & self.mask.get())
    }

    #[inline]
    fn head(&self, number: usize) -> *const Link {
        // SAFETY: there are `mask + 1` chains, and a `Cell` has the layout of its content.
        unsafe { self.chain(number).cast::<*const Link>().read() }
    }

    /// # Safety
    ///
    /// The link is valid and in no chain, and the directory owns some chains.
    unsafe fn push(&self, link: *const Link) {
        // SAFETY: as the caller promises.
        unsafe {
            (*link)
                .next
                .set((*self.chain((*link).serial as usize)).replace(link))
        };
    }

    fn links(&self, chain: usize) -> impl Iterator<Item = *const Link> {
        let valid = |link: *const Link| (!link.is_null()).then_some(link);
        // SAFETY: every link in a chain is valid, and no caller removes one while it iterates.
        let next = move |&link: &*const Link| valid(unsafe { (*link).next.get() });
        std::iter::successors(valid(self.head(chain)), next)
    }

    pub(super) fn remove(&self, link: *const Link) {
        // SAFETY: the caller still holds the record. If it is in the directory, so are chains.
        unsafe {
            let mut place = self.chain((*link).serial as usize);
            if !self.links((*link).serial as usize).any(|it| it == link) {
                return;
            }
            while (*place).get() != link {
                place = &raw const (*(*place).get()).next;
            }
            (*place).set((*link).next.get());
        }
        self.len.update(|len| len - 1);
        if self.is_exiting.get() {
            if self.len.get() == 0 {
                self.resize(0);
            }
        } else if self.width() > 64 && self.len.get() < self.width() / 8 {
            self.resize(self.width() / 2);
        }
    }

    /// `width` is zero only if there is no record.
    fn resize(&self, width: usize) {
        let chains = match width {
            0 => NO_CHAINS,
            _ => Box::into_raw(vec![Chain::new(ptr::null()); width].into_boxed_slice()).cast(),
        };
        let old = ptr::slice_from_raw_parts_mut(self.chains.get().cast_mut(), self.width());
        self.chains.set(chains);
        self.mask.set(width.saturating_sub(1));
        if !old.is_empty() {
            // SAFETY: an earlier call leaked this box, and its links are valid.
            unsafe {
                for chain in &Box::from_raw(old) {
                    while let link = chain.get()
                        && !link.is_null()
                    {
                        chain.set((*link).next.get());
                        self.push(link);
                    }
                }
            }
        }
    }

    /// Looks at a few chains for each record that is added, which keeps up with any rate of drops.
    fn forget_dropped_stores(&self) {
        for _ in 0..4 {
            let chain = self.cursor.replace(self.cursor.get().wrapping_add(1));
            // SAFETY: these links are valid, and are this thread's.
            unsafe {
                while let Some(link) = self.links(chain).find(|&it| ((*it).is_store_gone)(it)) {
                    ((*link).leave)(link, Some(self));
                }
            }
        }
    }

    /// Leaves every store. A record that a guard in another thread-local is using stays for now.
    fn exit(&self) {
        self.is_exiting.set(true);
        loop {
            let (len, width) = (self.len.get(), self.width());
            for chain in 0..width {
                let mut staying = 0;
                while let Some(link) = self.links(chain).nth(staying) {
                    // SAFETY: the link is valid, and is this thread's.
                    unsafe { ((*link).leave)(link, Some(self)) };
                    staying += usize::from(self.links(chain).any(|it| it == link));
                }
            }
            // The allocator may have rearranged the chains.
            if self.len.get() == 0 || self.len.get() >= len {
                break;
            }
        }
        if self.len.get() == 0 {
            self.resize(0);
        }
    }
}
