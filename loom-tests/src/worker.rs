//! A thread that stops at gates, so that only a chosen part of its life is in a race.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use loom::thread::{self, JoinHandle, Thread};

use crate::explore::spawn;

/// The flags are `Relaxed` and unseen by loom, which runs all its threads on one real thread.
pub(crate) struct Gate {
    director: Thread,
    is_stopped: AtomicBool,
    /// Loom's `unpark` would also wake a director that is waiting for a lock.
    is_awaited: AtomicBool,
    /// Swapped by the worker as it stops and by the director afterwards, which pair. It shows
    /// loom's search that what follows does not race with the worker.
    handover: loom::sync::atomic::AtomicBool,
}

impl Gate {
    pub(crate) fn stop(&self) {
        self.handover.swap(true, AcqRel);
        self.is_stopped.store(true, Relaxed);
        if self.is_awaited.load(Relaxed) {
            self.director.unpark();
        }
        while self.is_stopped.load(Relaxed) {
            thread::park();
        }
    }
}

pub(crate) struct Worker {
    gate: Arc<Gate>,
    thread: JoinHandle<()>,
}

impl Worker {
    /// Runs `life` up to its first stop. It stops once more at the end, before it exits.
    pub(crate) fn start(life: impl FnOnce(&Gate) + Send + 'static) -> Self {
        let gate = Arc::new(Gate {
            director: thread::current(),
            is_stopped: false.into(),
            is_awaited: false.into(),
            handover: false.into(),
        });
        let shared = Arc::clone(&gate);
        let thread = spawn(move || {
            life(&shared);
            shared.stop();
        });
        let worker = Self { gate, thread };
        worker.wait();
        worker
    }

    pub(crate) fn resume(&self) {
        self.gate.is_stopped.store(false, Relaxed);
        self.thread.thread().unpark();
    }

    /// Waits for its next stop.
    pub(crate) fn wait(&self) {
        self.gate.is_awaited.store(true, Relaxed);
        while !self.gate.is_stopped.load(Relaxed) {
            thread::park();
        }
        self.gate.is_awaited.store(false, Relaxed);
        self.gate.handover.swap(false, AcqRel);
    }

    pub(crate) fn dismiss(self) {
        self.resume();
        self.thread.join().unwrap();
    }
}
