//! The service's state and routes.

use std::hash::RandomState;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{ConnectInfo, Path, Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post};
use tierhash::{BuildError, Cache, ManualClock, Table, Ttl};
use tokio::net::TcpListener;

use super::bearer::{Unauthorized, token};
use super::metrics;
use super::source::Source;

const MINUTE: Duration = Duration::from_secs(60);
/// Long enough to spare the source a run of requests, and short enough that a new article soon shows.
const ABSENCE_LIFETIME: Duration = Duration::from_secs(10);
/// The session table bounds only the number of names, so this bounds its memory.
const MAX_NAME_BYTES: usize = 64;

pub struct Limits {
    pub sessions: usize,
    pub requests_a_minute: u32,
    pub source_connections: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            sessions: 100_000,
            requests_a_minute: 6_000,
            source_connections: 256,
        }
    }
}

pub struct App {
    limits: Limits,
    /// Users by token. A `Table`, because a new login must not end somebody else's session.
    sessions: Table<u128, String>,
    /// Each client's requests in its current minute.
    requests: Table<IpAddr, u32>,
    /// `None` for an article that does not exist. Clients choose the keys, hence SipHash.
    articles: Arc<Cache<u64, Option<Arc<str>>, RandomState>>,
    source: Source,
}

impl App {
    /// Without a `clock`, it runs on the system's.
    pub fn new(limits: Limits, clock: Option<ManualClock>) -> Result<Self, BuildError> {
        let mut sessions = Table::builder(limits.sessions)
            .time_to_idle(15 * MINUTE)
            .max_lifetime(480 * MINUTE);
        let mut requests = Table::builder(100_000).default_ttl(MINUTE);
        let mut articles = Cache::builder(10_000)
            .ttl_from(|_, article: &Option<_>| {
                Ttl::After(match article {
                    Some(_) => 5 * MINUTE,
                    None => ABSENCE_LIFETIME,
                })
            })
            // A popular article is read again before it expires, so nobody waits for it.
            .refresh_after(4 * MINUTE)
            .hasher(RandomState::new());
        if let Some(clock) = clock {
            sessions = sessions.clock(clock.clone());
            requests = requests.clock(clock.clone());
            articles = articles.clock(clock);
        }
        Ok(Self {
            source: Source::new(limits.source_connections),
            limits,
            sessions: sessions.record_stats().build()?,
            requests: requests.record_stats().build()?,
            articles: Arc::new(articles.record_stats().build()?),
        })
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) -> std::io::Result<()> {
        let routes = Router::new()
            .route("/sessions/{user}", post(log_in))
            .route("/session", delete(log_out))
            .route("/articles/{id}", get(article))
            .route_layer(middleware::from_fn_with_state(
                Arc::clone(&self),
                limit_rate,
            ))
            .route("/metrics", get(report))
            .with_state(Arc::clone(&self));
        let service = routes.into_make_service_with_connect_info::<SocketAddr>();
        tokio::select! {
            served = axum::serve(listener, service) => served,
            () = self.purge_every_second() => unreachable!(),
        }
    }

    /// Writes shed expired entries as they go. This is for when the traffic stops.
    async fn purge_every_second(&self) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            self.sessions.purge_expired();
            self.requests.purge_expired();
            self.articles.purge_expired();
        }
    }
}

type Shared = State<Arc<App>>;

async fn limit_rate(
    State(app): Shared,
    ConnectInfo(client): ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    // The count changes through `upsert`, so each request is counted in exactly one minute. An
    // atomic inside the value would lose the increments that race with the entry's expiry.
    // `upsert` keeps the deadline, so the count ends a minute after the first request.
    let count_one = |count: Option<&u32>| count.map_or(1, |count| count.saturating_add(1));
    // The `Ref` ends with this statement, before the `.await`.
    let (count, left) = match app.requests.upsert(client.ip(), count_one) {
        Ok(count) => (*count, count.ttl().unwrap_or_default()),
        Err(_) => return StatusCode::SERVICE_UNAVAILABLE.into_response(),
    };
    if count > app.limits.requests_a_minute {
        let seconds = left.as_millis().div_ceil(1000).to_string();
        let retry = [(header::RETRY_AFTER, seconds)];
        return (StatusCode::TOO_MANY_REQUESTS, retry).into_response();
    }
    next.run(request).await
}

/// A real service would check a password first.
async fn log_in(
    State(app): Shared,
    Path(user): Path<String>,
) -> Result<String, (StatusCode, String)> {
    if user.len() > MAX_NAME_BYTES {
        let reason = format!("a user name may have at most {MAX_NAME_BYTES} bytes\n");
        return Err((StatusCode::URI_TOO_LONG, reason));
    }
    let token = rand::random();
    app.sessions.insert(token, user).map_err(|_| {
        (
            StatusCode::SERVICE_UNAVAILABLE,
            "too many sessions\n".to_owned(),
        )
    })?;
    Ok(format!("{token:032x}"))
}

async fn log_out(State(app): Shared, headers: HeaderMap) -> Result<StatusCode, Unauthorized> {
    app.sessions
        .remove(&token(&headers)?)
        .ok_or(Unauthorized::InvalidToken)?;
    Ok(StatusCode::NO_CONTENT)
}

async fn article(
    State(app): Shared,
    Path(id): Path<u64>,
    headers: HeaderMap,
) -> axum::response::Result<String> {
    // A get restarts the session's idle timeout.
    let user = app
        .sessions
        .get_cloned(&token(&headers)?)
        .ok_or(Unauthorized::InvalidToken)?;
    // However many requests miss together, the source is read once, and all share the outcome.
    // The read is a task of its own, so it is stored even if every client hangs up.
    let reader = Arc::clone(&app);
    let read = async move { reader.source.read(id).await };
    let article = app
        .articles
        .fetch_spawned(&id, read, |task| drop(tokio::spawn(task)))
        .await
        .map_err(|_| StatusCode::SERVICE_UNAVAILABLE)?
        .ok_or(StatusCode::NOT_FOUND)?;
    Ok(format!("{article}, for {user}\n"))
}

async fn report(State(app): Shared) -> impl IntoResponse {
    let tables = [
        ("sessions", app.sessions.stats()),
        ("requests", app.requests.stats()),
        ("articles", app.articles.stats()),
    ];
    let text = metrics::render(&tables, app.source.reads());
    ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text)
}
