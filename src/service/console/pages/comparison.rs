//! An evaluation beside an earlier one.

use axum::Extension;
use maud::{Markup, html};

use crate::genetics::follow_ups::comparison::{Comparison, Mover};
use crate::problem::Result;
use crate::service::console::parts::form::{self, Field, Input, Values, resources};
use crate::service::console::parts::links::{animal_link, back_to, encode};
use crate::service::console::parts::numbers::{component_label, count, in_units, on_scale};
use crate::service::console::parts::overview::{trend_line, trend_plot};
use crate::service::console::parts::page::{Page, Shown};
use crate::service::console::parts::plot::Plot;
use crate::service::console::parts::tables::{cell, facts, figure, rows, table};
use crate::service::console::visitor::{Subject, Visiting};
use crate::service::http::Comparisons;

fn of_trait(later: &str, comparison: &Comparison) -> Markup {
    let component = &comparison.component;
    let name = component_label(component);
    let figures = [
        ("Animals in both", count(comparison.animals)),
        (
            "Correlation",
            on_scale(comparison.agreement.correlation, 0.01),
        ),
        (
            "Regression on the earlier",
            on_scale(comparison.agreement.slope, 0.1),
        ),
        ("Mean change", in_units(comparison.mean_change, component)),
        ("New in the top 100", count(comparison.entered_top.len())),
    ];

    let title = format!("Breeding values: {name}");
    let values = Plot::scatter(
        title,
        "Earlier value",
        "This evaluation's value",
        &comparison.cells,
    );
    let trends = trend_plot(&name)
        .with("This evaluation", trend_line(&comparison.trend_after))
        .with("Earlier", trend_line(&comparison.trend_before));

    let top = [
        ("Entered the top 100", &comparison.entered_top),
        ("Left the top 100", &comparison.left_top),
    ];
    let mover = |mover: &Mover| {
        vec![
            cell(animal_link(later, &mover.animal)),
            figure(in_units(mover.before, component)),
            figure(in_units(mover.after, component)),
            figure(on_scale(mover.change, 1.0)),
        ]
    };
    let headings = ["Animal", "Earlier#", "Now#", "Change, in SD#"];

    html! {
        h2 { (name) }
        (facts(&figures))
        .plots { (values) (trends) }
        @for (title, animals) in top {
            details {
                summary { (title) }
                p.names { @for id in animals { (animal_link(later, id)) " " } }
            }
        }
        h3 { "The animals that moved most" }
        (table(&headings, rows(&comparison.movers, mover), ""))
    }
}

pub async fn show(Extension(visitor): Visiting, Subject(later): Subject, values: Values) -> Shown {
    let mut others = resources(&visitor.items("/evaluations").await?, None);
    others.retain(|(id, _)| !later.ends_with(id));
    let has_others = !others.is_empty();
    let field = Field::new("earlier", "The earlier evaluation", Input::One(others));
    let found: Result<Comparisons> = match values.get("earlier") {
        "" => Ok(Comparisons {
            comparisons: Vec::new(),
        }),
        earlier => {
            visitor
                .get(&format!("{later}/comparison/{}", encode(earlier)))
                .await
        }
    };

    let body = html! {
        (back_to(&later))
        @if has_others {
            form.card #compare {
                (form::render(&[field], &values, found.as_ref().err()))
                button { "Compare" }
            }
        } @else {
            p.empty { "There is no other evaluation to compare with yet." }
        }
        @if let Ok(found) = &found {
            @for comparison in &found.comparisons { (of_trait(&later, comparison)) }
        }
    };
    Page::shown("Compare two runs", body)
}
