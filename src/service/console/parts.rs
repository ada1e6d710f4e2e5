//! Numbers, tables and notices, written the same way on every page.

use maud::{Markup, html};
use serde_json::Value;

use super::form::Values;
use super::visitor::encode;
use crate::genetics::genotypes::SNPS_LOST;
use crate::problem::Details;

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub fn float(value: &Value) -> f64 {
    value.as_f64().unwrap_or(f64::NAN)
}

pub fn floats(value: &Value) -> Vec<f64> {
    list(value).iter().map(float).collect()
}

const NOTHING: &str = "–";

pub fn count(value: &Value) -> String {
    let Some(digits) = value.as_u64().map(|count| count.to_string()) else { return NOTHING.into() };
    let comma = |at: usize| if at > 0 && (digits.len() - at).is_multiple_of(3) { "," } else { "" };
    digits.char_indices().map(|(at, digit)| format!("{}{digit}", comma(at))).collect()
}

/// With enough decimals to show three digits of `scale`, so that a column lines up.
pub fn on_scale(value: f64, scale: f64) -> String {
    let decimals = if scale.is_normal() { (2.0 - scale.abs().log10().floor()).clamp(0.0, 12.0) as usize } else { 0 };
    if value.is_finite() { format!("{value:.decimals$}").replace('-', "−") } else { NOTHING.into() }
}

pub fn number(value: &Value) -> String {
    match float(value) {
        small if small != 0.0 && small.abs() < 1e-3 => format!("{small:.1e}").replace('-', "−"),
        other => on_scale(other, other),
    }
}

pub fn percent(value: &Value) -> String {
    value.as_f64().map_or(NOTHING.into(), |share| format!("{:.1}%", 100.0 * share))
}

pub fn bytes(value: &Value) -> String {
    let units = [(1e9, "GB"), (1e6, "MB"), (1e3, "kB")];
    let (size, unit) = units.into_iter().find(|(size, _)| float(value) >= *size).unwrap_or((1e3, "kB"));
    format!("{:.1} {unit}", float(value) / size)
}

pub fn time(value: &Value) -> String {
    text(value).get(..16).map_or(NOTHING.into(), |start| start.replace('T', " ") + " UTC")
}

/// A code as words.
pub fn words(code: &str) -> String {
    code.replace(['_', '-'], " ")
}

pub fn capitalised(sentence: &str) -> String {
    let mut letters = sentence.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}

pub fn name(resource: &Value) -> &str {
    resource["name"].as_str().unwrap_or(text(&resource["id"]))
}

/// A trait, with its term unless that is the usual one.
pub fn component(value: &Value) -> String {
    match text(&value["term"]) {
        "direct" => text(&value["trait"]).into(),
        term => format!("{} ({term})", text(&value["trait"])),
    }
}

pub fn state(value: &Value) -> Markup {
    html! { span.state.(text(value)) { (words(text(value))) } }
}

pub fn cell(content: impl maud::Render) -> Markup {
    html! { td { (content) } }
}

pub fn figure(content: impl maud::Render) -> Markup {
    html! { td.number { (content) } }
}

pub fn link(to: impl AsRef<str>, label: &str) -> Markup {
    html! { a href=(to.as_ref()) { (label) } }
}

/// A heading that ends in # stands over numbers.
pub fn table<S: AsRef<str>>(headings: &[S], rows: Vec<Vec<Markup>>, when_empty: &str) -> Markup {
    html! {
        @if rows.is_empty() { p.empty { (when_empty) } } @else {
            .scroll tabindex="0" { table {
                thead { tr { @for heading in headings.iter().map(AsRef::as_ref) {
                    th.number[heading.ends_with('#')] scope="col" { (heading.strip_suffix('#').unwrap_or(heading)) }
                } } }
                tbody { @for row in rows { tr { @for cell in row { (cell) } } } }
            } }
        }
    }
}

pub fn rows(items: &Value, row: impl FnMut(&Value) -> Vec<Markup>) -> Vec<Vec<Markup>> {
    list(items).iter().map(row).collect()
}

pub fn facts(facts: &[(&str, String)]) -> Markup {
    html! { dl.facts { @for (name, value) in facts { div { dt { (name) } dd { (value) } } } } }
}

pub fn next_page(page: &Value, values: &Values) -> Markup {
    html! { @if let Some(cursor) = page["next_cursor"].as_str() {
        p { a.button.quiet href={ "?" (values.query(|name| name != "cursor")) "&cursor=" (encode(cursor)) } { "Next page" } }
    } }
}

pub fn download(path: &str, table: &str, label: &str) -> Markup {
    html! { a.button.quiet href={ "/download" (path) "/" (table) } download { "↓ " (label) } }
}

/// A button that asks before it posts.
pub fn risky(action: &str, label: &str, question: &str) -> Markup {
    html! { form.inline method="post" action=(action) data-confirm=(question) { button.danger { (label) } } }
}

pub fn command(text: &str) -> Markup {
    html! { details { summary { "The same with curl" } pre tabindex="0" { code { (text) } } } }
}

pub fn problem(problem: &Details) -> Markup {
    let faults = if problem.faults.is_empty() { std::slice::from_ref(problem) } else { &problem.faults };
    let row = |fault: &Details| {
        let place = [fault.file.clone(), fault.column.as_ref().map(|column| format!("column {column}"))];
        let place = place.into_iter().flatten().collect::<Vec<_>>().join(", ");
        vec![cell(place), figure(fault.line.map_or(NOTHING.into(), |line| line.to_string())), cell(&fault.detail)]
    };
    html! {
        .notice.problem role="alert" {
            @if problem.line.is_some() {
                p { strong { (problem.title) } }
                (table(&["File", "Line#", "Fault"], faults.iter().map(row).collect(), ""))
            } @else {
                p { (capitalised(&problem.to_string())) }
            }
        }
    }
}

pub fn stored_problem(value: &Value) -> Markup {
    html! { @if let Ok(details) = serde_json::from_value::<Details>(value.clone()) { (problem(&details)) } }
}

/// How files were read where they did not say.
pub fn guesses(guesses: &Value) -> Markup {
    let row = |guess: &Value| {
        let option = cell(html! { code { (text(&guess["option"])) } });
        vec![cell(text(&guess["file"])), option, cell(text(&guess["value"])), cell(text(&guess["evidence"]))]
    };
    html! { @if !list(guesses).is_empty() {
        section #guesses {
            h2 { "What was guessed" }
            p.hint { "If a guess is wrong, send the file again with that option for reading." }
            (table(&["File", "Option", "Taken as", "Evidence"], rows(guesses, row), ""))
        }
    } }
}

/// With `path`, the full list can be downloaded from there.
pub fn warnings(warnings: &Value, path: Option<&str>) -> Markup {
    let row = |finding: &Value| {
        vec![cell(text(&finding["item"])), figure(count(&finding["line"])), cell(text(&finding["note"]))]
    };
    html! {
        @for warning in list(warnings) {
            @let (detail, findings) = (capitalised(text(&warning["detail"])), &warning["findings"]);
            @if warning["code"] == SNPS_LOST { p.notice.problem role="alert" { strong { (detail) } } }
            @else if list(findings).is_empty() { p.notice { (detail) } } @else {
                details.notice {
                    summary { (detail) }
                    (table(&["Item", "Line#", "Note"], rows(findings, row), ""))
                    @if let Some(path) = path { p { (download(path, "findings", "All findings")) } }
                }
            }
        }
    }
}
