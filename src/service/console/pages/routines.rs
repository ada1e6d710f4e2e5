//! Routines: their list, and the page that takes a month's files.

use axum::Extension;
use axum::extract::Request;
use axum::response::IntoResponse;
use maud::{Markup, html};
use serde_json::{Value, json};

use super::runs::outcome;
use crate::genetics::inputs::request::name_of;
use crate::problem::{Problem, Result};
use crate::service::console::parts::form::{self, Field, Input, Values};
use crate::service::console::parts::links::{self, deliberate, encode, link};
use crate::service::console::parts::lists;
use crate::service::console::parts::numbers::{count, count_if_known, time};
use crate::service::console::parts::page::{Page, Shown, go_to, status_of};
use crate::service::console::parts::presentation::base_in_words;
use crate::service::console::parts::tables::{cell, facts, figure, rows, table};
use crate::service::console::parts::uploads::{drop_zone, options_form};
use crate::service::console::visitor::{Subject, Visiting, Visitor};
use crate::service::http::is_multipart;
use crate::service::routines::{FIELDS, Routine};
use crate::service::store;
use crate::service::store::keys::Role;
use crate::service::store::listing::Listed;
use crate::service::store::runs::ListedRun;
use crate::service::store::submission::Accepted;

pub fn list_of(routines: &[Routine]) -> Markup {
    let row = |routine: &Routine| {
        vec![
            cell(link(
                format!("/routines/{}", encode(&routine.name)),
                &routine.name,
            )),
            cell(&routine.settings.release.name),
            figure(count(routine.held.len())),
        ]
    };
    let none = "None yet. Open an evaluation, and choose \"Make it a routine\".";
    table(
        &["Routine", "Release", "Runs that are held#"],
        rows(routines, row),
        none,
    )
}

pub async fn list(Extension(visitor): Visiting, values: Values) -> Shown {
    let page: store::Page<Routine> = visitor
        .get(&format!("/routines?{}", values.cursor()))
        .await?;
    let body = html! {
        p.lead { "A routine takes a month's files, evaluates, compares with what is published, and publishes." }
        (list_of(&page.items))
        (lists::next_page(&page.next_cursor, &values))
    };
    Page::shown("Routines", body)
}

fn named_files(action: &str) -> Markup {
    let titles = ["Pedigree rows", "Records", "Genotypes"];
    let input = |field: &str, title: String| {
        html! { .field {
            label for=(field) { (title) }
            input #(field) type="file" name=(field) multiple;
        } }
    };
    html! { details.card {
        summary { "Say what each file is, or remove rows" }
        form.upload #named method="post" action=(action) enctype="multipart/form-data" {
            .fields {
                @for ((_, rows, _), title) in FIELDS.into_iter().zip(titles) { (input(rows, title.into())) }
                @for ((_, _, removed), title) in FIELDS.into_iter().zip(titles) {
                    (input(removed, format!("{title} to remove")))
                }
            }
            p.hint { "A list to remove has an animal, or a record's key, on each line." }
            button { "Start the run" }
            progress max="1" hidden aria-label="Upload" {}
        }
    } }
}

fn runs_table(runs: &[ListedRun]) -> Markup {
    let row = |run: &ListedRun| {
        let listed = &run.listed;
        let address = match (&listed.job, run.standing.outcome) {
            (Some(job), None) => format!("/jobs/{job}"),
            _ => format!("/routine-runs/{}", listed.id),
        };
        vec![
            cell(link(address, &time(listed.created_at))),
            cell(outcome(listed, &run.standing)),
            figure(count_if_known(run.standing.version)),
            cell(listed.name.as_deref().unwrap_or_default()),
        ]
    };
    table(
        &["Submitted", "Outcome", "Version#", "Name"],
        rows(runs, row),
        "It has not run yet.",
    )
}

