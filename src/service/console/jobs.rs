//! Jobs, live. The script fetches a page again while it has a part marked `data-live`.

use axum::Extension;
use maud::{Markup, html};
use serde_json::Value;

use super::form::Values;
use super::layout::{Page, Shown, go_to};
use super::parts::{self, bytes, cell, count, figure, float, link, list as each, rows, table, text, time, words};
use super::plot::Plot;
use super::visitor::{Subject, Visiting};

fn is_open(job: &Value) -> bool {
    matches!(text(&job["state"]), "queued" | "running")
}

fn title(job: &Value) -> String {
    let kind = parts::capitalised(&words(text(&job["result"]).rsplit_once('-').unwrap_or_default().0));
    job["name"].as_str().map_or(kind.clone(), |name| format!("{kind}: {name}"))
}

pub fn steps(steps: &Value) -> Markup {
    let row = |step: &Value| {
        vec![cell(parts::capitalised(text(&step["name"]))), figure(format!("{:.2}", float(&step["seconds"])))]
    };
    table(&["Step", "Seconds#"], rows(steps, row), "No step has ended yet.")
}

pub async fn list(Extension(visitor): Visiting, values: Values) -> Shown {
    let page = visitor.get(&format!("/jobs?limit=50&{}", values.query(|name| name == "cursor"))).await?;
    let row = |job: &Value| {
        let step = if is_open(job) { text(&job["progress"]["step"]) } else { "" };
        let name = link(format!("/jobs/{}", text(&job["id"])), &title(job));
        vec![cell(name), cell(html! { (parts::state(&job["state"])) " " (step) }), cell(time(&job["created_at"]))]
    };
    let body = html! {
        #live data-live[each(&page["items"]).iter().any(is_open)] {
            (table(&["Job", "State", "Submitted"], rows(&page["items"], row), "No job has been submitted yet."))
        }
        (parts::next_page(&page, &values))
    };
    Page::shown("Jobs", body)
}

pub async fn show(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let job = visitor.get(&path).await?;
    let (progress, collection, result) = (&job["progress"], text(&job["collection"]), text(&job["result"]));
    let convergence =
        Plot::convergence(each(&progress["residuals"]).iter().map(|pair| (float(&pair[0]), float(&pair[1]))));
    let body = html! {
        #live data-live[is_open(&job)] {
            p.lead role="status" {
                (parts::state(&job["state"]))
                @if job["state"] == "running" {
                    " " (text(&progress["step"]))
                    @if !progress["iteration"].is_null() { ", iteration " (count(&progress["iteration"])) }
                }
                @if job["state"] == "queued" { " It starts when a worker has room for it." }
            }
            @if job["state"] == "running" { progress max="1" value=[progress["fraction"].as_f64()] aria-label="This step" {} }
            @if is_open(&job) && !job["last_error"].is_null() {
                p.notice {
                    "An attempt was broken off: " (text(&job["last_error"]["detail"])) "."
                    @if !job["retry_at"].is_null() { " It is tried again at " (time(&job["retry_at"])) "." }
                }
            }
            @if job["state"] == "failed" { (parts::stored_problem(&job["error"])) }
            .actions {
                @if is_open(&job) { (parts::risky(&format!("{path}/cancel"), "Cancel", "Cancel this job?")) }
                @else if job["state"] == "succeeded" { a.button #result href={ "/" (collection) "/" (result) } { "Open the result" } }
                @else if matches!(collection, "evaluations" | "variance-estimates" | "dry-runs") {
                    a.button href={ "/model?" (collection) "=" (result) } { "Change the model" }
                }
            }
            (parts::facts(&[("Submitted", time(&job["created_at"])), ("Ended", time(&job["finished_at"])), ("Memory reserved", bytes(&job["memory_bytes"]))]))
            .plots { (steps(&progress["steps"])) (convergence) }
        }
    };
    Page::shown(title(&job), body)
}

pub async fn cancel(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    visitor.send("POST", &format!("{path}/cancel"), &Value::Null).await?;
    go_to(&path)
}
