//! The first page.

use axum::Extension;
use maud::html;

use crate::service::console::parts::lists;
use crate::service::console::parts::page::{Page, Shown, go_to};
use crate::service::console::visitor::Visiting;
use crate::service::store::keys::Role;

const STEPS: [(&str, &str, &str); 3] = [
    (
        "/datasets",
        "1. Upload",
        "Pedigree, records and genotypes, as the herd book and the lab sent them.",
    ),
    (
        "/model",
        "2. Evaluate",
        "Choose the traits and effects. Variances can be estimated for you.",
    ),
    (
        "/evaluations",
        "3. Check and publish",
        "Read the warnings, compare with the last run, then release.",
    ),
];

pub async fn show(Extension(visitor): Visiting) -> Shown {
    if !visitor.is(Role::Analyst) {
        return go_to("/releases");
    }
    let evaluations = visitor.items("/evaluations?limit=5").await?;
    let routines = visitor.items("/routines?limit=5").await?;
    let releases = visitor.items("/releases?limit=5").await?;

    let body = html! {
        .columns {
            @for (link, name, about) in STEPS {
                a.card.step href=(link) { strong { (name) } span { (about) } }
            }
        }
        @if !routines.is_empty() { h2 { "Routines" } (super::routines::list_of(&routines)) }
        h2 { "Latest evaluations" }
        (lists::results("evaluations", &evaluations))
        h2 { "Releases" }
        (lists::releases(&releases))
    };
    Page::shown("From files to published proofs", body)
}
