//! A `Cache` in front of Redis, which client tracking keeps fresh.
//!
//! Redis remembers the keys that a connection has read, and sends it a message when one changes.
//! Removing that key also stops a load of it that is under way from being stored, so it does not
//! matter whether the message or the load's reply is handled first.
//!
//! Redis tells of an expired key only when it gets round to deleting it, which can be minutes late.
//! So each load also asks for the key's TTL, and the reply is good for no longer than that.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncCommands, AsyncConnectionConfig, Client, IntoConnectionInfo, ProtocolVersion, PushInfo,
    PushKind, RedisError, RedisResult, Value,
};
use tierhash::{Cache, Change, Ttl};
use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio::task::JoinHandle;
use tokio::time::sleep;

/// The pause between two pings, and between two attempts to reconnect.
const PAUSE: Duration = Duration::from_millis(500);
/// A server that is silent for this long counts as lost. With `PAUSE`, this bounds staleness.
const PATIENCE: Duration = Duration::from_secs(3);
/// What `PTTL` answers for a key that never expires.
const NO_TTL: i64 = -1;

pub struct NearCache {
    shared: Arc<Shared>,
    tracker: JoinHandle<()>,
}

struct Shared {
    cache: Cache<String, Reply>,
    max_age: Duration,
    /// `None` while Redis is out of reach.
    connection: Mutex<Option<MultiplexedConnection>>,
}

#[derive(Clone)]
struct Reply {
    /// Redis tracks absent keys too, so they are cached, as `None`.
    value: Option<String>,
    good_until: Instant,
}

impl NearCache {
    /// Needs Redis 6 or later. No reply is used for longer than `max_age`, in case its invalidation
    /// never comes.
    pub async fn connect(url: &str, capacity: usize, max_age: Duration) -> RedisResult<Self> {
        let info = url.into_connection_info()?;
        // Only RESP3 can carry replies and invalidations on one connection.
        let settings = info.redis_settings().clone();
        let client =
            Client::open(info.set_redis_settings(settings.set_protocol(ProtocolVersion::RESP3)))?;
        let link = Link::open(&client).await?;
        let cache = Cache::builder(capacity).ttl_from(|_, reply: &Reply| {
            Ttl::After(reply.good_until.saturating_duration_since(Instant::now()))
        });
        let shared = Arc::new(Shared {
            cache: cache.build().map_err(io::Error::other)?,
            max_age,
            connection: Mutex::new(Some(link.connection.clone())),
        });
        let tracker = tokio::spawn(Arc::clone(&shared).track(client, link));
        Ok(Self { shared, tracker })
    }

    /// However many callers miss together, Redis is asked once, and they share its error too.
    pub async fn get(&self, key: &str) -> Result<Option<String>, Arc<RedisError>> {
        let (cache, called) = (&self.shared.cache, Instant::now());
        let is_stale = |reply: &Reply| reply.good_until < called;
        loop {
            let reply = cache.fetch_async(key, self.shared.load(key)).await?;
            if !is_stale(&reply) {
                return Ok(reply.value);
            }
            // This call joined a load so slow that the key had expired before the call began.
            // `remove_if` would also discard a load that another such call has begun since.
            cache.compute(key.to_owned(), |reply| match reply {
                Some(reply) if is_stale(reply) => Change::Remove,
                _ => Change::Keep,
            });
        }
    }

    /// How many keys are held in this process.
    pub fn held(&self) -> usize {
        self.shared.cache.len()
    }
}

impl Drop for NearCache {
    fn drop(&mut self) {
        self.tracker.abort();
    }
}

/// A connection with tracking on, and the messages that Redis pushes to it.
struct Link {
    connection: MultiplexedConnection,
    pushes: UnboundedReceiver<PushInfo>,
}

impl Link {
    async fn open(client: &Client) -> RedisResult<Self> {
        let (sender, pushes) = mpsc::unbounded_channel();
        let config = AsyncConnectionConfig::new()
            .set_push_sender(sender)
            .set_connection_timeout(Some(PATIENCE))
            .set_response_timeout(Some(PATIENCE));
        let mut connection = client
            .get_multiplexed_async_connection_with_config(&config)
            .await?;
        let mut tracking = redis::cmd("CLIENT");
        tracking
            .arg(&["TRACKING", "ON"])
            .exec_async(&mut connection)
            .await?;
        Ok(Self { connection, pushes })
    }
}

impl Shared {
    async fn load(&self, key: &str) -> RedisResult<Reply> {
        let connection = self.connection.lock().unwrap().clone();
        let lost = || io::Error::new(io::ErrorKind::NotConnected, "Redis is out of reach");
        let mut connection = connection.ok_or_else(lost)?;
        // Counted from before the request, the TTL ends here no later than it does in Redis. A
        // change between the two commands sends an invalidation, so they need no transaction.
        let sent = Instant::now();
        let (value, millis): (Option<String>, i64) = redis::pipe()
            .get(key)
            .pttl(key)
            .query_async(&mut connection)
            .await?;
        let ttl = match (&value, millis) {
            (None, _) | (_, NO_TTL) => Duration::MAX,
            // Negative if the key went between the two.
            _ => Duration::from_millis(millis.try_into().unwrap_or(0)),
        };
        let good_until = sent + ttl.min(self.max_age);
        Ok(Reply { value, good_until })
    }

    async fn track(self: Arc<Self>, client: Client, mut link: Link) {
        loop {
            tokio::select! {
                () = self.invalidate_until_closed(link.pushes) => {}
                () = ping_until_silent(link.connection) => {}
            }
            // Nobody will hear of changes now. In this order, a load either finds no connection,
            // or began before the `clear`, which stops it from being stored.
            *self.connection.lock().unwrap() = None;
            self.cache.clear();
            link = loop {
                sleep(PAUSE).await;
                if let Ok(link) = Link::open(&client).await {
                    break link;
                }
            };
            *self.connection.lock().unwrap() = Some(link.connection.clone());
        }
    }

    async fn invalidate_until_closed(&self, mut pushes: UnboundedReceiver<PushInfo>) {
        while let Some(push) = pushes.recv().await {
            match (push.kind, &push.data[..]) {
                (PushKind::Disconnection, _) => return,
                (PushKind::Invalidate, [Value::Array(keys)]) => {
                    for key in keys.iter().flat_map(redis::from_redis_value_ref::<String>) {
                        self.cache.remove(&key);
                    }
                }
                // A flush names no keys.
                (PushKind::Invalidate, _) => self.cache.clear(),
                _ => {}
            }
        }
    }
}

/// A broken network closes no connection, and would pass for a server on which nothing changes.
async fn ping_until_silent(mut connection: MultiplexedConnection) {
    while connection.ping::<()>().await.is_ok() {
        sleep(PAUSE).await;
    }
}
