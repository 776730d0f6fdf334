//! Each test starts its own `redis-server` on a loopback port, so they run only on request:
//! `cargo test --example near_cache -- --ignored`

use std::env;
use std::future::poll_fn;
use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, TcpListener};
use std::pin::{Pin, pin};
use std::process::{Child, Command, Stdio};
use std::task::Poll;
use std::time::{Duration, Instant};

use redis::{Client, Connection, FromRedisValue};
use tokio::time::{sleep, timeout};

use crate::near::NearCache;

/// Only a hang takes this long, however loaded the machine is.
const PATIENCE: Duration = Duration::from_secs(30);
const HOUR: Duration = Duration::from_secs(3600);
/// The TTL of the keys whose end a test waits for.
const BRIEF: Duration = Duration::from_millis(500);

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
                // No server writes this file, so none starts with another's keys.
                "--dbfilename",
                "tierhash-near-cache.rdb",
            ])
            .current_dir(env::temp_dir())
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
        NearCache::connect(&self.url, 100, HOUR).await.unwrap()
    }

    fn query<T: FromRedisValue>(&mut self, command: &str) -> T {
        let mut words = redis::Cmd::new();
        words.arg(Vec::from_iter(command.split(' ')));
        words.query(&mut self.other).unwrap()
    }

    fn run(&mut self, command: &str) {
        self.query(command)
    }

    /// Adds so many keys with long TTLs that Redis, which samples them, takes minutes to find an
    /// expired one.
    fn crowd(&mut self) {
        let script = "for i = 1, 100000 do redis.call('SET', i, '', 'EX', 3600) end";
        let mut eval = redis::cmd("EVAL");
        eval.arg(script).arg(0).exec(&mut self.other).unwrap();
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

/// Polls a call just once, which must leave it unfinished.
async fn begin(mut call: Pin<&mut impl Future>) {
    let polled = poll_fn(|context| Poll::Ready(call.as_mut().poll(context))).await;
    assert!(polled.is_pending());
}

/// Waits until a `BRIEF` TTL that began before this call has passed, by Redis's whole milliseconds.
async fn outlast_brief() {
    sleep(BRIEF + Duration::from_millis(2)).await;
}

/// Polls a `get` of `colour` just once, so that Redis answers "red" and the load stays unfinished
/// while the commands take effect. They must make it "blue".
async fn assert_nothing_stale_after(interfere: &[&str]) {
    let mut redis = Redis::start();
    let cache = redis.near_cache().await;
    redis.run("SET colour red");
    assert_eq!(read(&cache, "marker").await, None);

    let mut load = pin!(cache.get("colour"));
    begin(load.as_mut()).await;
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

#[tokio::test]
#[ignore = "needs redis-server"]
async fn no_key_is_served_past_its_ttl_although_redis_has_yet_to_delete_it() {
    let mut redis = Redis::start();
    let cache = redis.near_cache().await;
    redis.crowd();
    redis.run("SET lasting red EX 3600");
    redis.run("SET shortened red EX 3600");
    for key in ["lasting", "shortened"] {
        assert_eq!(read(&cache, key).await.as_deref(), Some("red"));
    }

    let start = Instant::now();
    redis.run(&format!("PEXPIRE shortened {}", BRIEF.as_millis()));
    redis.run(&format!("SET brief red PX {}", BRIEF.as_millis()));
    // The first reply comes after the invalidation.
    for key in ["brief", "shortened"] {
        assert!(read(&cache, key).await.is_some() || start.elapsed() >= BRIEF);
    }

    outlast_brief().await;
    for key in ["brief", "shortened"] {
        assert_eq!(read(&cache, key).await, None, "{key}");
    }
    let gets = redis.gets();
    assert_eq!(read(&cache, "lasting").await.as_deref(), Some("red"));
    assert_eq!(redis.gets(), gets, "a key within its TTL stays cached");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_load_that_outlasts_the_ttl_serves_no_caller_who_came_after_it() {
    let mut redis = Redis::start();
    let cache = redis.near_cache().await;
    redis.crowd();
    redis.run(&format!("SET colour red PX {}", BRIEF.as_millis()));
    let mut early = pin!(cache.get("colour"));
    begin(early.as_mut()).await;
    until("Redis answers the load", async || redis.gets() == 1).await;

    outlast_brief().await;
    let mut late = pin!(cache.get("colour"));
    begin(late.as_mut()).await;
    early.await.unwrap();
    assert_eq!(late.await.unwrap(), None);
    assert_eq!(read(&cache, "colour").await, None);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn every_reply_is_asked_for_again_after_the_maximum_age() {
    let mut redis = Redis::start();
    let cache = NearCache::connect(&redis.url, 100, BRIEF).await.unwrap();
    redis.run("SET endless red");
    redis.run("SET lasting red EX 3600");
    for round in 1..=2 {
        for (key, value) in [
            ("endless", Some("red")),
            ("lasting", Some("red")),
            ("absent", None),
        ] {
            assert_eq!(read(&cache, key).await.as_deref(), value);
        }
        assert_eq!(redis.gets(), 3 * round);
        outlast_brief().await;
    }
}
