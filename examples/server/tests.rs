//! Drives the `server` example over a loopback socket, with a clock that the test moves.

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tierhash::ManualClock;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Barrier;
use tokio::task::JoinSet;

use crate::app::{App, Limits};

const MINUTE: Duration = Duration::from_secs(60);
const NO_TOKEN: &str = "Accept: */*";
const ARTICLES: &str = r#"tierhash_entries{table="articles"}"#;
const SESSIONS: &str = r#"tierhash_entries{table="sessions"}"#;

#[derive(Clone, Copy)]
struct Server(SocketAddr);

impl Server {
    /// It ends with the test's runtime.
    async fn start(limits: Limits) -> (Self, ManualClock) {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let (server, clock) = (Self(listener.local_addr().unwrap()), ManualClock::new());
        let app = App::new(limits, Some(clock.clone())).unwrap();
        tokio::spawn(Arc::new(app).serve(listener));
        (server, clock)
    }

    async fn connect(self) -> TcpStream {
        TcpStream::connect(self.0).await.unwrap()
    }

    async fn call(self, request: &str, token: &str) -> (u16, String) {
        exchange(self.connect().await, request, token).await
    }

    async fn reply(self, request: &str, header: &str) -> Reply {
        let mut stream = self.connect().await;
        send(&mut stream, request, header).await;
        Reply::read(stream).await
    }

    async fn status(self, request: &str, token: &str) -> u16 {
        self.call(request, token).await.0
    }

    /// Makes the same request on `count` connections at once.
    async fn stampede(
        self,
        count: usize,
        request: &'static str,
        token: &str,
    ) -> Vec<(u16, String)> {
        let (mut clients, connected) = (JoinSet::new(), Arc::new(Barrier::new(count)));
        for _ in 0..count {
            let (stream, token) = (self.connect().await, token.to_owned());
            let connected = Arc::clone(&connected);
            clients.spawn(async move {
                connected.wait().await;
                exchange(stream, request, &token).await
            });
        }
        clients.join_all().await
    }

