//! The signed-in key's way to the API.

use axum::body::Body;
use axum::extract::{FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{Uri, header};
use axum::response::Response;
use axum::{Extension, Router};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use tower::ServiceExt;

use super::layout::Shown;
use crate::problem::{Problem, Result};
use crate::service::store::keys::{Caller, Role};

#[derive(Clone)]
pub struct Visitor {
    pub caller: Caller,
    pub api: Router,
    /// How the browser reaches the service, for curl commands.
    pub origin: String,
}

pub type Visiting = Extension<Visitor>;

/// Users' text as one part of an address.
pub fn encode(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(text, RESERVED).to_string()
}

pub async fn json_of(response: Response) -> Result<Value> {
    let bytes = axum::body::to_bytes(response.into_body(), usize::MAX).await.map_err(Problem::internal)?;
    if bytes.is_empty() { Ok(Value::Null) } else { serde_json::from_slice(&bytes).map_err(Problem::internal) }
}

impl Visitor {
    pub fn is(&self, role: Role) -> bool {
        self.caller.role >= role
    }

    /// `path` is what follows /v1. A refusal is an error.
    pub async fn call(&self, method: &str, path: &str, content_type: &str, body: Body) -> Result<Response> {
        let request = Request::builder()
            .method(method)
            .uri(format!("/v1{path}"))
            .header(header::CONTENT_TYPE, content_type)
            .extension(self.caller.clone())
            .body(body)
            .map_err(Problem::internal)?;
        let Ok(response) = self.api.clone().oneshot(request).await;
        if response.status().is_success() {
            return Ok(response);
        }
        let no_route = |_| Problem::new(crate::problem::Code::NotFound, "there is no such page");
        Err(serde_json::from_value(json_of(response).await?).unwrap_or_else(no_route))
    }

    pub async fn send(&self, method: &str, path: &str, body: &Value) -> Result<Value> {
        json_of(self.call(method, path, "application/json", body.to_string().into()).await?).await
    }

    pub async fn get(&self, path: &str) -> Result<Value> {
        self.send("GET", path, &Value::Null).await
    }

    /// Passes the browser's upload on as it streams in.
    pub async fn pass_on(&self, path: &str, request: Request) -> Result<Value> {
        let kind = request.headers().get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
        let kind = kind.unwrap_or_default().to_string();
        json_of(self.call("POST", path, &kind, request.into_body()).await?).await
    }

    pub fn curl(&self, method: &str, path: &str, body: &Value) -> String {
        let quoted = |text: String| format!("'{}'", text.replace('\'', "'\\''"));
        let (url, body) = (quoted(format!("{}/v1{path}", self.origin)), quoted(body.to_string()));
        format!("curl -X {method} -H \"Authorization: Bearer $KEY\" {url} \\\n  --json {body}")
    }
}

/// The first two parts of the page's path, such as /releases/spring. The API has the same under /v1.
pub struct Subject(pub String);

impl<S: Sync> FromRequestParts<S> for Subject {
    type Rejection = std::convert::Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Self::Rejection> {
        Ok(Self(parts.uri.path().split('/').take(3).collect::<Vec<_>>().join("/")))
    }
}

/// A table of the API, in the form that is safe to open in a spreadsheet.
pub async fn download(Extension(visitor): Visiting, uri: Uri) -> Shown {
    let path = uri.path().trim_start_matches("/download");
    Ok(visitor.call("GET", &format!("{path}?format=spreadsheet"), "", Body::empty()).await?)
}
