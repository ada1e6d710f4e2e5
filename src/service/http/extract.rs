//! Reading requests, so that every fault in one is a problem with its place; and answering with a
//! problem.

use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, RawPathParams, Request};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use utoipa::IntoParams;

use crate::formats::json::{self, no_zero};
use crate::formats::limits;
use crate::problem::{Code, Problem, Result, excerpt};
use crate::service::Shared;
use crate::service::store::Paging;
use crate::service::store::keys::Caller;
use crate::service::store::releases::Target;

pub const PROBLEM: &str = "application/problem+json";

/// A longer body is parsed off the threads that serve everyone else.
const SMALL_JSON_BYTES: usize = 1 << 20;

impl Problem {
    /// What went wrong inside may name paths or hosts, so it goes only to the log.
    pub fn for_users(self) -> Self {
        if self.status >= 500 {
            tracing::error!(problem = %self);
        }
        match self.code {
            Code::Internal | Code::Unavailable => Self::new(
                self.code,
                "the service's log has the cause, under this request's X-Request-Id",
            ),
            _ => self,
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let shown = self.for_users();
        let status =
            StatusCode::from_u16(shown.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let extra = match shown.code {
            Code::Unauthorized => Some([(header::WWW_AUTHENTICATE, "Bearer")]),
            Code::RateLimited | Code::Unavailable => Some([(header::RETRY_AFTER, "1")]),
            _ => None,
        };
        (
            status,
            extra,
            [(header::CONTENT_TYPE, PROBLEM)],
            axum::Json(shown),
        )
            .into_response()
    }
}

/// Why a body stopped coming.
pub fn broken_body(error: &(dyn std::error::Error + 'static)) -> Problem {
    if std::iter::successors(Some(error), |error| error.source())
        .any(|error| error.is::<tower_http::timeout::TimeoutError>())
    {
        Problem::new(Code::Timeout, "the body paused for too long")
    } else {
        Problem::new(
            Code::MalformedRequest,
            format!("the body cannot be read: {error}"),
        )
    }
}

pub fn parts_of(body: Body) -> impl Stream<Item = Result<Bytes>> {
    body.into_data_stream().map_err(|error| broken_body(&error))
}

/// Refuses at once a body that announces more than `limit`.
pub fn check_length(headers: &axum::http::HeaderMap, limit: u64) -> Result<()> {
    let announced = headers
        .get(header::CONTENT_LENGTH)
        .and_then(|length| length.to_str().ok()?.parse::<u64>().ok());
    if announced.is_some_and(|length| length > limit) {
        Err(limits::passed("bytes in one request", limit))
    } else {
        Ok(())
    }
}

pub async fn whole_body(parts: impl Stream<Item = Result<Bytes>>, limit: u64) -> Result<Vec<u8>> {
    let mut parts = std::pin::pin!(parts);
    let mut bytes = Vec::new();
    while let Some(part) = parts.next().await.transpose()? {
        bytes.extend_from_slice(&part);
        if bytes.len() as u64 > limit {
            return Err(limits::passed("bytes in one request", limit));
        }
    }
    Ok(bytes)
}

/// A JSON body, under any content type.
pub struct Json<T>(pub T);

impl<T: DeserializeOwned + Send + 'static> FromRequest<Shared> for Json<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, app: &Shared) -> Result<Self> {
        check_length(request.headers(), app.settings.max_request())?;
        let body = whole_body(parts_of(request.into_body()), app.settings.max_request()).await?;
        if body.len() > SMALL_JSON_BYTES {
            return app.heavy(move || json::parse(&body)).await.map(Self);
        }
        json::parse(&body).map(Self)
    }
}

pub fn parse_query<T: DeserializeOwned>(query: &str) -> Result<T> {
    if query.contains("%00") {
        return Err(no_zero());
    }
    let pairs = serde_urlencoded::Deserializer::new(form_urlencoded::parse(query.as_bytes()));
    serde_path_to_error::deserialize(pairs).map_err(|error| {
        let problem = Problem::new(
            Code::InvalidRequest,
            format!("in the query string: {}", error.inner()),
        );
        if error.path().iter().len() == 0 {
            problem
        } else {
            problem.at(error.path().to_string())
        }
    })
}

/// Parts a query string into the values of a parameter that may be repeated, and the rest.
pub fn take_repeated(query: &str, name: &str) -> Result<(Vec<String>, String)> {
    if query.contains("%00") {
        return Err(no_zero());
    }
    let mut values = Vec::new();
    let mut rest = form_urlencoded::Serializer::new(String::new());
    for (given, value) in form_urlencoded::parse(query.as_bytes()) {
        if given == name {
            values.push(value.into_owned());
        } else {
            rest.append_pair(&given, &value);
        }
    }
    Ok((values, rest.finish()))
}

pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        parse_query(parts.uri.query().unwrap_or_default()).map(Self)
    }
}

/// The path's variables, in their order.
pub struct Path<const COUNT: usize>(pub [String; COUNT]);

async fn variables(parts: &mut Parts) -> Result<Vec<(String, String)>> {
    let found = RawPathParams::from_request_parts(parts, &())
        .await
        .map_err(|error| Problem::new(Code::MalformedRequest, error.body_text()))?;
    found
        .iter()
        .map(|(name, value)| {
            if value.contains('\0') {
                Err(no_zero())
            } else {
                Ok((name.into(), value.into()))
            }
        })
        .collect()
}

impl<const COUNT: usize, S: Sync> FromRequestParts<S> for Path<COUNT> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let values: Vec<String> = variables(parts)
            .await?
            .into_iter()
            .map(|(_, value)| value)
            .collect();
        values
            .try_into()
            .map(Self)
            .map_err(|_| Problem::internal("a route has another number of variables"))
    }
}

/// The evaluation that the path names: by its `id`, or by the `name` of a release.
impl FromRequestParts<Shared> for Target {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        match variables(parts).await?.first() {
            Some((variable, name)) if variable == "name" => {
                app.store.release_target(name, None).await
            }
            Some((_, id)) => app.store.evaluation_target(id).await,
            None => Err(Problem::internal("a route names no evaluation")),
        }
    }
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        parts
            .extensions
            .get::<Self>()
            .cloned()
            .ok_or_else(|| Problem::internal("a route has no rule of access"))
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct PageQuery {
    /// The `next_cursor` of the page before.
    pub cursor: Option<String>,
    /// From 1 to 10,000; 100 by default.
    pub limit: Option<i64>,
}

pub fn paging(cursor: &Option<String>, limit: Option<i64>) -> Result<Paging> {
    let read = |cursor: &String| {
        let unknown = || {
            Problem::request(
                "cursor",
                format!(
                    "\"{}\" is not a cursor that this service gave",
                    excerpt(cursor)
                ),
            )
        };
        cursor
            .parse()
            .ok()
            .filter(|cursor| (0..1 << 50).contains(cursor))
            .ok_or_else(unknown)
    };

    let limit = Some(limit.unwrap_or(100))
        .filter(|limit| (1..=10_000).contains(limit))
        .ok_or_else(|| Problem::request("limit", "this lies between 1 and 10,000"))?;
    Ok(Paging {
        cursor: cursor.as_ref().map(read).transpose()?,
        limit,
    })
}

impl<S: Sync> FromRequestParts<S> for Paging {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let Query(PageQuery { cursor, limit }) = Query::from_request_parts(parts, state).await?;
        paging(&cursor, limit)
    }
}
