//! What every request passes through: its id, log line and metrics, the limits on slow clients, and
//! CORS.

use std::time::Instant;

use axum::Router;
use axum::extract::{MatchedPath, Request};
use axum::http::{HeaderName, HeaderValue, Method, header};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use tower_http::catch_panic::CatchPanicLayer;
use tower_http::cors::{AllowHeaders, CorsLayer};
use tower_http::timeout::RequestBodyTimeoutLayer;
use tracing::Instrument;

use crate::problem::{Code, Problem, Result};
use crate::service::digests::random_text;
use crate::service::settings::Settings;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// The log has the route, never the path: a path may hold an animal's name or a sign-in link.
async fn observe(request: Request, next: Next) -> Response {
    let is_plain = |id: &&str| {
        id.len() <= 64
            && id
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    let given = request
        .headers()
        .get(REQUEST_ID)
        .and_then(|id| id.to_str().ok())
        .filter(is_plain);

    let id = given.map_or_else(|| random_text(8), String::from);
    let started = Instant::now();
    let route = request
        .extensions()
        .get::<MatchedPath>()
        .map_or("unknown", MatchedPath::as_str)
        .to_string();

    let methods = [
        Method::GET,
        Method::POST,
        Method::PUT,
        Method::PATCH,
        Method::DELETE,
    ];
    let method = methods
        .iter()
        .find(|method| *method == request.method())
        .map_or("other", Method::as_str)
        .to_string();

    let span = tracing::info_span!("request", request = id, key = tracing::field::Empty);
    let mut response = next.run(request).instrument(span.clone()).await;
    let status = response.status().as_u16();
    let elapsed = started.elapsed();

    // Reads are most of a portal's traffic, and would drown the rest.
    span.in_scope(|| {
        if status < 400 && (method == "GET" || route.ends_with("/predictions")) {
            tracing::debug!(method, route, status, ?elapsed)
        } else {
            tracing::info!(method, route, status, ?elapsed)
        }
    });

    let histogram = metrics::histogram!(
        "herdstep_http_request_seconds",
        "method" => method,
        "route" => route,
        "status" => status.to_string(),
    );
    histogram.record(elapsed);

    let headers = response.headers_mut();
    headers.extend(HeaderValue::from_str(&id).map(|id| (REQUEST_ID, id)));
    headers.insert(
        header::X_CONTENT_TYPE_OPTIONS,
        HeaderValue::from_static("nosniff"),
    );
    headers
        .entry(header::CACHE_CONTROL)
        .or_insert(HeaderValue::from_static("no-store"));
    response
}

pub fn wrap(router: Router, settings: &Settings) -> Result<Router> {
    let mut router = router
        .fallback(async || Problem::new(Code::NotFound, "there is no such route; /docs lists them"))
        .method_not_allowed_fallback(async || {
            Problem::new(
                Code::MethodNotAllowed,
                "the Allow header lists this route's methods",
            )
        })
        .layer(CatchPanicLayer::custom(|_| {
            Problem::internal("a handler panicked").into_response()
        }))
        .layer(RequestBodyTimeoutLayer::new(settings.client_timeout()));

    let origins = settings
        .cors_origins
        .split(',')
        .map(str::trim)
        .filter(|origin| !origin.is_empty());
    let origins = origins.map(|origin| {
        HeaderValue::from_str(origin)
            .ok()
            .filter(|_| origin.contains("://"))
    });

    let origins = origins.collect::<Option<Vec<_>>>().ok_or_else(|| {
        Problem::request(
            "cors_origins",
            "each origin is written like https://portal.example",
        )
    })?;
    if !origins.is_empty() {
        let cors = CorsLayer::new()
            .allow_origin(origins)
            .allow_headers(AllowHeaders::mirror_request())
            .expose_headers([
                header::LOCATION,
                header::ETAG,
                REQUEST_ID,
                super::WARNING_HEADER,
            ]);
        router = router.layer(cors.allow_methods([
            Method::GET,
            Method::POST,
            Method::PUT,
            Method::PATCH,
            Method::DELETE,
        ]));
    }

    Ok(router.layer(from_fn(observe)))
}
