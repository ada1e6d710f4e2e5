//! Rankings, searches, and one animal.

use axum::Extension;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use maud::{Markup, html};
use serde_json::Value;

use super::form::{self, Field, Input, Values, options};
use super::layout::{Page, Shown, go_to};
use super::parts::{self, cell, component, count, figure, float, floats, link, list, on_scale, percent, rows, text};
use super::visitor::{Subject, Visiting, Visitor, encode};
use crate::formats::csv_output::{Cell, CsvWriter};
use crate::problem::{Code, Problem, Result};

/// The identifier goes in the query, where a browser does not take ".." for a folder.
pub fn animal_link(subject: &str, id: &str) -> Markup {
    link(format!("{subject}/animal?id={}", encode(id)), id)
}

/// A number in the units of the component that `overview` describes.
pub fn in_units(value: f64, overview: &Value) -> String {
    on_scale(value, float(&overview["variance"]).sqrt())
}

pub fn table(subject: &str, animals: &Value, overviews: &Value) -> Markup {
    let (ranked, reliable) = (!animals[0]["rank"].is_null(), !animals[0]["values"][0]["reliability"].is_null());
    let mut headings: Vec<String> = ranked.then_some("Rank#").into_iter().chain(["Animal"]).map(String::from).collect();
    for overview in list(overviews) {
        headings
            .extend([format!("{}#", component(overview))].into_iter().chain(reliable.then(|| "Reliability#".into())));
    }
    headings.extend(["Sex", "Born", "Progeny#", "Genotyped"].map(String::from));
    let row = |animal: &Value| {
        let mut row = Vec::from_iter(ranked.then(|| figure(count(&animal["rank"]))));
        row.push(cell(animal_link(subject, text(&animal["animal"]))));
        for (value, overview) in list(&animal["values"]).iter().zip(list(overviews)) {
            row.push(figure(in_units(float(&value["ebv"]), overview)));
            row.extend(reliable.then(|| figure(percent(&value["reliability"]))));
        }
        row.extend([cell(text(&animal["sex"])), cell(text(&animal["birth_date"])), figure(count(&animal["progeny"]))]);
        row.push(cell(if animal["genotyped"] == true { "yes" } else { "no" }));
        row
    };
    parts::table(&headings, rows(animals, row), "No animal matches.")
}

pub fn search_form(subject: &str, start: &str) -> Markup {
    html! { form.inline role="search" action={ (subject) "/search" } {
        input type="search" name="search" value=(start) aria-label="How the identifier starts" placeholder="Animal identifier";
        button.quiet { "Find" }
    } }
}

pub fn back_to(subject: &str) -> Markup {
    html! { p { a href=(subject) { "← The " (if subject.starts_with("/releases") { "release" } else { "evaluation" }) } } }
}

pub async fn search(Extension(visitor): Visiting, Subject(subject): Subject, values: Values) -> Shown {
    let page = visitor
        .get(&format!("{subject}/animals?limit=50&{}", values.query(|name| matches!(name, "search" | "cursor"))))
        .await?;
    if matches!(list(&page["items"]), [only] if only["animal"] == values.get("search")) {
        return go_to(&format!("{subject}/animal?id={}", encode(values.get("search"))));
    }
    let outline = visitor.get(&format!("{subject}/overview")).await?;
    let body = html! {
        (back_to(&subject))
        .actions { (search_form(&subject, values.get("search"))) }
        (table(&subject, &page["items"], &outline["overview"]))
        (parts::next_page(&page, &values))
    };
    Page::shown("Find an animal", body)
}

