//! Jobs, live. The script fetches a page again while it has a part marked `data-live`.

use axum::Extension;
use maud::{Markup, html};
use serde_json::Value;

use crate::genetics::inputs::request::name_of;
use crate::service::console::parts::form::Values;
use crate::service::console::parts::links::{link, risky};
use crate::service::console::parts::numbers::{bytes, capitalised, count, time, words};
use crate::service::console::parts::page::{Page, Shown, go_to};
use crate::service::console::parts::plot::Plot;
use crate::service::console::parts::tables::{cell, facts, rows, state, table};
use crate::service::console::parts::{lists, notices};
use crate::service::console::visitor::{Subject, Visiting};
use crate::service::store;
use crate::service::store::jobs::{Job, JobState};
use crate::service::store::resources::Collection;

fn is_open(job: &Job) -> bool {
    !job.state.has_ended()
}

fn title(job: &Job) -> String {
    let kind = capitalised(&words(job.collection.singular()));
    match &job.name {
        Some(name) => format!("{kind}: {name}"),
        None => kind,
    }
}

pub async fn list(Extension(visitor): Visiting, values: Values) -> Shown {
    let page: store::Page<Job> = visitor
        .get(&format!("/jobs?limit=50&{}", values.cursor()))
        .await?;
    let row = |job: &Job| {
        let step = job
            .progress
            .as_ref()
            .filter(|_| is_open(job))
            .map_or("", |status| &status.step);
        vec![
            cell(link(format!("/jobs/{}", job.id), &title(job))),
            cell(html! { (state(&name_of(job.state))) " " (step) }),
            cell(time(job.created_at)),
        ]
    };

    let jobs = table(
        &["Job", "State", "Submitted"],
        rows(&page.items, row),
        "No job has been submitted yet.",
    );

    let body = html! {
        #live data-live[page.items.iter().any(is_open)] { (jobs) }
        (lists::next_page(&page.next_cursor, &values))
    };
    Page::shown("Jobs", body)
}

fn status(job: &Job) -> Markup {
    let is_running = job.state == JobState::Running;
    let progress = job.progress.as_ref().filter(|_| is_running);
    html! {
        p.lead role="status" {
            (state(&name_of(job.state)))
            @if let Some(progress) = progress {
                " " (progress.step)
                @if let Some(iteration) = progress.iteration { ", iteration " (count(iteration)) }
            }
            @if job.state == JobState::Queued { " It starts when a worker has room for it." }
        }
        @if is_running {
            @let fraction = progress.and_then(|progress| progress.fraction);
            progress max="1" value=[fraction] aria-label="This step" {}
        }
        @if let Some(error) = job.last_error.as_ref().filter(|_| is_open(job)) {
            p.notice {
                "An attempt was broken off: " (error.detail) "."
                @if let Some(retry) = job.retry_at { " It is tried again at " (time(retry)) "." }
            }
        }
        @if let Some(error) = job.error.as_ref().filter(|_| job.state == JobState::Failed) {
            (notices::problem(error))
        }
    }
}

fn next_step(path: &str, job: &Job) -> Markup {
    let collection = name_of(job.collection);
    let has_model = matches!(
        job.collection,
        Collection::Evaluations | Collection::VarianceEstimates | Collection::DryRuns
    );
    html! {
        @if is_open(job) {
            (risky(&format!("{path}/cancel"), "Cancel", "Cancel this job?"))
        } @else if job.state == JobState::Succeeded {
            a.button #result href={ "/" (collection) "/" (job.result) } { "Open the result" }
        } @else if has_model {
            a.button href={ "/model?" (collection) "=" (job.result) } { "Change the model" }
        }
    }
}

pub async fn show(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let job: Job = visitor.get(&path).await?;
    let progress = job.progress.clone().unwrap_or_default();
    let residuals = progress
        .residuals
        .iter()
        .map(|&[iteration, residual]| (iteration, residual));
    let figures = [
        ("Submitted", time(job.created_at)),
        ("Ended", time(job.finished_at)),
        ("Memory reserved", bytes(job.memory_bytes as u64)),
    ];

    let body = html! {
        #live data-live[is_open(&job)] {
            (status(&job))
            .actions { (next_step(&path, &job)) }
            (facts(&figures))
            .plots { (lists::steps(&progress.steps)) (Plot::convergence(residuals)) }
        }
    };
    Page::shown(title(&job), body)
}

pub async fn cancel(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    visitor
        .send("POST", &format!("{path}/cancel"), &Value::Null)
        .await?;
    go_to(&path)
}
