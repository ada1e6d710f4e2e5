//! An evaluation beside an earlier one, or beside a release.

use axum::Extension;
use maud::html;

use crate::problem::Result;
use crate::service::console::parts::comparison::of_trait;
use crate::service::console::parts::form::{self, Field, Input, Values, resources};
use crate::service::console::parts::links::{back_to, encode};
use crate::service::console::parts::page::{Page, Shown};
use crate::service::console::visitor::{Subject, Visiting};
use crate::service::http::Comparisons;
use crate::service::store;
use crate::service::store::listing::Listed;
use crate::service::store::releases::Publication;

pub async fn show(Extension(visitor): Visiting, Subject(later): Subject, values: Values) -> Shown {
    let releases: Vec<Publication> = visitor.items("/releases").await?;
    let shown = releases.iter().filter(|release| release.state == "current");
    let mut choices = Vec::from_iter(shown.map(|release| {
        (
            release.name.clone(),
            format!("The release {}, version {}", release.name, release.version),
        )
    }));
    let runs: store::Page<Listed> = visitor
        .get(&format!("/evaluations?{}", values.cursor()))
        .await?;
    choices.extend(
        resources(&runs.items, None)
            .into_iter()
            .filter(|(id, _)| !later.ends_with(id)),
    );
    let has_others = !choices.is_empty() || runs.next_cursor.is_some();

    let fields = [
        Field::new("earlier", "The earlier evaluation", Input::One(choices)),
        Field::new("named", "Or any other", Input::Text)
            .hint("An evaluation's id, a release's name, or a version of it such as dairy@3."),
    ];
    let named = values.get("named").trim();
    let earlier = if named.is_empty() {
        values.get("earlier")
    } else {
        named
    };
    let mut found: Result<Comparisons> = Ok(Comparisons {
        comparisons: Vec::new(),
    });
    if !earlier.is_empty() {
        found = visitor
            .get(&format!("{later}/comparison/{}", encode(earlier)))
            .await;
    }

    let body = html! {
        (back_to(&later))
        @if has_others {
            form.card #compare {
                (form::render(&fields, &values, found.as_ref().err()))
                input type="hidden" name="cursor" value=(values.get("cursor"));
                .actions {
                    button { "Compare" }
                    @if let Some(cursor) = &runs.next_cursor {
                        a href={ "?cursor=" (encode(cursor)) } { "Choose among older runs" }
                    }
                }
            }
        } @else {
            p.empty { "There is no other evaluation to compare with yet." }
        }
        @if let Ok(found) = &found {
            @for comparison in &found.comparisons { (of_trait(&later, earlier, comparison)) }
        }
    };
    Page::shown("Compare two runs", body)
}
