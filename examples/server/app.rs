//! The service's state and routes.

use std::hash::RandomState;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use axum::extract::{ConnectInfo, Path, Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::{delete, get, post};
use tierhash::{BuildError, Cache, ManualClock, Table};
use tokio::net::TcpListener;

use super::metrics;

const MINUTE: Duration = Duration::from_secs(60);

pub struct Limits {
    pub sessions: usize,
    pub requests_a_minute: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            sessions: 100_000,
            requests_a_minute: 6_000,
        }
    }
}

pub struct App {
    limits: Limits,
    /// Users by token. A `Table`, because a new login must not end somebody else's session.
    sessions: Table<u128, String>,
    /// Each client's requests in its current minute.
    requests: Table<IpAddr, u32>,
    /// Clients choose these keys, so they are hashed with SipHash.
    articles: Cache<u64, Arc<str>, RandomState>,
    source_reads: AtomicU64,
}

impl App {
    /// Without a `clock`, it runs on the system's.
    pub fn new(limits: Limits, clock: Option<ManualClock>) -> Result<Self, BuildError> {
        let mut sessions = Table::builder(limits.sessions)
            .default_ttl(15 * MINUTE)
            .reset_ttl(15 * MINUTE)
            .max_lifetime(480 * MINUTE);
        let mut requests = Table::builder(100_000).default_ttl(MINUTE);
        let mut articles = Cache::builder(10_000)
            .default_ttl(5 * MINUTE)
            .hasher(RandomState::new());
        if let Some(clock) = clock {
            sessions = sessions.clock(clock.clone());
            requests = requests.clock(clock.clone());
            articles = articles.clock(clock);
        }
        Ok(Self {
            limits,
            sessions: sessions.record_stats().build()?,
            requests: requests.record_stats().build()?,
            articles: articles.record_stats().build()?,
            source_reads: AtomicU64::new(0),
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

    /// Stands for a database that has articles 0 to 999,999.
    async fn read_source(&self, id: u64) -> Result<Arc<str>, StatusCode> {
        self.source_reads.fetch_add(1, Relaxed);
        tokio::time::sleep(Duration::from_millis(100)).await;
        (id < 1_000_000)
            .then(|| format!("article {id}").into())
            .ok_or(StatusCode::NOT_FOUND)
    }
}

type Shared = State<Arc<App>>;

async fn limit_rate(
    State(app): Shared,
    ConnectInfo(client): ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> Result<Response, StatusCode> {
    // `upsert` keeps the deadline, so the count ends a minute after the first request. The `Ref`
    // that it returns ends with this statement, before the `.await`.
    let count = *app
        .requests
        .upsert(client.ip(), |count| {
            count.map_or(1, |count| count.saturating_add(1))
        })
        .map_err(|_| StatusCode::SERVICE_UNAVAILABLE)?;
    if count > app.limits.requests_a_minute {
        return Err(StatusCode::TOO_MANY_REQUESTS);
    }
    Ok(next.run(request).await)
}

/// A real service would check a password first.
async fn log_in(State(app): Shared, Path(user): Path<String>) -> Result<String, StatusCode> {
    let token = rand::random();
    app.sessions
        .insert(token, user)
        .map_err(|_| StatusCode::SERVICE_UNAVAILABLE)?;
    Ok(format!("{token:032x}"))
}

async fn log_out(State(app): Shared, headers: HeaderMap) -> Result<StatusCode, StatusCode> {
    app.sessions
        .remove(&token(&headers)?)
        .ok_or(StatusCode::UNAUTHORIZED)?;
    Ok(StatusCode::NO_CONTENT)
}

async fn article(
    State(app): Shared,
    Path(id): Path<u64>,
    headers: HeaderMap,
) -> Result<String, StatusCode> {
    // A get restarts the session's idle timeout.
    let user = app
        .sessions
        .get_cloned(&token(&headers)?)
        .ok_or(StatusCode::UNAUTHORIZED)?;
    // However many requests miss together, one reads the source and the rest wait for it.
    let article = app
        .articles
        .get_or_load_async(id, app.read_source(id))
        .await?;
    Ok(format!("{article}, for {user}\n"))
}

async fn report(State(app): Shared) -> String {
    let tables = [
        ("sessions", app.sessions.stats()),
        ("requests", app.requests.stats()),
        ("articles", app.articles.stats()),
    ];
    metrics::render(&tables, app.source_reads.load(Relaxed))
}

fn token(headers: &HeaderMap) -> Result<u128, StatusCode> {
    let text = headers
        .get(header::AUTHORIZATION)
        .and_then(|value| value.to_str().ok());
    text.and_then(|text| u128::from_str_radix(text.strip_prefix("Bearer ")?, 16).ok())
        .ok_or(StatusCode::UNAUTHORIZED)
}
