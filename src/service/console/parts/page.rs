//! The frame around every page.

use axum::Extension;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use maud::{DOCTYPE, Markup, html};

use super::notices;
use crate::genetics::inputs::request::name_of;
use crate::problem::{Code, Problem};
use crate::service::store::keys::{Caller, Role};

/// A handler's part of a page. It travels in the response until [`frame`] puts the rest around it.
#[derive(Clone)]
pub struct Page {
    title: String,
    body: Markup,
}

impl Page {
    pub fn new(title: impl Into<String>, body: Markup) -> Self {
        Self {
            title: title.into(),
            body,
        }
    }

    pub fn shown(title: impl Into<String>, body: Markup) -> Shown {
        Ok(Self::new(title, body).into_response())
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        Extension(self).into_response()
    }
}

pub struct Failure(pub Problem);

pub type Shown = Result<Response, Failure>;

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self(problem)
    }
}

pub fn status_of(problem: &Problem) -> StatusCode {
    StatusCode::from_u16(problem.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let problem = self.0.for_users();
        let advice = if problem.code == Code::Forbidden {
            "An administrator can give you another key. "
        } else {
            ""
        };
        let body = html! {
            (notices::problem(&problem))
            p { (advice) a href="/" { "Back to the first page" } }
        };
        (status_of(&problem), Page::new(&problem.title, body)).into_response()
    }
}

pub fn go_to(path: &str) -> Shown {
    Ok(Redirect::to(path).into_response())
}

const SECTIONS: [(&str, &str, Role); 7] = [
    ("/datasets", "Data", Role::Analyst),
    ("/model", "New run", Role::Analyst),
    ("/jobs", "Jobs", Role::Analyst),
    ("/evaluations", "Results", Role::Analyst),
    ("/routines", "Routines", Role::Analyst),
    ("/releases", "Releases", Role::Portal),
    ("/keys", "Keys", Role::Admin),
];

fn navigation(caller: &Caller, path: &str) -> Markup {
    let allowed = SECTIONS.iter().filter(|(.., role)| caller.role >= *role);
    html! {
        nav aria-label="Sections" {
            @for (link, name, _) in allowed {
                a href=(link) aria-current=[path.starts_with(link).then_some("page")] { (name) }
            }
        }
        form method="post" action="/sign-out" {
            span { (caller.name) " · " (name_of(caller.role)) }
            button.quiet { "Sign out" }
        }
    }
}

pub fn frame(mut response: Response, caller: Option<&Caller>, path: &str) -> Response {
    let Some(Page { title, body }) = response.extensions_mut().remove() else {
        return response;
    };
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Herdstep" }
                link rel="icon" href="/icon.svg";
                link rel="stylesheet" href="/console.css";
                script src="/console.js" type="module" {}
            }
            body {
                a.skip href="#content" { "Skip to the content" }
                header {
                    a.brand href="/" {
                        img src="/icon.svg" alt="" width="24" height="24";
                        "Herdstep"
                    }
                    @if let Some(caller) = caller { (navigation(caller, path)) }
                }
                main #content { h1 { (title) } (body) }
            }
        }
    };

    response.headers_mut().remove(header::CONTENT_LENGTH);
    response.headers_mut().insert(
        header::CONTENT_TYPE,
        header::HeaderValue::from_static("text/html; charset=utf-8"),
    );
    response.map(|_| page.into_string().into())
}
