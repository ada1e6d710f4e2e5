//! Predicting from a pasted or uploaded genotype.

use axum::Extension;
use axum::extract::{FromRequest, Request};
use maud::{Markup, html};
use serde_json::json;

use crate::formats::csv_output::Cell;
use crate::genetics::follow_ups::prediction::Prediction;
use crate::genetics::follow_ups::presentation::ShownTrait;
use crate::problem::{Problem, Result};
use crate::service::console::parts::form::{self, Field, Input, Values};
use crate::service::console::parts::links::back_to;
use crate::service::console::parts::numbers::{
    as_shown, capitalised, percent, trait_heading, whole_percentile,
};
use crate::service::console::parts::page::{Page, Shown};
use crate::service::console::parts::tables::{Row, cell, figure, table};
use crate::service::console::parts::uploads::{drop_zone, options_form};
use crate::service::console::parts::{imputation, notices, sheet, traits};
use crate::service::console::visitor::{Subject, Visiting};
use crate::service::http::{Outline, is_multipart};
use crate::service::operations::predict::Predictions;

fn fields() -> [Field; 4] {
    [
        Field::new("id", "The new animal's identifier", Input::Text),
        Field::new("sire", "Sire, if known", Input::Text),
        Field::new("dam", "Dam, if known", Input::Text),
        Field::new("genotype", "Genotype", Input::Lines(8)).hint(
            "A digit for each SNP (0, 1, 2, or 5 for missing), in the order of the evaluation's \
             first genotype file.",
        ),
    ]
}

fn rows_of(prediction: &Prediction, shown_traits: &[ShownTrait]) -> Vec<Row> {
    let animal = cell(&prediction.animal);
    let notes = cell(html! {
        @if let Some(note) = &prediction.imputation { (imputation::note(note)) }
        @for warning in &prediction.warnings { p.note { (capitalised(&warning.detail)) } }
        @if let Some(error) = &prediction.error { p.note { (capitalised(&error.detail)) } }
    });
    if prediction.values.is_empty() {
        return vec![vec![animal, cell(""), cell(""), cell(""), cell(""), notes]];
    }

    let values = prediction.values.iter().zip(shown_traits);
    let rows = values.map(|(value, shown)| {
        vec![
            animal.clone(),
            cell(html! { (trait_heading(shown)) (traits::chances(&value.chances)) }),
            figure(as_shown(value.reading.shown, shown)),
            figure(whole_percentile(value.reading.percentile)),
            figure(percent(value.reliability)),
            notes.clone(),
        ]
    });
    rows.collect()
}

/// A row for each animal.
fn as_sheet(predictions: &[Prediction], traits: &[ShownTrait]) -> Result<Vec<u8>> {
    let mut header = vec!["animal".to_string()];
    for shown in traits {
        let others = ["percentile", "reliability"].map(|what| format!("{} {what}", shown.label));
        header.extend([trait_heading(shown)].into_iter().chain(others));
    }
    header.push("notes".into());

    let row = |prediction: &Prediction| {
        let mut row = vec![Cell::from(prediction.animal.as_str())];
        for value in &prediction.values {
            let figures = [
                Some(value.reading.shown),
                value.reading.percentile,
                value.reliability,
            ];
            row.extend(figures.map(Cell::from));
        }
        row.resize(1 + 3 * traits.len(), Cell::Empty);
        let warnings = prediction
            .warnings
            .iter()
            .map(|warning| warning.detail.as_str());
        let error = prediction.error.iter().map(|error| error.detail.as_str());
        row.push(Vec::from_iter(warnings.chain(error)).join("; ").into());
        row
    };
    sheet::write(&header, predictions.iter().map(row))
}

fn answers(answer: &Predictions, traits: &[ShownTrait]) -> Result<Markup> {
    let headings = [
        "Animal",
        "Trait",
        "Value#",
        "Percentile#",
        "Reliability#",
        "Notes",
    ];
    let predictions = answer.predictions.iter();
    let rows = predictions.flat_map(|prediction| rows_of(prediction, traits));
    let file = as_sheet(&answer.predictions, traits)?;
    Ok(html! { section #predictions {
        (notices::warnings(&answer.warnings, None))
        p { (sheet::embedded("predictions.csv", &file, "These predictions")) }
        (table(&headings, rows.collect(), "The file has no animals."))
        (notices::guesses(&answer.guesses))
    } })
}

fn page(
    subject: &str,
    values: &Values,
    answer: Option<Markup>,
    problem: Option<&Problem>,
) -> Shown {
    let action = format!("{subject}/predict");
    let about =
        "Any format that uploads take. Add a file with \"pedigree\" in its name to give parents.";
    let body = html! {
        (back_to(subject))
        @if let Some(answer) = answer { (answer) }
        h2 { "One animal" }
        form.card #paste method="post" action=(action) {
            (form::render(&fields(), values, problem))
            button { "Predict" }
        }
        h2 { "A file of animals" }
        (drop_zone(&action, "batch", "Genotypes", about))
        #outcome {}
        (options_form(&Values::default()))
    };
    Page::shown("Predict new animals", body)
}

pub async fn show(Extension(visitor): Visiting, Subject(subject): Subject) -> Shown {
    visitor
        .send(
            "GET",
            &format!("{subject}/overview"),
            &serde_json::Value::Null,
        )
        .await?;
    page(&subject, &Values::default(), None, None)
}

pub async fn submit(
    Extension(visitor): Visiting,
    Subject(subject): Subject,
    request: Request,
) -> Shown {
    let Outline { traits, .. } = visitor.get(&format!("{subject}/overview")).await?;
    let path = format!("{subject}/predictions");
    if is_multipart(&request) {
        let path = format!("{path}?{}", request.uri().query().unwrap_or_default());
        return page(
            &subject,
            &Values::default(),
            Some(answers(&visitor.pass_on(&path, request).await?, &traits)?),
            None,
        );
    }

    let values = Values::from_request(request, &()).await?;
    let mut animal = form::request(&fields(), &values, json!({"id": "new animal"}))?;
    animal["genotype"] = values
        .get("genotype")
        .split_whitespace()
        .collect::<String>()
        .into();
    let answer: Predictions = visitor.post(&path, &json!({"animals": [animal]})).await?;

    let Some(mut refusal) = answer.predictions[0].error.clone() else {
        return page(&subject, &values, Some(answers(&answer, &traits)?), None);
    };
    refusal.path.get_or_insert("genotype".into());
    page(&subject, &values, None, Some(&refusal.into()))
}
