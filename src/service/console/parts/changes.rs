//! What an update changed, and why an animal moved.

use maud::{Markup, html};

use super::links::download;
use super::numbers::{capitalised, count};
use super::tables::{cell, facts, rows, table};
use crate::genetics::inputs::request::name_of;
use crate::genetics::inputs::updates::{Change, UpdateReport};
use crate::service::operations::explain::Explanation;

/// With the dataset's `path`, all changes can be downloaded from there.
pub fn update(report: &UpdateReport, path: Option<&str>) -> Markup {
    let counts = [
        ("Added", count(report.added)),
        ("Replaced", count(report.replaced)),
        ("Removed", count(report.removed)),
        ("Sent again unchanged", count(report.unchanged)),
    ];
    let row = |change: &Change| {
        let text = |text: &Option<String>| cell(text.as_deref().unwrap_or_default());
        vec![
            cell(&change.item),
            cell(name_of(change.change)),
            text(&change.heading),
            text(&change.old),
            text(&change.new),
        ]
    };

    html! {
        (facts(&counts))
        @if !report.changes.is_empty() {
            (table(&["Row", "Change", "Column", "Old", "New"], rows(&report.changes, row), ""))
        }
        @if let Some(path) = path { .actions { (download(path, "changes", "All changes")) } }
    }
}

pub fn causes(explanation: &Explanation) -> Markup {
    html! {
        @if explanation.causes.is_empty() {
            p.empty { "Nothing of its own. It moves with more distant relatives, and with the SNP effects." }
        } @else {
            ul.card.causes { @for cause in &explanation.causes { li { (capitalised(&cause.detail)) "." } } }
        }
    }
}
