//! Releases, which are all that a portal key sees.

use axum::Extension;
use maud::{Markup, html};
use serde_json::Value;

use crate::genetics::follow_ups::presentation::ShownTrait;
use crate::problem::Result;
use crate::service::console::parts::form::Values;
use crate::service::console::parts::links::{link, risky};
use crate::service::console::parts::numbers::{count, time, trait_heading};
use crate::service::console::parts::page::{Page, Shown, go_to};
use crate::service::console::parts::presentation::{
    base_in_words, cohort_in_words, scale_in_words,
};
use crate::service::console::parts::tables::{cell, facts, figure, rows, state, table};
use crate::service::console::parts::{animals, lists, notices, overview};
use crate::service::console::visitor::{Subject, Visiting, Visitor};
use crate::service::http::Outline;
use crate::service::operations::publish::Release;
use crate::service::store;
use crate::service::store::keys::Role;
use crate::service::store::releases::Publication;

pub async fn list(Extension(visitor): Visiting, values: Values) -> Shown {
    let page: store::Page<Publication> = visitor
        .get(&format!("/releases?{}", values.cursor()))
        .await?;
    let body = html! {
        (lists::releases(&page.items))
        (lists::next_page(&page.next_cursor, &values))
    };
    Page::shown("Releases", body)
}

async fn current_version(visitor: &Visitor, path: &str) -> Result<Markup> {
    let outline: Outline = visitor.get(&format!("{path}/overview")).await?;
    let best = visitor.items(&format!("{path}/ranking?limit=10")).await?;
    let scale = |shown: &ShownTrait| vec![cell(trait_heading(shown)), cell(scale_in_words(shown))];
    Ok(html! {
        .actions {
            a.button href={ (path) "/ranking" } { "Ranking" }
            a.button.quiet href={ (path) "/percentiles" } { "Percentile bands" }
            a.button.quiet href={ (path) "/matings" } { "Plan matings" }
            @if outline.counts.snps > 0 { a.button.quiet href={ (path) "/predict" } { "Predict" } }
            (animals::search_form(path, ""))
        }
        h2 { "The best animals in " (outline.traits[0].label) }
        (animals::table(path, &best, &outline.traits))
        h2 { "What it rests on, and how it is shown" }
        (overview::counts(&outline.counts))
        (table(&["Trait", "Scale"], rows(&outline.traits, scale), ""))
        (overview::trait_plots(&outline.overview, &outline.traits, &[]))
    })
}

fn heading_facts(current: &Publication) -> Markup {
    facts(&[
        (
            "Published",
            current.publish_at.format("%Y-%m-%d").to_string(),
        ),
        ("Version", count(current.version)),
        ("Genetic base", base_in_words(current.base.as_ref())),
        (
            "Percentiles among",
            cohort_in_words(&current.presentation.cohort),
        ),
    ])
}

pub async fn show(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let release: Release = visitor.get(&path).await?;
    let row = |version: &Publication| {
        let evaluation = link(
            format!("/evaluations/{}", version.evaluation),
            "Its evaluation",
        );
        vec![
            figure(count(version.version)),
            cell(state(&version.state)),
            cell(time(version.publish_at)),
            cell(base_in_words(version.base.as_ref())),
            cell(html! { @if visitor.is(Role::Analyst) { (evaluation) } }),
        ]
    };
    let headings = ["Version#", "State", "Published", "Genetic base", ""];
    let question = "Withdraw the latest version of this release?";

    let body = html! {
        @let current = release.history.iter().find(|version| version.state == "current");
        @if let Some(current) = current { (heading_facts(current)) }
        (notices::warnings(&release.warnings, None))
        @if current.is_some() {
            (current_version(&visitor, &path).await?)
        } @else {
            p.notice { "No version of this release is shown to portals now." }
        }
        h2 { "Versions" }
        (table(&headings, rows(&release.history, row), ""))
        @if visitor.is(Role::Admin) {
            .actions { (risky(&format!("{path}/rollback"), "Roll back", question)) }
        }
    };
    Page::shown(format!("Release {}", release.name), body)
}

pub async fn roll_back(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    visitor
        .send("POST", &format!("{path}/rollback"), &Value::Null)
        .await?;
    go_to(&path)
}