fn as_csv(animals: &Value, overviews: &Value) -> std::io::Result<Vec<u8>> {
    let mut writer = CsvWriter::new("\u{feff}".as_bytes().to_vec(), true);
    let by_trait = list(overviews).iter().map(component).flat_map(|name| [name.clone(), name + " reliability"]);
    writer.header(&Vec::from_iter(
        ["rank", "animal", "sex", "birth_date"].map(String::from).into_iter().chain(by_trait),
    ))?;
    for animal in list(animals) {
        let mut row: Vec<Cell> = vec![animal["rank"].as_i64().into()];
        row.extend(["animal", "sex", "birth_date"].map(|name| animal[name].as_str().into()));
        row.extend(
            list(&animal["values"])
                .iter()
                .flat_map(|value| ["ebv", "reliability"].map(|name| value[name].as_f64().into())),
        );
        writer.row(&row)?;
    }
    writer.finish()
}

pub async fn ranking(Extension(visitor): Visiting, Subject(subject): Subject, values: Values) -> Shown {
    let outline = visitor.get(&format!("{subject}/overview")).await?;
    let overviews = &outline["overview"];
    let traits = list(overviews).iter().enumerate().map(|(at, overview)| (at.to_string(), component(overview)));
    let mut fields = vec![
        Field::new("by", "Trait", Input::One(traits.collect())),
        Field::new("order", "Order", Input::One(options(&[("highest", "Highest first"), ("lowest", "Lowest first")]))),
        Field::new("sex", "Sex", Input::One(options(&[("", "Both"), ("male", "Males"), ("female", "Females")]))),
        Field::new("born_from", "Born from (year)", Input::Number),
        Field::new("born_to", "Born until (year)", Input::Number),
    ];
    fields.extend(
        (outline["has_reliabilities"] == true)
            .then(|| Field::new("min_reliability", "Reliability (0–1) from", Input::Number)),
    );
    let by = &overviews[values.get("by").parse().unwrap_or(0)];
    let (trait_name, term, filters) = (
        encode(text(&by["trait"])),
        encode(text(&by["term"])),
        values.query(|name| name != "by" && name != "download"),
    );
    let query = format!("{subject}/ranking?trait={trait_name}&term={term}&{filters}");
    if !values.get("download").is_empty() {
        let file =
            as_csv(&visitor.get(&format!("{query}&limit=10000")).await?["items"], overviews).map_err(Problem::from)?;
        let headers =
            [(CONTENT_TYPE, "text/csv; charset=utf-8"), (CONTENT_DISPOSITION, "attachment; filename=\"ranking.csv\"")];
        return Ok((headers, file).into_response());
    }
    let page = visitor.get(&format!("{query}&limit=50")).await;
    let body = html! {
        (back_to(&subject))
        form.card.filters { (form::render(&fields, &values, page.as_ref().err())) button { "Show" } }
        @if let Ok(page) = &page { (table(&subject, &page["items"], overviews)) (parts::next_page(page, &values)) }
        .actions {
            a.button.quiet href={ "?download=yes&" (values.query(|name| name != "cursor")) } download { "↓ This ranking, up to 10,000" }
            (parts::download(&subject, "breeding-values", "All breeding values"))
            @if outline["has_reliabilities"] == true { (parts::download(&subject, "reliabilities", "All reliabilities")) }
        }
    };
    Page::shown("Ranking", body)
}

/// Null where there is no such thing.
async fn find(visitor: &Visitor, path: &str) -> Result<Value> {
    visitor
        .get(path)
        .await
        .or_else(|problem| if problem.code == Code::NotFound { Ok(Value::Null) } else { Err(problem) })
}

/// Three generations, as columns of 2, 4 and 8.
async fn ancestors(visitor: &Visitor, subject: &str, animal: &Value, overview: &Value) -> Result<Markup> {
    let (mut generation, mut columns) = (vec![animal.clone()], Vec::new());
    for _ in 0..3 {
        let (mut parents, mut boxes) = (Vec::new(), Vec::new());
        for (child, role) in generation.iter().flat_map(|child| [(child, "sire"), (child, "dam")]) {
            let id = text(&child[role]);
            let parent = if id.is_empty() {
                Value::Null
            } else {
                find(visitor, &format!("{subject}/animals/{}", encode(id))).await?
            };
            boxes.push(html! { li.(role) {
                span.hint { (role) }
                @if !parent.is_null() { (animal_link(subject, id)) span { (in_units(float(&parent["values"][0]["ebv"]), overview)) } }
                @else if id.is_empty() { span.hint { "unknown" } } @else { span { "group " (id) } }
            } });
            parents.push(parent);
        }
        columns.push(html! { ul { @for one in boxes { (one) } } });
        generation = parents;
    }
    Ok(html! { .pedigree { @for column in columns { (column) } } })
}

