//! Callers that run only when a test says so, and loads that end only when it does.

use std::any::Any;
use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use tokio::sync::oneshot;

pub type Cache = tierhash::Cache<u64, u64>;
pub type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

#[derive(Clone, Debug, PartialEq)]
pub struct Down;

pub fn down<T>() -> Result<T, Arc<Down>> {
    Err(Arc::new(Down))
}

pub fn counted_cache() -> Cache {
    Cache::builder(100).record_stats().build().unwrap()
}

/// A loader that ends as the sender says, or panics if that is dropped.
pub fn gate<T>() -> (oneshot::Sender<T>, impl Future<Output = T>) {
    let (end, ended) = oneshot::channel();
    let loader = async { (ended.await).unwrap_or_else(|error| resume_unwind(Box::new(error))) };
    (end, loader)
}

pub async fn ok(value: u64) -> Result<u64, Down> {
    Ok(value)
}

pub async fn unused() -> Result<u64, Down> {
    panic!("this caller should not load")
}

pub async fn hung() -> Result<u64, Down> {
    std::future::pending().await
}

/// Is pending once, and wakes itself.
pub async fn yield_now() {
    let mut yielded = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

pub struct Caller<'a, T> {
    future: Pin<Box<dyn Future<Output = T> + 'a>>,
    woken: Arc<Woken>,
}

impl<'a, T> Caller<'a, T> {
    /// Polls the call once, and expects it to be pending.
    #[track_caller]
    pub fn start(future: impl Future<Output = T> + 'a) -> Self {
        let mut caller = Self {
            future: Box::pin(future),
            woken: Arc::default(),
        };
        caller.stays_pending();
        caller
    }

    pub fn is_woken(&self) -> bool {
        self.woken.0.load(SeqCst)
    }

    /// Each poll has a new waker, as when a future moves between tasks.
    pub fn poll(&mut self) -> Poll<T> {
        self.woken = Arc::default();
        let waker = Waker::from(Arc::clone(&self.woken));
        self.future.as_mut().poll(&mut Context::from_waker(&waker))
    }

    #[track_caller]
    pub fn stays_pending(&mut self) {
        assert!(self.poll().is_pending(), "it should be pending");
    }

    #[track_caller]
    pub fn finish(mut self) -> T {
        assert!(self.is_woken(), "it should have been woken");
        match self.poll() {
            Poll::Ready(output) => output,
            Poll::Pending => panic!("it should be ready"),
        }
    }

    #[track_caller]
    pub fn panics(mut self) -> Box<dyn Any + Send> {
        assert!(self.is_woken(), "it should have been woken");
        catch_unwind(AssertUnwindSafe(move || drop(self.poll()))).expect_err("it should panic")
    }
}

/// The output of a call that must not wait.
#[track_caller]
pub fn at_once<T>(future: impl Future<Output = T>) -> T {
    match std::pin::pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("it should not wait"),
    }
}

/// Polls whoever is woken until all have ended. Gives their outputs, and the number of polls.
#[track_caller]
pub fn run_all<T>(mut callers: Vec<Caller<'_, T>>) -> (Vec<T>, usize) {
    let (mut outputs, mut polls) = (Vec::new(), callers.len());
    while !callers.is_empty() {
        let before = polls;
        callers.retain_mut(|caller| {
            if !caller.is_woken() {
                return true;
            }
            polls += 1;
            caller
                .poll()
                .map(|output| outputs.push(output))
                .is_pending()
        });
        assert!(polls > before, "{} wait for ever", callers.len());
        assert!(polls < 1_000_000, "they wake each other without end");
    }
    (outputs, polls)
}

/// Stands in for a runtime, and keeps the tasks that it is given.
#[derive(Default)]
pub struct Spawner(RefCell<Vec<Task>>);

impl Spawner {
    pub fn spawn(&self) -> impl FnOnce(Task) {
        |task| self.0.borrow_mut().push(task)
    }

    /// The one task that has been spawned since the last call.
    #[track_caller]
    pub fn only_task(&self) -> Task {
        let [task] = self.0.take().try_into().ok().expect("exactly one task");
        task
    }

    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }
}

#[track_caller]
pub fn message(payload: &(dyn Any + Send)) -> &str {
    let owned = payload.downcast_ref::<String>().map(String::as_str);
    owned.or(payload.downcast_ref().copied()).unwrap()
}
