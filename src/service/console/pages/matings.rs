//! Planning matings.

use axum::Extension;
use axum::response::IntoResponse;
use maud::{Markup, html};
use serde_json::json;

use crate::formats::csv_output::Cell;
use crate::genetics::follow_ups::presentation::ShownTrait;
use crate::problem::{Problem, Result};
use crate::service::console::parts::form::{self, Field, Input, Values};
use crate::service::console::parts::links::{animal_link, back_to, command};
use crate::service::console::parts::numbers::{as_shown, count, percent, trait_heading};
use crate::service::console::parts::page::{Page, Shown, status_of};
use crate::service::console::parts::tables::{cell, figure, rows, table};
use crate::service::console::parts::{notices, sheet};
use crate::service::console::visitor::{Subject, Visiting};
use crate::service::http::Outline;
use crate::service::operations::matings::{Mating, Matings};

const MOST_SHOWN: usize = 500;

fn fields(traits: &[ShownTrait]) -> Vec<Field> {
    let choices = traits.iter().enumerate();
    let choices = choices.map(|(at, shown)| (at.to_string(), shown.label.clone()));
    vec![
        Field::new("sires", "Sires", Input::Lines(5)).hint("An identifier on each line."),
        Field::new("dams", "Dams", Input::Lines(5)),
        Field::new("max_inbreeding", "Inbreeding (0–1) up to", Input::Number)
            .hint("0.0625 is that of cousins' progeny."),
        Field::new(
            "best.sires",
            "Only the best so many sires for each dam",
            Input::Number,
        ),
        Field::new("by", "Best in", Input::One(choices.collect())),
    ]
}

fn request(traits: &[ShownTrait], values: &Values) -> Result<serde_json::Value> {
    let mut request = form::request(&fields(traits)[2..4], values, json!({}))?;
    for list in ["sires", "dams"] {
        let ids = values.get(list).lines().map(str::trim);
        request[list] = ids.filter(|id| !id.is_empty()).collect();
    }
    if let Some(best) = request.get_mut("best") {
        let chosen = traits.get(values.get("by").parse().unwrap_or(0));
        let chosen =
            chosen.ok_or_else(|| Problem::request("by", "the evaluation has no such trait"))?;
        best["trait"] = json!(chosen.trait_name);
        best["term"] = json!(chosen.term);
    }
    Ok(request)
}

fn as_sheet(matings: &[Mating], traits: &[ShownTrait]) -> Result<Vec<u8>> {
    let mut header =
        Vec::from(["dam", "sire", "inbreeding", "genomic_inbreeding"].map(String::from));
    header.extend(traits.iter().map(trait_heading));
    let row = |mating: &Mating| {
        let mut row = vec![
            Cell::from(&*mating.dam),
            Cell::from(&*mating.sire),
            mating.inbreeding.into(),
            mating.genomic_inbreeding.into(),
        ];
        row.extend(mating.values.iter().map(|value| Cell::from(value.shown)));
        row
    };
    sheet::write(&header, matings.iter().map(row))
}

fn answer(subject: &str, found: &Matings, traits: &[ShownTrait]) -> Markup {
    let mut headings = Vec::from(["Dam", "Sire", "Inbreeding#", "By genotypes#"].map(String::from));
    headings.extend(
        traits
            .iter()
            .map(|shown| format!("{}#", trait_heading(shown))),
    );
    let row = |mating: &Mating| {
        let mut row = vec![
            cell(animal_link(subject, &mating.dam)),
            cell(animal_link(subject, &mating.sire)),
            figure(percent(mating.inbreeding)),
            figure(percent(mating.genomic_inbreeding)),
        ];
        let values = mating.values.iter().zip(traits);
        row.extend(values.map(|(value, shown)| figure(as_shown(value.shown, shown))));
        row
    };

    let first = &found.matings[..found.matings.len().min(MOST_SHOWN)];
    html! { section #matings {
        h2 { "Expected progeny" }
        (notices::warnings(&found.warnings, None))
        @if first.len() < found.matings.len() {
            p.hint { "The first " (first.len()) " of " (count(found.matings.len())) ". The download has all." }
        }
        (table(&headings, rows(first, row), "No mating is within the limit."))
    } }
}

pub async fn show(
    Extension(visitor): Visiting,
    Subject(subject): Subject,
    values: Values,
) -> Shown {
    let Outline { traits, .. } = visitor.get(&format!("{subject}/overview")).await?;
    let path = format!("{subject}/matings");
    let request = request(&traits, &values);
    let mut found: Result<Option<Matings>> = Ok(None);
    if !values.get("do").is_empty() {
        found = match &request {
            Ok(request) => visitor.post(&path, request).await,
            Err(problem) => Err(problem.clone()),
        };
    }
    if let (Ok(Some(found)), "download") = (&found, values.get("do")) {
        return Ok(sheet::attachment(
            "matings.csv",
            as_sheet(&found.matings, &traits)?,
        ));
    }

    let problem = found.as_ref().err();
    let body = html! {
        (back_to(&subject))
        form.card method="post" {
            (form::render(&fields(&traits), &values, problem))
            .actions {
                button name="do" value="show" { "Plan" }
                button.quiet name="do" value="download" { "↓ Download" }
            }
            @if let Ok(request) = &request { (command(&visitor.curl("POST", &path, request))) }
        }
        @if let Ok(Some(found)) = &found { (answer(&subject, found, &traits)) }
    };
    let status = problem.map(status_of).unwrap_or_default();
    Ok((status, Page::new("Plan matings", body)).into_response())
}
