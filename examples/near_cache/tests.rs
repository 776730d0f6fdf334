//! Each test starts its own `redis-server` on a loopback port, so they run only on request:
//! `cargo test --test near_cache -- --ignored`

mod near;

use std::future::poll_fn;
use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, TcpListener};
use std::pin::pin;
use std::process::{Child, Command, Stdio};
use std::task::Poll;
use std::time::Duration;

use redis::{Client, Connection, FromRedisValue};
use tokio::time::{sleep, timeout};

use near::NearCache;

/// Only a hang takes this long, however loaded the machine is.
const PATIENCE: Duration = Duration::from_secs(30);

/// A server, which ends when this is dropped.
struct Process(Child);

impl Process {
    /// `None` if it could not listen, as when another program has taken the port meanwhile.
    fn start(port: u16) -> Option<Self> {
        let child = Command::new("redis-server")
            .args([
                "--bind",
                "127.0.0.1",
                "--port",
                &port.to_string(),
                "--save",
                "",
            ])
            .current_dir(env!("CARGO_TARGET_TMPDIR"))
            .stdout(Stdio::piped())
            .spawn();
        let mut process = Self(child.expect("redis-server should be installed"));
        let mut log = BufReader::new(process.0.stdout.as_mut().unwrap()).lines();
        let is_ready = log.any(|line| line.unwrap().contains("Ready to accept connections"));
        is_ready.then_some(process)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

struct Redis {
    url: String,
    /// Another client.
    other: Connection,
    _process: Process,
}

impl Redis {
    fn start() -> Self {
        let attempt = |_| {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
            let port = listener.local_addr().unwrap().port();
            drop(listener);
            Some((Process::start(port)?, format!("redis://127.0.0.1:{port}")))
        };
        let (_process, url) = (0..5)
            .find_map(attempt)
            .expect("redis-server did not start");
        let other = Client::open(&*url).unwrap().get_connection().unwrap();
        other.set_read_timeout(Some(PATIENCE)).unwrap();
        Self {
            url,
            other,
            _process,
        }
    }

    async fn near_cache(&self) -> NearCache {
        NearCache::connect(&self.url, 100).await.unwrap()
    }

    fn query<T: FromRedisValue>(&mut self, command: &str) -> T {
        let mut words = redis::Cmd::new();
        words.arg(Vec::from_iter(command.split(' ')));
        words.query(&mut self.other).unwrap()
    }

    fn run(&mut self, command: &str) {
        self.query(command)
    }

    /// How many `GET`s the server has answered.
    fn gets(&mut self) -> u32 {
        let stats: String = self.query("INFO commandstats");
        let calls = stats.split_once("cmdstat_get:calls=");
        calls.map_or(0, |(_, rest)| {
            rest.split(',').next().unwrap().parse().unwrap()
        })
    }
}

async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !holds().await {
            sleep(Duration::from_millis(5)).await;
        }
    };
    let waited = timeout(PATIENCE, poll).await;
    assert!(waited.is_ok(), "never happened: {what}");
}

async fn until_reads(cache: &NearCache, key: &str, expected: Option<&str>) {
    let reads = async || {
        cache
            .get(key)
            .await
            .is_ok_and(|value| value.as_deref() == expected)
    };
    until(&format!("{key} is {expected:?}"), reads).await;
}

async fn read(cache: &NearCache, key: &str) -> Option<String> {
    cache.get(key).await.unwrap()
}

/// Polls a `get` of `colour` just once, so that Redis answers "red" and the load stays unfinished
/// while the commands take effect. They must make it "blue".
async fn assert_nothing_stale_after(interfere: &[&str]) {
    let mut redis = Redis::start();
    let cache = redis.near_cache().await;
    redis.run("SET colour red");
    assert_eq!(read(&cache, "marker").await, None);

    let mut load = pin!(cache.get("colour"));
    assert!(
        poll_fn(|context| Poll::Ready(load.as_mut().poll(context)))
            .await
            .is_pending()
    );
    until("Redis answers the load", async || redis.gets() == 2).await;
    // Replies come in order, so after this one the load's has arrived too.
    assert_eq!(read(&cache, "other").await, None);

    interfere.iter().for_each(|command| redis.run(command));
    // So do invalidations.
    redis.run("SET marker done");
    until_reads(&cache, "marker", Some("done")).await;

    assert_eq!(load.await.unwrap().as_deref(), Some("red"));
    assert_eq!(read(&cache, "colour").await.as_deref(), Some("blue"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_write_by_another_client_reaches_two_caches() {
    let mut redis = Redis::start();
    let caches = [redis.near_cache().await, redis.near_cache().await];
    let changes = [
        ("DEL colour", None),
        ("SET colour red", Some("red")),
        ("SET colour blue", Some("blue")),
        ("DEL colour", None),
        ("SET colour green", Some("green")),
        ("FLUSHALL", None),
    ];
    for (count, (command, expected)) in (1..).zip(changes) {
        redis.run(command);
        for cache in &caches {
            until_reads(cache, "colour", expected).await;
            assert_eq!(read(cache, "colour").await.as_deref(), expected);
        }
        assert_eq!(redis.gets(), 2 * count, "one GET a cache for each change");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_invalidation_during_a_load_leaves_nothing_stale() {
    assert_nothing_stale_after(&["SET colour blue"]).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_connection_lost_during_a_load_leaves_nothing_stale() {
    assert_nothing_stale_after(&["CLIENT KILL TYPE normal", "SET colour blue"]).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_lost_connection_empties_the_cache_and_tracking_resumes() {
    let mut redis = Redis::start();
    let cache = redis.near_cache().await;
    redis.run("SET colour red");
    assert_eq!(read(&cache, "colour").await.as_deref(), Some("red"));
    assert_eq!(cache.held(), 1);

    assert_eq!(redis.query::<u32>("CLIENT KILL TYPE normal"), 1);
    until("the cache is emptied", async || cache.held() == 0).await;
    for colour in ["blue", "green"] {
        redis.run(&format!("SET colour {colour}"));
        until_reads(&cache, "colour", Some(colour)).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_silent_server_empties_the_cache_and_reads_then_fail() {
    let mut redis = Redis::start();
    let cache = redis.near_cache().await;
    assert_eq!(read(&cache, "colour").await, None);
    assert_eq!(cache.held(), 1);

    redis.run("CLIENT PAUSE 600000");
    until("the cache is emptied", async || cache.held() == 0).await;
    let error = cache.get("colour").await.unwrap_err();
    assert!(error.to_string().contains("out of reach"), "{error}");
    assert_eq!(cache.held(), 0);
}
