//! Which page is at which address.

use axum::Router;
use axum::http::header;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::{get, post};

use super::pages::{
    actions, animals, builder, comparison, datasets, evaluation, follow_ups, home, imputation,
    jobs, keys, matings, percentiles, predict, publishing, ranking, releases, results, routines,
    runs, update,
};
use super::session::{self, Console};
use crate::service::Shared;

pub fn with_console(app: &Shared, api: Router) -> Router {
    let console = Console {
        app: app.clone(),
        api: api.clone(),
    };
    let mut pages = Router::new()
        .route("/", get(home::show))
        .route("/datasets", get(datasets::list).post(datasets::upload))
        .route("/datasets/{id}", get(datasets::show))
        .route(
            "/datasets/{id}/update",
            get(update::show).post(update::submit),
        )
        .route("/routines", get(routines::list))
        .route("/routines/{id}", get(routines::show).post(routines::save))
        .route("/routines/{id}/runs", post(routines::start_run))
        .route("/routine-runs/{id}", get(runs::show))
        .route("/routine-runs/{id}/{decision}", post(runs::decide))
        .route("/impute", get(imputation::start).post(imputation::submit))
        .route("/imputations/{id}", get(imputation::show))
        .route("/renumf90", post(builder::renumf90))
        .route("/model", get(builder::start).post(builder::submit))
        .route("/jobs", get(jobs::list))
        .route("/jobs/{id}", get(jobs::show))
        .route("/jobs/{id}/cancel", post(jobs::cancel))
        .route("/evaluations", get(results::list))
        .route("/evaluations/{id}/comparison", get(comparison::show))
        .route(
            "/evaluations/{id}/start/{action}",
            get(actions::show).post(actions::submit),
        )
        .route("/dry-runs/{id}", get(evaluation::dry_run))
        .route("/reliabilities/{id}", get(follow_ups::reliabilities))
        .route("/deregressions/{id}", get(follow_ups::deregression))
        .route("/variance-estimates/{id}", get(follow_ups::variances))
        .route("/validations/{id}", get(follow_ups::validation))
        .route("/delete/{collection}/{id}", post(results::delete))
        .route("/releases", get(releases::list))
        .route("/releases/{id}/rollback", post(releases::roll_back))
        .route("/evaluations/{id}", get(evaluation::show))
        .route("/releases/{id}", get(releases::show))
        .route("/keys", get(keys::list).post(keys::create))
        .route("/keys/{id}/revoke", post(keys::revoke))
        .route("/download/{*path}", get(results::download));

    for form in ["publish", "routine"] {
        let handlers = get(publishing::show).post(publishing::submit);
        pages = pages.route(&format!("/evaluations/{{id}}/start/{form}"), handlers);
    }
    for scope in ["/evaluations/{id}", "/releases/{id}"] {
        pages = pages
            .route(&format!("{scope}/ranking"), get(ranking::show))
            .route(&format!("{scope}/percentiles"), get(percentiles::show))
            .route(
                &format!("{scope}/matings"),
                get(matings::show).post(matings::show),
            )
            .route(&format!("{scope}/search"), get(animals::search))
            .route(&format!("{scope}/animal"), get(animals::show))
            .route(
                &format!("{scope}/predict"),
                get(predict::show).post(predict::submit),
            );
    }

    let asset = |kind: &'static str, text: &'static str| {
        get(async move || ([(header::CONTENT_TYPE, kind)], text))
    };
    let console = pages
        .route_layer(from_fn_with_state(console.clone(), session::signed_in))
        .route(
            "/sign-in",
            get(session::sign_in_form).post(session::sign_in),
        )
        .route("/sign-in/{link}", get(session::follow_link))
        .route("/sign-out", post(session::sign_out))
        .route(
            "/console.css",
            asset(
                "text/css; charset=utf-8",
                include_str!("assets/console.css"),
            ),
        )
        .route(
            "/console.js",
            asset(
                "text/javascript; charset=utf-8",
                include_str!("assets/console.js"),
            ),
        )
        .route(
            "/icon.svg",
            asset("image/svg+xml", include_str!("assets/icon.svg")),
        )
        .route_layer(from_fn(session::guard))
        .with_state(console);
    api.merge(console)
}
