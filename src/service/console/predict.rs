//! Predicting from a pasted or uploaded genotype.

use axum::Extension;
use axum::extract::{FromRequest, Request};
use maud::{Markup, html};
use serde_json::{Value, json};

use super::animals::back_to;
use super::datasets::{drop_zone, options_form};
use super::form::{self, Field, Input, Values};
use super::layout::{Page, Shown};
use super::parts::{self, cell, component, figure, list, number, percent, text};
use super::visitor::{Subject, Visiting};
use crate::problem::Problem;

fn fields() -> [Field; 4] {
    [
        Field::new("id", "The new animal's identifier", Input::Text),
        Field::new("sire", "Sire, if known", Input::Text),
        Field::new("dam", "Dam, if known", Input::Text),
        Field::new("genotype", "Genotype", Input::Lines(8)).hint(
            "A digit for each SNP (0, 1, 2, or 5 for missing), in the order of the evaluation's first genotype file.",
        ),
    ]
}

fn answers(answer: &Value) -> Markup {
    let mut rows = Vec::new();
    for prediction in list(&answer["predictions"]) {
        let (animal, notes) =
            (cell(text(&prediction["animal"])), list(&prediction["warnings"]).iter().chain([&prediction["error"]]));
        let notes = cell(
            html! { @for note in notes.filter(|note| !note.is_null()) { p.note { (parts::capitalised(text(&note["detail"]))) } } },
        );
        let row = |value: &Value| {
            vec![
                animal.clone(),
                cell(component(value)),
                figure(number(&value["ebv"])),
                figure(percent(&value["reliability"])),
                notes.clone(),
            ]
        };
        match list(&prediction["values"]) {
            [] => rows.push(vec![animal.clone(), cell(""), cell(""), cell(""), notes.clone()]),
            values => rows.extend(values.iter().map(row)),
        }
    }
    html! { section #predictions {
        (parts::warnings(&answer["warnings"], None))
        (parts::table(&["Animal", "Trait", "Value#", "Reliability#", "Notes"], rows, "The file has no animals."))
        (parts::guesses(&answer["guesses"]))
    } }
}

fn page(subject: &str, values: &Values, answer: Option<&Value>, problem: Option<&Problem>) -> Shown {
    let action = format!("{subject}/predict");
    let body = html! {
        (back_to(subject))
        @if let Some(answer) = answer { (answers(answer)) }
        h2 { "One animal" }
        form.card #paste method="post" action=(action) { (form::render(&fields(), values, problem)) button { "Predict" } }
        h2 { "A file of animals" }
        (drop_zone(&action, "batch", "Genotypes", "Any format that uploads take. Add a file with \"pedigree\" in its name to give parents."))
        #outcome {}
        (options_form(&Values::default()))
    };
    Page::shown("Predict new animals", body)
}

pub async fn show(Extension(visitor): Visiting, Subject(subject): Subject) -> Shown {
    visitor.get(&format!("{subject}/overview")).await?;
    page(&subject, &Values::default(), None, None)
}

pub async fn submit(Extension(visitor): Visiting, Subject(subject): Subject, request: Request) -> Shown {
    let path = format!("{subject}/predictions");
    if crate::service::http::is_multipart(&request) {
        let path = format!("{path}?{}", request.uri().query().unwrap_or_default());
        return page(&subject, &Values::default(), Some(&visitor.pass_on(&path, request).await?), None);
    }
    let values = Values::from_request(request, &()).await?;
    let mut animal = form::request(&fields(), &values, json!({"id": "new animal"}))?;
    animal["genotype"] = values.get("genotype").split_whitespace().collect::<String>().into();
    let answer = visitor.send("POST", &path, &json!({"animals": [animal]})).await?;
    match serde_json::from_value::<Problem>(answer["predictions"][0]["error"].clone()) {
        Ok(refusal) => {
            page(&subject, &values, None, Some(&if refusal.path.is_some() { refusal } else { refusal.at("genotype") }))
        }
        Err(_) => page(&subject, &values, Some(&answer), None),
    }
}
