//! One trait in two evaluations.

use maud::{Markup, html};

use super::links::{encode, link};
use super::numbers::{component_label, count, in_units, on_scale};
use super::overview::{trend_line, trend_plot};
use super::plot::Plot;
use super::tables::{cell, facts, figure, rows, table};
use crate::genetics::follow_ups::comparison::{Comparison, Mover};

/// `later` and `earlier` are as the API's comparison names them.
pub fn of_trait(later: &str, earlier: &str, comparison: &Comparison) -> Markup {
    let explained = |id: &str| {
        link(
            format!("{later}/animal?id={}&since={}", encode(id), encode(earlier)),
            id,
        )
    };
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
            cell(explained(&mover.animal)),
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
                p.names { @for id in animals { (explained(id)) " " } }
            }
        }
        h3 { "The animals that moved most" }
        (table(&headings, rows(&comparison.movers, mover), ""))
    }
}