async fn history(visitor: &Visitor, subject: &str, id: &str) -> Result<Vec<Vec<Markup>>> {
    let mut found = Vec::new();
    for release in list(&visitor.get("/releases?limit=20").await?["items"]) {
        let path = format!("/releases/{}", encode(text(&release["name"])));
        if subject.starts_with("/releases") && path != subject {
            continue;
        }
        for past in list(&find(visitor, &format!("{path}/animals/{}/history", encode(id))).await?["items"]) {
            found.extend(rows(&past["values"], |value| {
                let (name, shown) =
                    (format!("{} v{}", text(&release["name"]), past["version"]), parts::time(&past["publish_at"]));
                let numbers = [parts::number(&value["ebv"]), percent(&value["reliability"])].map(figure);
                [cell(link(&path, &name)), cell(shown), cell(component(value))].into_iter().chain(numbers).collect()
            }));
        }
    }
    Ok(found)
}

pub async fn show(Extension(visitor): Visiting, Subject(subject): Subject, values: Values) -> Shown {
    let (id, path) = (values.get("id"), format!("{subject}/animals/{}", encode(values.get("id"))));
    let (animal, progeny) = (visitor.get(&path).await?, visitor.get(&format!("{path}/progeny")).await?);
    let overviews = &visitor.get(&format!("{subject}/overview")).await?["overview"];
    let row = |(value, overview): (&Value, &Value)| {
        let (ebv, margin) = (float(&value["ebv"]), 1.96 * float(&value["pev"]).sqrt());
        let interval = format!("{} to {}", in_units(ebv - margin, overview), in_units(ebv + margin, overview));
        let percentile =
            floats(&overview["values"]["percentiles"]).iter().skip(1).take(99).filter(|&&limit| limit <= ebv).count();
        vec![
            cell(component(value)),
            figure(html! { strong { (in_units(ebv, overview)) } }),
            figure(percent(&value["reliability"])),
            figure(if margin.is_finite() { &interval } else { "needs reliabilities" }),
            cell(html! { meter min="0" max="100" value=(percentile) aria-label="Percentile" {} " " (percentile) }),
        ]
    };
    let known = |name: &str| animal[name].as_str().unwrap_or("unknown").to_string();
    let body = html! {
        (back_to(&subject))
        (parts::facts(&[
            ("Sex", known("sex")), ("Born", known("birth_date")), ("Inbreeding", percent(&animal["inbreeding"])),
            ("Records", count(&animal["records"])), ("Progeny", count(&animal["progeny"])),
            ("Genotyped", if animal["genotyped"] == true { "yes" } else { "no" }.into()),
        ]))
        h2 { "Breeding values" }
        (parts::table(&["Trait", "Value#", "Reliability#", "95% interval#", "Percentile"], list(&animal["values"]).iter().zip(list(overviews)).map(row).collect(), ""))
        h2 { "Pedigree " span.hint { "with values for " (component(&overviews[0])) } }
        (ancestors(&visitor, &subject, &animal, &overviews[0]).await?)
        h2 { "Youngest progeny" }
        @if list(&progeny["items"]).is_empty() { p.empty { "No progeny." } } @else { (table(&subject, &progeny["items"], overviews)) }
        h2 { "History over releases" }
        (parts::table(&["Release", "Published", "Trait", "Value#", "Reliability#"], history(&visitor, &subject, id).await?, "It is in no release yet."))
    };
    Page::shown(id, body)
}
