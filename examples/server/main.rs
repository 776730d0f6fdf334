//! A web service with sessions, a rate limit and a read-through cache, on the loopback interface.
//!
//! ```text
//! cargo run --release --example server [-- PORT]
//! token=$(curl -s -X POST localhost:3000/sessions/ada)
//! curl -H "Authorization: Bearer $token" localhost:3000/articles/7
//! curl localhost:3000/metrics
//! ```

mod app;
mod bearer;
mod metrics;
mod source;
#[cfg(all(test, not(miri)))]
mod tests;

use std::env;
use std::error::Error;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::ExitCode;
use std::sync::Arc;

use tokio::net::TcpListener;

use app::{App, Limits};

async fn run() -> Result<(), Box<dyn Error>> {
    let port = env::args_os().nth(1).unwrap_or_else(|| "3000".into());
    let port: u16 = port
        .to_string_lossy()
        .parse()
        .map_err(|_| format!("{port:?} is not a port number"))?;
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let listener = TcpListener::bind(address)
        .await
        .map_err(|error| format!("cannot listen on {address}: {error}"))?;
    println!("listening on http://{}", listener.local_addr()?);

    let app = Arc::new(App::new(Limits::default(), None)?);
    tokio::select! {
        served = app.serve(listener) => Ok(served?),
        interrupted = tokio::signal::ctrl_c() => Ok(interrupted?),
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    let Err(error) = run().await else {
        return ExitCode::SUCCESS;
    };
    eprintln!("error: {error}");
    ExitCode::FAILURE
}
