//! Runs a test's action in the middle of an operation, from wherever it calls user code.

use std::cell::RefCell;

/// A kind of user code that the library calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Site {
    Hash,
    Eq,
    Clone,
    DropKey,
    DropValue,
    DropClosure,
    Clock,
    Weigher,
    Closure,
    OnAdd,
    OnHit,
    OnGet,
    OnDel,
    OnExpired,
}

impl Site {
    pub const ALL: [Self; 14] = [
        Self::Hash,
        Self::Eq,
        Self::Clone,
        Self::DropKey,
        Self::DropValue,
        Self::DropClosure,
        Self::Clock,
        Self::Weigher,
        Self::Closure,
        Self::OnAdd,
        Self::OnHit,
        Self::OnGet,
        Self::OnDel,
        Self::OnExpired,
    ];
}

struct Trap {
    site: Site,
    visits_to_skip: usize,
    action: Box<dyn FnOnce()>,
}

thread_local! {
    static TRAP: RefCell<Option<Trap>> = const { RefCell::new(None) };
}

/// Has `action` run once, at this thread's visit to `site` after it has skipped so many.
pub fn set(site: Site, visits_to_skip: usize, action: impl FnOnce() + 'static) {
    let action = Box::new(action);
    TRAP.set(Some(Trap {
        site,
        visits_to_skip,
        action,
    }));
}

/// Takes away this thread's trap, and says whether it had sprung.
pub fn clear() -> bool {
    TRAP.take().is_none()
}

pub fn visit(site: Site) {
    let sprung = TRAP.try_with(|trap| {
        trap.borrow_mut().take_if(|trap| {
            let due = trap.site == site && trap.visits_to_skip == 0;
            trap.visits_to_skip -= usize::from(trap.site == site && !due);
            due
        })
    });
    if let Ok(Some(trap)) = sprung {
        (trap.action)();
    }
}
