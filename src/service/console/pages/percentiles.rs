//! The table of percentile bands.

use axum::Extension;
use maud::html;

use crate::problem::Result;
use crate::service::console::parts::form::{self, Values, animal_choice};
use crate::service::console::parts::links::back_to;
use crate::service::console::parts::numbers::{as_shown, count, trait_heading};
use crate::service::console::parts::page::{Page, Shown};
use crate::service::console::parts::presentation::cohort_in_words;
use crate::service::console::parts::tables::{cell, figure, rows, table};
use crate::service::console::visitor::{Subject, Visiting};
use crate::service::http::Outline;
use crate::service::operations::portal::{Band, Bands};

pub async fn show(
    Extension(visitor): Visiting,
    Subject(subject): Subject,
    values: Values,
) -> Shown {
    let Outline { traits, .. } = visitor.get(&format!("{subject}/overview")).await?;
    let found: Result<Bands> = visitor
        .get(&format!("{subject}/percentiles?{}", values.query(|_| true)))
        .await;

    let mut headings = vec!["The best".to_string()];
    headings.extend(
        traits
            .iter()
            .map(|shown| format!("{}#", trait_heading(shown))),
    );
    let row = |band: &Band| {
        let mut row = vec![cell(format!("{}%", band.top))];
        let values = band.values.iter().zip(&traits);
        row.extend(values.map(|(value, shown)| figure(as_shown(value.shown, shown))));
        row
    };

    let body = html! {
        (back_to(&subject))
        form.card.filters {
            (form::render(&animal_choice("cohort_", "Another cohort"), &values, found.as_ref().err()))
            button { "Show" }
        }
        @if let Ok(bands) = &found {
            p.lead { "Among " (cohort_in_words(&bands.cohort)) ": " (count(bands.animals)) "." }
            (table(&headings, rows(&bands.bands, row), ""))
        }
    };
    Page::shown("Percentile bands", body)
}
