//! Stands for a slow database that has articles 0 to 999,999.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Semaphore;

pub struct Source {
    connections: Semaphore,
    reads: AtomicU64,
}

/// Every connection is in use.
pub struct Busy;

impl Source {
    pub fn new(connections: usize) -> Self {
        Self {
            connections: Semaphore::new(connections),
            reads: AtomicU64::new(0),
        }
    }

    pub async fn read(&self, id: u64) -> Result<Option<Arc<str>>, Busy> {
        self.reads.fetch_add(1, Relaxed);
        let _connection = self.connections.try_acquire().map_err(|_| Busy)?;
        tokio::time::sleep(Duration::from_millis(100)).await;
        Ok((id < 1_000_000).then(|| format!("article {id}").into()))
    }

    /// How many reads have been tried.
    pub fn reads(&self) -> u64 {
        self.reads.load(Relaxed)
    }
}
