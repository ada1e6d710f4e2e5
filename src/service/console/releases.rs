//! Releases, which are all that a portal key sees.

use axum::Extension;
use maud::{Markup, html};
use serde_json::Value;

use super::form::Values;
use super::layout::{Page, Shown, go_to};
use super::parts::{self, cell, count, figure, link, list as each, rows, text, time};
use super::visitor::{Subject, Visiting, encode};
use super::{animals, evaluation};
use crate::service::store::keys::Role;

pub fn table(page: &Value) -> Markup {
    let row = |release: &Value| {
        let name = link(format!("/releases/{}", encode(text(&release["name"]))), text(&release["name"]));
        vec![
            cell(name),
            figure(count(&release["version"])),
            cell(parts::state(&release["state"])),
            cell(time(&release["publish_at"])),
        ]
    };
    parts::table(
        &["Release", "Version#", "State", "Published"],
        rows(&page["items"], row),
        "Nothing has been published yet.",
    )
}

pub async fn list(Extension(visitor): Visiting, values: Values) -> Shown {
    let page = visitor.get(&format!("/releases?{}", values.query(|name| name == "cursor"))).await?;
    Page::shown("Releases", html! { (table(&page)) (parts::next_page(&page, &values)) })
}

fn base(base: &Value) -> String {
    let parts = [("", "sex"), ("born from ", "born_from"), ("until ", "born_to")]
        .into_iter()
        .filter(|(_, name)| !base[name].is_null());
    match base {
        Value::Null => "the evaluation's own".into(),
        _ if base["animals"].is_array() => format!("{} listed animals", each(&base["animals"]).len()),
        _ => parts
            .map(|(words, name)| format!("{words}{}", base[name].to_string().trim_matches('"')))
            .collect::<Vec<_>>()
            .join(", "),
    }
}

pub async fn show(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let (release, is_staff) = (visitor.get(&path).await?, visitor.is(Role::Analyst));
    let row = |version: &Value| {
        let mut row = vec![
            figure(count(&version["version"])),
            cell(parts::state(&version["state"])),
            cell(time(&version["publish_at"])),
            cell(base(&version["base"])),
        ];
        row.push(cell(html! { @if is_staff { (link(format!("/evaluations/{}", text(&version["evaluation"])), "Its evaluation")) } }));
        row
    };
    let body = html! {
        (parts::warnings(&release["warnings"], None))
        @if release["version"].is_null() { p.notice { "No version of this release is shown to portals now." } } @else {
            @let outline = visitor.get(&format!("{path}/overview")).await?;
            (evaluation::counts(&outline["counts"]))
            .actions {
                a.button href={ (path) "/ranking" } { "Ranking" }
                @if outline["counts"]["snps"] != 0 { a.button.quiet href={ (path) "/predict" } { "Predict" } }
                (animals::search_form(&path, ""))
            }
            h2 { "The highest animals" }
            (animals::table(&path, &visitor.get(&format!("{path}/ranking?limit=10")).await?["items"], &outline["overview"]))
            (evaluation::trait_plots(&outline["overview"], &Value::Null))
        }
        h2 { "Versions" }
        (parts::table(&["Version#", "State", "Published", "Genetic base", ""], rows(&release["history"], row), ""))
        @if visitor.is(Role::Admin) {
            .actions { (parts::risky(&format!("{path}/rollback"), "Roll back", "Withdraw the latest version of this release?")) }
        }
    };
    Page::shown(format!("Release {}", text(&release["name"])), body)
}

pub async fn roll_back(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    visitor.send("POST", &format!("{path}/rollback"), &Value::Null).await?;
    go_to(&path)
}
