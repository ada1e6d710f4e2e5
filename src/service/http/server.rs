//! Accepting connections. axum's own loop has no limit on how long a client may take over its
//! headers.

use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;

use super::layers;
use crate::problem::Result;
use crate::service::Shared;

/// Serves until the process is told to stop, and then lets the requests in hand finish.
pub async fn serve(app: Shared, listener: TcpListener, router: Router) -> Result<()> {
    let service = TowerToHyperService::new(layers::wrap(router, &app.settings)?);
    let connections = GracefulShutdown::new();
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(app.settings.client_timeout());
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = app.stopped() => break,
        };
        match accepted.and_then(|(stream, _)| stream.set_nodelay(true).map(|()| stream)) {
            Ok(stream) => {
                _ = tokio::spawn(
                    connections.watch(http.serve_connection(TokioIo::new(stream), service.clone())),
                )
            }
            Err(error) => {
                tracing::warn!(%error, "a connection was not accepted");
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
    }

    drop(listener);
    let _ = tokio::time::timeout(
        app.settings.drain().max(Duration::from_secs(1)),
        connections.shutdown(),
    )
    .await;
    Ok(())
}
