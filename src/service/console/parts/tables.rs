//! Tables, and lists of facts.

use maud::{Markup, html};

use super::numbers::{number, words};
use crate::genetics::model::quality::ValueSummary;

pub type Row = Vec<Markup>;

pub fn cell(content: impl maud::Render) -> Markup {
    html! { td { (content) } }
}

pub fn figure(content: impl maud::Render) -> Markup {
    html! { td.number { (content) } }
}

/// Mean, standard deviation, least and greatest.
pub fn summary_figures(summary: Option<&ValueSummary>) -> [Markup; 4] {
    let numbers = [
        summary.map(|summary| summary.mean),
        summary.map(|summary| summary.standard_deviation),
        summary.map(|summary| summary.least),
        summary.map(|summary| summary.greatest),
    ];
    numbers.map(|value| figure(number(value)))
}

/// A heading that ends in # stands over numbers.
pub fn table<S: AsRef<str>>(headings: &[S], rows: Vec<Row>, when_empty: &str) -> Markup {
    if rows.is_empty() {
        return html! { p.empty { (when_empty) } };
    }
    html! {
        .scroll tabindex="0" { table {
            thead { tr {
                @for heading in headings.iter().map(AsRef::as_ref) {
                    th.number[heading.ends_with('#')] scope="col" {
                        (heading.strip_suffix('#').unwrap_or(heading))
                    }
                }
            } }
            tbody {
                @for row in rows { tr { @for cell in row { (cell) } } }
            }
        } }
    }
}

pub fn rows<T>(items: &[T], row: impl FnMut(&T) -> Row) -> Vec<Row> {
    items.iter().map(row).collect()
}

pub fn facts(facts: &[(&str, String)]) -> Markup {
    html! { dl.facts {
        @for (name, value) in facts { div { dt { (name) } dd { (value) } } }
    } }
}

/// The state of a job or of a release's version, by its name in the API.
pub fn state(name: &str) -> Markup {
    html! { span.state.(name) { (words(name)) } }
}
