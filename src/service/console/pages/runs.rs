//! A routine's run: what came of it, and an admin's decision.

use axum::Extension;
use axum::extract::Path;
use maud::{Markup, html};
use serde_json::Value;

use crate::formats::DatasetKind;
use crate::genetics::follow_ups::gates::GateResult;
use crate::genetics::inputs::request::name_of;
use crate::service::console::parts::links::{deliberate, download, encode, link, risky};
use crate::service::console::parts::numbers::{bytes, capitalised, number, time, words};
use crate::service::console::parts::page::{Page, Shown, go_to};
use crate::service::console::parts::tables::{cell, figure, rows, state, table};
use crate::service::console::parts::{changes, comparison, lists, notices};
use crate::service::console::visitor::{Described, Finished, Subject, Visiting};
use crate::service::routines::{DatasetUpdate, RunRequest, RunResult};
use crate::service::store::keys::Role;
use crate::service::store::listing::Listed;
use crate::service::store::runs::{RunOutcome, Standing};

/// Or the state of its job, while it has none.
pub fn outcome(run: &Listed, standing: &Standing) -> Markup {
    state(&standing.outcome.map_or(name_of(run.state), name_of))
}

fn gates(gates: &[GateResult]) -> Markup {
    let row = |gate: &GateResult| {
        vec![
            cell(html! { span.wrapping { (capitalised(&words(&gate.gate))) } }),
            cell(state(if gate.passed { "passed" } else { "failed" })),
            figure(number(gate.value)),
            figure(gate.limit),
            cell(html! { p.note { (gate.detail) } }),
        ]
    };
    table(
        &["Gate", "Result", "Found#", "Limit#", "What"],
        rows(gates, row),
        "No gate applied.",
    )
}

fn update(update: &DatasetUpdate, is_kept: bool) -> Markup {
    let path = format!("/datasets/{}", update.dataset);
    let path = is_kept.then_some(path.as_str());
    let title = match update.kind {
        DatasetKind::Phenotypes => "Records".into(),
        kind => capitalised(&name_of(kind)),
    };
    html! {
        h2 { (title) }
        (changes::update(&update.report, path))
        (notices::warnings(&update.warnings, path))
    }
}

fn decisions(path: &str, result: &RunResult, standing: &Standing) -> Markup {
    let question = format!("Publish this run as the release {}?", result.release);
    html! {
        @if !standing.cleared { (deliberate(&format!("{path}/publish"), "Publish", &question)) }
        (risky(&format!("{path}/discard"), "Discard", "Discard this run, and its changes to the data?"))
    }
}

pub async fn show(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let Described {
        listed,
        request,
        finished,
    } = visitor.describe::<RunResult>(&path).await?;
    let Some(Finished { result, provenance }) = finished else {
        return lists::unfinished(&path, &listed);
    };
    let request: RunRequest =
        serde_json::from_value(request).map_err(crate::problem::Problem::internal)?;
    let standing: Standing = visitor.get(&path).await?;

    let routine = format!("/routines/{}", encode(&standing.routine));
    let evaluation = format!("/evaluations/{}", result.evaluation);
    let is_held = standing.outcome == Some(RunOutcome::Held);
    let has_data = is_held || standing.outcome == Some(RunOutcome::Published);
    let guesses = request
        .deliveries
        .into_iter()
        .flat_map(|delivery| delivery.guesses);
    let review = &result.review;

    let body = html! {
        p { a href=(routine) { "← The routine" } }
        p.lead {
            (outcome(&listed, &standing))
            @if let Some(version) = standing.version {
                " as " (link(format!("/releases/{}", encode(&result.release)), &format!("version {version} of {}", result.release)))
            }
            @if let Some(by) = &standing.decided_by { " by " (by) ", " (time(standing.decided_at)) "." }
            @if standing.cleared { " Its results have been cleared." }
        }
        @for reason in &result.reasons { p.notice.problem[is_held] { "Held: " (reason.detail) "." } }
        .actions {
            @if is_held && visitor.is(Role::Admin) { (decisions(&path, &result, &standing)) }
            @if !standing.cleared {
                a.button.quiet href=(evaluation) { "Its evaluation and quality report" }
                @for file in &result.exports {
                    @let run = format!("{routine}/runs/{}/exports", listed.id);
                    (download(&run, &file.number.to_string(), &format!("{}, {}", file.name, bytes(file.bytes))))
                }
            }
        }
        (notices::warnings(&provenance.warnings, Some(&path)))
        h2 { "Gates" }
        (gates(&review.gates))
        @for one in &result.updates { (update(one, has_data)) }
        @if let Some(earlier) = &review.compared_with {
            h2 { "Beside version " (earlier.version) }
            @for found in &review.comparisons {
                (comparison::of_trait(&evaluation, &earlier.evaluation, found))
            }
        }
        (notices::guesses(&Vec::from_iter(guesses)))
    };
    Page::shown(
        listed
            .name
            .clone()
            .unwrap_or(format!("Run of {}", time(listed.created_at))),
        body,
    )
}

pub async fn decide(
    Extension(visitor): Visiting,
    Path((id, decision)): Path<(String, String)>,
) -> Shown {
    let page = format!("/routine-runs/{}", encode(&id));
    let Standing { routine, .. } = visitor.get(&page).await?;
    let path = format!(
        "/routines/{}/runs/{}/{}",
        encode(&routine),
        encode(&id),
        encode(&decision)
    );
    visitor.send("POST", &path, &Value::Null).await?;
    go_to(&page)
}
