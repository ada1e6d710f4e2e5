//! The web console. Its pages call the API inside the process as the signed-in key, so they have the API's rules of
//! access and no genetics of their own.

mod actions;
mod animals;
mod builder;
mod datasets;
mod evaluation;
mod form;
mod jobs;
mod keys;
mod layout;
mod model;
mod parts;
mod plot;
mod predict;
mod releases;
mod results;
mod session;
mod visitor;

use axum::Router;
use axum::http::header;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::{get, post};

use self::session::Console;
use super::Shared;

pub fn with_console(app: &Shared, api: Router) -> Router {
    let console = Console { app: app.clone(), api: api.clone() };
    let mut pages = Router::new()
        .route("/", get(layout::home))
        .route("/datasets", get(datasets::list).post(datasets::upload))
        .route("/datasets/{id}", get(datasets::show))
        .route("/renumf90", post(datasets::renumf90))
        .route("/model", get(builder::start).post(builder::submit))
        .route("/jobs", get(jobs::list))
        .route("/jobs/{id}", get(jobs::show))
        .route("/jobs/{id}/cancel", post(jobs::cancel))
        .route("/evaluations", get(results::list))
        .route("/evaluations/{id}/comparison", get(results::comparison))
        .route("/evaluations/{id}/start/{action}", get(actions::show).post(actions::submit))
        .route("/dry-runs/{id}", get(evaluation::dry_run))
        .route("/reliabilities/{id}", get(results::reliabilities))
        .route("/deregressions/{id}", get(results::deregression))
        .route("/variance-estimates/{id}", get(results::variances))
        .route("/validations/{id}", get(results::validation))
        .route("/delete/{collection}/{id}", post(results::delete))
        .route("/releases", get(releases::list))
        .route("/releases/{id}/rollback", post(releases::roll_back))
        .route("/evaluations/{id}", get(evaluation::show))
        .route("/releases/{id}", get(releases::show))
        .route("/keys", get(keys::list).post(keys::create))
        .route("/keys/{id}/revoke", post(keys::revoke))
        .route("/download/{*path}", get(visitor::download));
    for scope in ["/evaluations/{id}", "/releases/{id}"] {
        pages = pages
            .route(&format!("{scope}/ranking"), get(animals::ranking))
            .route(&format!("{scope}/search"), get(animals::search))
            .route(&format!("{scope}/animal"), get(animals::show))
            .route(&format!("{scope}/predict"), get(predict::show).post(predict::submit));
    }
    let asset = |kind: &'static str, text: &'static str| get(async move || ([(header::CONTENT_TYPE, kind)], text));
    let console = pages
        .route_layer(from_fn_with_state(console.clone(), session::signed_in))
        .route("/sign-in", get(session::sign_in_form).post(session::sign_in))
        .route("/sign-in/{link}", get(session::follow_link))
        .route("/sign-out", post(session::sign_out))
        .route("/console.css", asset("text/css; charset=utf-8", include_str!("console.css")))
        .route("/console.js", asset("text/javascript; charset=utf-8", include_str!("console.js")))
        .route("/icon.svg", asset("image/svg+xml", include_str!("icon.svg")))
        .route_layer(from_fn(session::guard))
        .with_state(console);
    api.merge(console)
}