async fn current_data(visitor: &Visitor, routine: &Routine) -> Result<Markup> {
    let request = &routine.settings.request;
    let tables = request.pedigree.iter().chain([&request.phenotypes]);
    let mut rows = Vec::new();
    for id in tables.chain(&request.genotypes) {
        let path = format!("/datasets/{id}");
        let dataset: Listed = visitor.get(&path).await?;
        let size = dataset.genotyped_animals.zip(dataset.chip_snps);
        let size = size.map(|(animals, snps)| format!("{} × {} SNPs", count(animals), count(snps)));
        rows.push(vec![
            cell(name_of(dataset.kind)),
            cell(link(path, dataset.label())),
            cell(size.unwrap_or_default()),
        ]);
    }
    Ok(table(&["Kind", "Dataset", "Size"], rows, ""))
}

fn settings_form(path: &str, written: &str, problem: Option<&Problem>) -> Markup {
    let field = Field::new("settings", "The settings", Input::Lines(24))
        .hint("Every setting is described at /docs.");
    let values = Values(vec![("settings".into(), written.into())]);
    let problem = problem.map(|problem| Problem::request("settings", problem.to_string()));
    html! { form method="post" action=(path) {
        (form::render(&[field], &values, problem.as_ref()))
        button { "Save" }
    } }
}

pub async fn show(Extension(visitor): Visiting, Subject(path): Subject, values: Values) -> Shown {
    let routine: Routine = visitor.get(&path).await?;
    let action = format!("{path}/runs");
    let runs: store::Page<ListedRun> = visitor
        .get(&format!("{action}?limit=24&{}", values.cursor()))
        .await?;
    let settings = &routine.settings;
    let summary = [
        ("Release", settings.release.name.clone()),
        (
            "Genetic base",
            base_in_words(settings.release.base.as_ref()),
        ),
        ("A record's key", settings.record_key.join(", ")),
    ];
    let about = "New and corrected pedigree rows, records and genotypes, all at once or zipped. \
        Each file is known by what it holds.";

    let body = html! {
        (facts(&summary))
        @if let Some(latest) = routine.held.last() {
            p.notice {
                a href={ "/routine-runs/" (latest) } { "A run is held" }
                ". The next one builds on its data, unless an admin discards it first."
            }
        }
        @if !routine.approved {
            p.notice { "An analyst saved these settings, so runs are held until an admin publishes one." }
        }
        (drop_zone(&action, "month", "This month's files", about))
        #outcome {}
        (named_files(&action))
        (options_form(&Values::default()))
        h2 { "Runs" }
        #live data-live[runs.items.iter().any(|run| !run.listed.state.has_ended())] {
            (runs_table(&runs.items))
        }
        (lists::next_page(&runs.next_cursor, &values))
        h2 { "Its current data" }
        (current_data(&visitor, &routine).await?)
        details.card {
            summary { "Change the settings" }
            (settings_form(&path, &format!("{:#}", json!(settings)), None))
        }
        .actions {
            (deliberate(&action, "Run without new files", "Evaluate the current data again?"))
            @if visitor.is(Role::Admin) {
                (links::delete(&path, "Delete this routine and its runs? Its data and its release stay."))
            }
        }
    };
    Page::shown(format!("Routine {}", routine.name), body)
}

pub async fn save(Extension(visitor): Visiting, Subject(path): Subject, values: Values) -> Shown {
    let written = values.get("settings");
    let saved = match crate::formats::json::parse::<Value>(written.as_bytes()) {
        Ok(settings) => visitor.send("PUT", &path, &settings).await.map(drop),
        Err(problem) => Err(problem),
    };
    let Err(problem) = saved else {
        return go_to(&path);
    };
    let body = html! { .card { (settings_form(&path, written, Some(&problem))) } };
    Ok((status_of(&problem), Page::new("Change the settings", body)).into_response())
}

pub async fn start_run(
    Extension(visitor): Visiting,
    Subject(path): Subject,
    request: Request,
) -> Shown {
    let path = format!("{path}/runs?{}", request.uri().query().unwrap_or_default());
    let accepted: Accepted = if is_multipart(&request) {
        visitor.pass_on(&path, request).await?
    } else {
        visitor.post(&path, &json!({})).await?
    };
    go_to(&format!("/jobs/{}", accepted.job.unwrap_or_default()))
}