    async fn until(self, series: &str, value: u64) {
        let reached = async {
            while self.metric(series).await != value {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        let waited = tokio::time::timeout(MINUTE, reached).await;
        assert!(waited.is_ok(), "{series} never became {value}");
    }

    async fn log_in(self) -> String {
        let (status, token) = self.call("POST /sessions/ada", "").await;
        assert_eq!(status, 200);
        token
    }

    async fn metric(self, series: &str) -> u64 {
        let (_, text) = self.call("GET /metrics", "").await;
        let value = text
            .lines()
            .find_map(|line| line.strip_prefix(series)?.trim().parse().ok());
        value.unwrap_or_else(|| panic!("no {series} in {text}"))
    }
}

struct Reply {
    status: u16,
    head: String,
    body: String,
}

impl Reply {
    async fn read(mut stream: TcpStream) -> Self {
        let mut response = String::new();
        stream.read_to_string(&mut response).await.unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        Self {
            status: head.split(' ').nth(1).unwrap().parse().unwrap(),
            head: head.to_owned(),
            body: body.to_owned(),
        }
    }

    fn header(&self, name: &str) -> Option<&str> {
        let mut fields = self.head.lines().filter_map(|line| line.split_once(": "));
        fields.find_map(|(field, value)| field.eq_ignore_ascii_case(name).then_some(value))
    }
}

fn bearer(token: &str) -> String {
    format!("Authorization: Bearer {token}")
}

async fn send(stream: &mut TcpStream, request: &str, header: &str) {
    let head =
        format!("{request} HTTP/1.1\r\nHost: localhost\r\n{header}\r\nConnection: close\r\n\r\n");
    stream.write_all(head.as_bytes()).await.unwrap();
}

/// The status and the body.
async fn exchange(mut stream: TcpStream, request: &str, token: &str) -> (u16, String) {
    send(&mut stream, request, &bearer(token)).await;
    let reply = Reply::read(stream).await;
    (reply.status, reply.body)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn two_hundred_simultaneous_requests_for_a_cold_key_reach_the_source_once() {
    let (server, clock) = Server::start(Limits::default()).await;
    let token = server.log_in().await;
    assert_eq!(
        server.stampede(200, "GET /articles/7", &token).await,
        vec![(200, "article 7, for ada\n".to_owned()); 200]
    );
    assert_eq!(server.metric("source_reads_total").await, 1);

    clock.advance(5 * MINUTE);
    assert_eq!(server.status("GET /articles/7", &token).await, 200);
    assert_eq!(server.metric("source_reads_total").await, 2);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_missing_article_is_looked_for_once_and_again_after_ten_seconds() {
    let (server, clock) = Server::start(Limits::default()).await;
    let (token, request) = (server.log_in().await, "GET /articles/1000000");
    assert_eq!(
        server.stampede(20, request, &token).await,
        vec![(404, String::new()); 20]
    );
    for (seconds, reads) in [(9, 1), (1, 2)] {
        clock.advance(Duration::from_secs(seconds));
        assert_eq!(server.status(request, &token).await, 404);
        assert_eq!(server.metric("source_reads_total").await, reads);
    }
}

#[tokio::test]
async fn a_failed_read_answers_503_and_is_not_cached() {
    let (server, _) = Server::start(Limits {
        source_connections: 0,
        ..Limits::default()
    })
    .await;
    let token = server.log_in().await;
    for reads in 1..=2 {
        assert_eq!(server.status("GET /articles/7", &token).await, 503);
        assert_eq!(server.metric("source_reads_total").await, reads);
    }
    assert_eq!(server.metric(ARTICLES).await, 0);
}

#[tokio::test]
async fn a_read_is_stored_although_its_client_hangs_up() {
    let (server, _) = Server::start(Limits::default()).await;
    let (token, mut stream) = (server.log_in().await, server.connect().await);
    send(&mut stream, "GET /articles/7", &bearer(&token)).await;
    server.until("source_reads_total", 1).await;
    drop(stream);
    server.until(ARTICLES, 1).await;
    assert_eq!(server.status("GET /articles/7", &token).await, 200);
    assert_eq!(server.metric("source_reads_total").await, 1);
}

#[tokio::test]
async fn an_article_in_use_is_read_again_before_it_expires() {
    let (server, clock) = Server::start(Limits::default()).await;
    let token = server.log_in().await;
    assert_eq!(server.status("GET /articles/7", &token).await, 200);
    clock.advance(9 * MINUTE / 2);
    assert_eq!(server.status("GET /articles/7", &token).await, 200);
    server.until("source_reads_total", 2).await;
    assert_eq!(
        server
            .metric(r#"tierhash_misses_total{table="articles"}"#)
            .await,
        1
    );
}

#[tokio::test]
async fn an_overlong_name_is_refused_with_the_limit() {
    let (server, _) = Server::start(Limits::default()).await;
    let log_in = async |name: String| server.call(&format!("POST /sessions/{name}"), "").await;
    for name in ["a".repeat(65), "%C3%A9".repeat(33), "a".repeat(65_000)] {
        let (status, reason) = log_in(name).await;
        assert_eq!(status, 414);
        assert!(reason.contains("at most 64 bytes"), "{reason}");
    }
    assert_eq!(server.metric(SESSIONS).await, 0);
    assert_eq!(log_in("a".repeat(64)).await.0, 200);
}

#[tokio::test]
async fn bad_requests_get_their_own_statuses_and_are_not_cached() {
    let (server, _) = Server::start(Limits::default()).await;
    let token = server.log_in().await;
    for (request, token, status) in [
        ("GET /articles/7", "not a token", 401),
        ("GET /articles/7", "abc", 401),
        ("GET /articles/seven", &token, 400),
        ("DELETE /session", &token, 204),
        ("DELETE /session", &token, 401),
    ] {
        assert_eq!(server.status(request, token).await, status, "{request}");
    }
    assert_eq!(server.metric(ARTICLES).await, 0);
}

#[tokio::test]
async fn a_session_ends_when_idle_or_at_its_maximum_lifetime() {
    let (server, clock) = Server::start(Limits::default()).await;
    let (idle, busy) = (server.log_in().await, server.log_in().await);
    for minutes in (14..500).step_by(14) {
        clock.advance(14 * MINUTE);
        let expected = if minutes < 480 { 200 } else { 401 };
        assert_eq!(
            server.status("GET /articles/1", &busy).await,
            expected,
            "at {minutes} minutes"
        );
        if minutes == 28 {
            assert_eq!(server.status("GET /articles/1", &idle).await, 401);
        }
    }
}

#[tokio::test]
async fn a_full_session_table_answers_503_until_one_expires() {
    let (server, clock) = Server::start(Limits {
        sessions: 1,
        ..Limits::default()
    })
    .await;
    server.log_in().await;
    assert_eq!(server.status("POST /sessions/bob", "").await, 503);
    assert_eq!(
        server
            .metric(r#"tierhash_refusals_total{table="sessions"}"#)
            .await,
        1
    );
    clock.advance(15 * MINUTE);
    server.log_in().await;
}

#[tokio::test]
async fn a_client_over_its_rate_gets_429_until_its_minute_ends() {
    let (server, clock) = Server::start(Limits {
        requests_a_minute: 2,
        ..Limits::default()
    })
    .await;
    let (served, told_to_wait) = ((200, None), |seconds| (429, Some(seconds)));
    for expected in [
        served,
        served,
        told_to_wait("30"),
        told_to_wait("15"),
        served,
    ] {
        let reply = server.reply("POST /sessions/ada", NO_TOKEN).await;
        assert_eq!((reply.status, reply.header("Retry-After")), expected);
        clock.advance(MINUTE / 4);
    }
}

#[tokio::test]
async fn an_idle_server_purges_what_has_expired() {
    let (server, clock) = Server::start(Limits::default()).await;
    server.log_in().await;
    assert_eq!(server.metric(SESSIONS).await, 1);
    clock.advance(15 * MINUTE);
    server.until(SESSIONS, 0).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn simultaneous_requests_that_meet_an_expired_count_get_exactly_the_limit() {
    let (server, clock) = Server::start(Limits {
        requests_a_minute: 10,
        ..Limits::default()
    })
    .await;
    for _ in 0..10 {
        let replies = server.stampede(40, "POST /sessions/ada", "").await;
        let count = |status| replies.iter().filter(|reply| reply.0 == status).count();
        assert_eq!((count(200), count(429)), (10, 30));
        clock.advance(MINUTE);
    }
}

#[tokio::test]
async fn the_scheme_is_accepted_in_any_case_and_before_any_number_of_spaces() {
    let (server, _) = Server::start(Limits::default()).await;
    for start in [
        "authorization: bearer ",
        "AUTHORIZATION: BEARER ",
        "Authorization:bEaReR   ",
    ] {
        let header = format!("{start}{} ", server.log_in().await);
        for (request, status) in [("GET /articles/7", 200), ("DELETE /session", 204)] {
            assert_eq!(
                server.reply(request, &header).await.status,
                status,
                "{header}"
            );
        }
    }
}

#[tokio::test]
async fn every_401_says_how_to_authenticate() {
    let (server, clock) = Server::start(Limits::default()).await;
    let expired = server.log_in().await;
    clock.advance(15 * MINUTE);
    let live = server.log_in().await;
    let invalid = r#", error="invalid_token""#;
    for (header, error) in [
        (NO_TOKEN.to_owned(), ""),
        (format!("Authorization: Basic {live}"), ""),
        (format!("Authorization: Bearer{live}"), ""),
        (bearer("not a token"), invalid),
        (bearer("abc"), invalid),
        (bearer(&expired), invalid),
    ] {
        let challenge = format!(r#"Bearer realm="articles"{error}"#);
        for request in ["GET /articles/7", "DELETE /session"] {
            let reply = server.reply(request, &header).await;
            let answer = (reply.status, reply.header("WWW-Authenticate"));
            assert_eq!(answer, (401, Some(&*challenge)), "{request} with {header}");
        }
    }
}

#[tokio::test]
async fn each_metric_is_one_group_of_help_type_and_samples() {
    let (server, _) = Server::start(Limits::default()).await;
    let reply = server.reply("GET /metrics", NO_TOKEN).await;
    let content_type = reply.header("Content-Type");
    assert_eq!(
        content_type,
        Some("text/plain; version=0.0.4; charset=utf-8")
    );
    assert!(reply.body.ends_with('\n'));

    let mut names = HashSet::new();
    for group in reply.body.strip_prefix("# HELP ").unwrap().split("# HELP ") {
        let [help, kind, samples @ ..] = &Vec::from_iter(group.lines())[..] else {
            panic!("no type in {group}");
        };
        let (name, help) = help.split_once(' ').unwrap();
        assert!(
            names.insert(name) && !help.is_empty() && !samples.is_empty(),
            "{group}"
        );
        let is_counter = name.ends_with("_total");
        let expected = if is_counter { "counter" } else { "gauge" };
        assert_eq!(*kind, format!("# TYPE {name} {expected}"));
        for sample in samples {
            let (series, value) = sample.split_once(' ').unwrap();
            assert_eq!(series.split('{').next(), Some(name));
            value.parse::<u64>().unwrap();
        }
    }
}
