//! Signing in and out, and what guards every page.

use axum::Router;
use axum::extract::{Path, Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use maud::html;

use super::parts::form::Values;
use super::parts::links::encode;
use super::parts::page::{self, Page, Shown};
use super::visitor::Visitor;
use crate::problem::{Code, Problem};
use crate::service::Shared;
use crate::service::store::keys::Caller;

const COOKIE: &str = "herdstep_session";
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'";

#[derive(Clone)]
pub struct Console {
    pub app: Shared,
    pub api: Router,
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

fn cookie(headers: &HeaderMap) -> &str {
    let mut pairs = text(headers, "cookie").unwrap_or_default().split(';');
    pairs
        .find_map(|pair| pair.trim().strip_prefix(COOKIE)?.strip_prefix('='))
        .unwrap_or_default()
}

fn scheme(headers: &HeaderMap) -> &'static str {
    if text(headers, "x-forwarded-proto") == Some("https") {
        "https"
    } else {
        "http"
    }
}

/// Browsers send Sec-Fetch-Site only to secure and local addresses, and Origin with every post.
fn is_from_here(headers: &HeaderMap) -> bool {
    match (
        text(headers, "sec-fetch-site"),
        text(headers, "origin").and_then(|origin| origin.split_once("://")),
    ) {
        (Some(site), _) => site == "same-origin",
        (None, Some((_, host))) => Some(host) == text(headers, "host"),
        (None, None) => false,
    }
}

/// Refuses posts from other sites, frames pages that nobody has framed, and sets the content
/// security policy.
pub async fn guard(request: Request, next: Next) -> Response {
    let refusal = || {
        Problem::new(
            Code::Forbidden,
            "this form was not sent from the console's own pages",
        )
    };
    let response = if request.method().is_safe() || is_from_here(request.headers()) {
        next.run(request).await
    } else {
        page::Failure(refusal()).into_response()
    };

    let mut response = page::frame(response, None, "");
    let headers = response.headers_mut();
    headers.insert(
        header::CONTENT_SECURITY_POLICY,
        HeaderValue::from_static(POLICY),
    );
    headers.insert(
        header::REFERRER_POLICY,
        HeaderValue::from_static("same-origin"),
    );
    response
}

pub async fn signed_in(
    State(Console { app, api }): State<Console>,
    mut request: Request,
    next: Next,
) -> Shown {
    let path = request.uri().path().to_string();
    let Some(caller) = app.store.session(cookie(request.headers())).await? else {
        let wanted = request
            .uri()
            .path_and_query()
            .filter(|_| request.method().is_safe());
        let wanted = wanted.map_or("/", |wanted| wanted.as_str());
        return Ok(Redirect::to(&format!("/sign-in?next={}", encode(wanted))).into_response());
    };

    let origin = format!(
        "{}://{}",
        scheme(request.headers()),
        text(request.headers(), "host").unwrap_or_default()
    );
    request.extensions_mut().insert(Visitor {
        caller: caller.clone(),
        api,
        origin,
    });
    Ok(page::frame(next.run(request).await, Some(&caller), &path))
}

fn form(next: &str, error: Option<&str>) -> Response {
    let body = html! {
        form.card.narrow method="post" action="/sign-in" {
            input type="hidden" name="next" value=(next);
            .field {
                label for="key" { "Key" }
                input #key type="password" name="key" required autofocus
                    autocomplete="current-password" aria-describedby="about-key"
                    aria-invalid=[error.map(|_| "true")];
                @if let Some(error) = error { p.error role="alert" { (error) } }
                p.hint #about-key {
                    "Your administrator makes keys. The first is in admin.key in the data folder."
                }
            }
            button { "Sign in" }
        }
    };

    let status = if error.is_some() {
        StatusCode::UNAUTHORIZED
    } else {
        StatusCode::OK
    };
    (status, Page::new("Sign in", body)).into_response()
}

pub async fn sign_in_form(values: Values) -> Response {
    form(values.get("next"), None)
}

fn set_cookie(secret: &str, headers: &HeaderMap) -> [(header::HeaderName, String); 1] {
    let secure = if scheme(headers) == "https" {
        "; Secure"
    } else {
        ""
    };
    let age = if secret.is_empty() { "; Max-Age=0" } else { "" };
    [(
        header::SET_COOKIE,
        format!("{COOKIE}={secret}; Path=/; HttpOnly; SameSite=Lax{secure}{age}"),
    )]
}

async fn enter(app: &Shared, caller: &Caller, next: &str, headers: &HeaderMap) -> Shown {
    // Browsers read "//host" and "/\host" as another site.
    let is_here = next.starts_with('/')
        && !next.starts_with("//")
        && next
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    let secret = app.store.start_session(caller, false).await?;
    Ok((
        set_cookie(&secret, headers),
        Redirect::to(if is_here { next } else { "/" }),
    )
        .into_response())
}

pub async fn sign_in(
    State(Console { app, .. }): State<Console>,
    headers: HeaderMap,
    values: Values,
) -> Shown {
    match app.store.authenticate(values.get("key")).await? {
        Some(caller) => enter(&app, &caller, values.get("next"), &headers).await,
        None => Ok(form(
            values.get("next"),
            Some("This key is unknown, has expired, or was revoked."),
        )),
    }
}

pub async fn follow_link(
    State(Console { app, .. }): State<Console>,
    Path(link): Path<String>,
    headers: HeaderMap,
    values: Values,
) -> Shown {
    match app.store.end_session(&link, true).await? {
        Some(caller) => enter(&app, &caller, values.get("next"), &headers).await,
        None => Ok(form(
            values.get("next"),
            Some("That link has been used, or has expired. Sign in with a key."),
        )),
    }
}

pub async fn sign_out(State(Console { app, .. }): State<Console>, headers: HeaderMap) -> Shown {
    app.store.end_session(cookie(&headers), false).await?;
    Ok((set_cookie("", &headers), Redirect::to("/sign-in")).into_response())
}
