//! Who may call a route, and how often.

use std::num::NonZeroU32;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{Method, header};
use axum::middleware::Next;
use axum::response::Response;
use governor::{DefaultKeyedRateLimiter, Quota};

use crate::genetics::inputs::request::name_of;
use crate::problem::{Code, Problem, Result};
use crate::service::Shared;
use crate::service::store::keys::{Caller, Role};

#[derive(Clone)]
pub struct Gate {
    app: Shared,
    /// By key, and one for all requests with a wrong key.
    limiter: Option<Arc<DefaultKeyedRateLimiter<String>>>,
}

impl Gate {
    pub fn new(app: &Shared) -> Self {
        let quota = NonZeroU32::new(app.settings.requests_per_second).map(|rate| {
            Quota::per_second(rate)
                .allow_burst(rate.saturating_mul(NonZeroU32::MIN.saturating_add(4)))
        });
        Self {
            app: app.clone(),
            limiter: quota.map(|quota| Arc::new(DefaultKeyedRateLimiter::keyed(quota))),
        }
    }
}

/// The console's requests come with their caller already known; nothing from outside can.
pub async fn admit(
    State((gate, needed)): State<(Gate, Role)>,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    let given = request
        .headers()
        .get(header::AUTHORIZATION)
        .and_then(|value| value.to_str().ok()?.split_once(' '));
    let secret = given
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map(|(_, secret)| secret.trim().to_string());
    let caller = match (request.extensions().get::<Caller>().cloned(), secret) {
        (None, Some(secret)) => gate.app.store.authenticate(&secret).await?,
        (known, _) => known,
    };

    if gate.limiter.as_ref().is_some_and(|limiter| {
        limiter
            .check_key(
                &caller
                    .as_ref()
                    .map(|caller| caller.id.clone())
                    .unwrap_or_default(),
            )
            .is_err()
    }) {
        let detail = format!(
            "a key may make {} requests a second",
            gate.app.settings.requests_per_second
        );
        return Err(Problem::new(Code::RateLimited, detail));
    }

    let unknown = || {
        Problem::new(
            Code::Unauthorized,
            "send a key that has neither expired nor been revoked, as Authorization: Bearer KEY",
        )
    };
    let mut caller = caller.ok_or_else(unknown)?;
    tracing::Span::current().record("key", &caller.id);

    if caller.role < needed {
        let detail = format!("this needs a key with the role {}", name_of(needed));
        return Err(Problem::new(Code::Forbidden, detail));
    }

    if let Some(key) = request
        .headers()
        .get("idempotency-key")
        .filter(|_| request.method() == Method::POST)
    {
        let key = key
            .to_str()
            .ok()
            .filter(|key| (1..=255).contains(&key.len()));
        let key = key.ok_or_else(|| {
            Problem::new(
                Code::MalformedRequest,
                "an Idempotency-Key has 1 to 255 ASCII characters",
            )
        })?;
        caller.idempotency_key = Some(format!("{}/{key}", caller.id));
    }

    request.extensions_mut().insert(caller);
    Ok(next.run(request).await)
}
