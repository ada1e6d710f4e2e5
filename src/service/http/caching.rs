//! ETags for what is read from releases, so that a portal or a browser can keep it until a new
//! version shows.

use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use sha2::{Digest, Sha256};

use crate::problem::{Problem, Result};

pub fn tag_of(content: &[u8]) -> HeaderValue {
    let tag = format!("\"{}\"", hex::encode(&Sha256::digest(content)[..16]));
    HeaderValue::from_str(&tag).expect("quotes and hexadecimal digits")
}

/// A proxy that compresses the answer marks its tag as weak.
fn has_tag(list: &HeaderValue, tag: &HeaderValue) -> bool {
    let listed = list.to_str().unwrap_or_default().split(',');
    listed
        .map(|one| one.trim().trim_start_matches("W/"))
        .any(|one| one == "*" || one == tag)
}

/// A streamed table brings its own tag; any other answer gets that of its bytes.
pub async fn with_tags(request: Request, next: Next) -> Result<Response> {
    let is_read = [Method::GET, Method::HEAD].contains(request.method());
    let known = request.headers().get(header::IF_NONE_MATCH).cloned();
    let response = next.run(request).await;
    if !is_read || response.status() != StatusCode::OK {
        return Ok(response);
    }

    let (mut parts, mut body) = response.into_parts();
    let tag = match parts.headers.get(header::ETAG) {
        Some(tag) => tag.clone(),
        None => {
            let bytes = axum::body::to_bytes(body, usize::MAX).await;
            let bytes = bytes.map_err(Problem::internal)?;
            let tag = tag_of(&bytes);
            body = bytes.into();
            tag
        }
    };
    if known.is_some_and(|known| has_tag(&known, &tag)) {
        parts.status = StatusCode::NOT_MODIFIED;
        parts.headers.remove(header::CONTENT_LENGTH);
        body = Body::empty();
    }

    let headers = &mut parts.headers;
    headers.insert(header::ETAG, tag);
    headers.insert(
        header::CACHE_CONTROL,
        HeaderValue::from_static("private, no-cache"),
    );
    headers.append(
        header::VARY,
        HeaderValue::from_static("accept, authorization"),
    );
    Ok(Response::from_parts(parts, body))
}
