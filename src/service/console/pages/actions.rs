//! What can be started from an evaluation. Each is a form whose fields make one request to the API.

use axum::Extension;
use axum::extract::Path;
use axum::http::{HeaderValue, header};
use axum::response::{IntoResponse, Response};
use maud::html;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::genetics::inputs::request::{EvaluationRequest, INDEX, Model};
use crate::problem::{Code, Problem, Result};
use crate::service::console::parts::form::{
    self, Field, Input, Values, animal_choice, options, resources,
};
use crate::service::console::parts::links::{back_to, command};
use crate::service::console::parts::page::{Failure, Page, Shown, go_to, status_of};
use crate::service::console::visitor::{Subject, Visiting, Visitor, read};
use crate::service::http::WARNING_HEADER;
use crate::service::store::export_profiles::ExportProfile;
use crate::service::store::listing::Listed;
use crate::service::store::submission::Accepted;

enum Kind {
    Reliabilities,
    Deregression,
    Validation,
    Export,
}

struct Action {
    kind: Kind,
    title: &'static str,
    about: &'static str,
    fields: Vec<Field>,
}

/// The POST to the API that a form means.
struct Call {
    path: String,
    body: Value,
}

#[derive(Deserialize)]
struct Evaluation {
    id: String,
    request: EvaluationRequest,
}

fn herd_field() -> Field {
    Field::new("herd", "The records' herd column", Input::Text).hint("For the sires' herd counts.")
}

/// Where the model has several terms, or indexes. The usual one comes first, and is not sent.
fn term_field(path: &str, model: &Model) -> Option<Field> {
    let usual = model.usual_term();
    let terms = model
        .genetic()
        .all_terms()
        .into_iter()
        .map(|term| term.name);
    let others = terms
        .chain(model.indexes.first().map(|_| INDEX.into()))
        .filter(|name| *name != usual);

    let mut choices = vec![(String::new(), usual.clone())];
    choices.extend(others.map(|name| (name.clone(), name)));
    (choices.len() > 1).then(|| Field::new(path, "Genetic term", Input::One(choices)))
}

fn export_fields(model: &Model, proofs: Field, profiles: &[ExportProfile]) -> Vec<Field> {
    let files = [
        ("spreadsheet", "CSV for a spreadsheet"),
        ("csv", "CSV for programs"),
        ("icar", "ICAR JSON"),
        ("200", "200 pedigree"),
        ("300", "300 values"),
        ("301", "301 parameters"),
        ("700", "700 genomic values"),
        ("701", "701 parameters"),
    ];

    let saved = profiles
        .iter()
        .map(|profile| (profile.name.as_str(), profile.name.as_str()));
    let mut fields = vec![
        Field::new("files", "Files", Input::Several(options(&files)))
            .hint("Several come as one zip. Only Interbull's need the codes below."),
        proofs,
        Field::one_of(
            "profile",
            "Saved settings",
            &[("", "None: those below")]
                .into_iter()
                .chain(saved)
                .collect::<Vec<_>>(),
        ),
        Field::new("settings.breed", "Breed", Input::Text).hint("Such as HOL."),
        Field::new("settings.population", "Population", Input::Text).hint("Such as USA."),
        Field::new("settings.base_code", "Base code", Input::Text).hint("Such as H10CB05."),
        Field::new(
            "settings.identifiers.column",
            "Pedigree column with international identifiers",
            Input::Text,
        ),
        Field::new(
            "settings.identifiers.rule.breed",
            "Or make identifiers: breed",
            Input::Text,
        ),
        Field::new(
            "settings.identifiers.rule.country",
            "Or make identifiers: country",
            Input::Text,
        ),
        Field::new(
            "settings.publication.min_daughters",
            "Official from so many daughters",
            Input::Number,
        ),
        Field::new(
            "settings.publication.min_herds",
            "Official from so many herds",
            Input::Number,
        ),
    ];

    fields.extend(term_field("settings.term", model));
    for name in model
        .traits
        .iter()
        .chain(model.indexes.iter().map(|index| &index.name))
    {
        fields.push(
            Field::within(
                &["settings", "traits", name, "code"],
                format!("Code of {name}"),
                Input::Text,
            )
            .hint("Three letters, such as mil."),
        );
    }
    fields.extend(animal_choice("settings.base.", "Base"));
    fields
}

fn proofs_field(deregressions: &[Listed], label: &str, none: &str) -> Field {
    Field::new(
        "deregression",
        label,
        Input::One(resources(deregressions, Some(none))),
    )
}

fn reliabilities() -> Action {
    Action {
        kind: Kind::Reliabilities,
        title: "Compute reliabilities",
        about: "Exact where that is affordable, and otherwise approximated and calibrated on \
                an exact sample.",
        fields: vec![
            Field::one_of(
                "method",
                "Method",
                &[
                    ("auto", "auto"),
                    ("exact", "exact"),
                    ("blended", "blended"),
                    ("direct", "direct"),
                ],
            ),
            Field::one_of(
                "scheme",
                "Scheme of the approximation",
                &[("E", "E"), ("D", "D"), ("C", "C"), ("B", "B"), ("A", "A")],
            ),
            herd_field(),
        ],
    }
}

fn deregression(model: &Model) -> Action {
    let proofs_for = Field::one_of(
        "for",
        "Proofs for",
        &[
            ("recorded", "Animals with records"),
            ("sires", "Sires, from their daughters"),
        ],
    );
    Action {
        kind: Kind::Deregression,
        title: "Deregress",
        about: "The job evaluates its own proofs again, and fails unless the breeding values \
                come back.",
        fields: [proofs_for, herd_field()]
            .into_iter()
            .chain(term_field("term", model))
            .collect(),
    }
}

fn validation(deregressions: &[Listed]) -> Action {
    Action {
        kind: Kind::Validation,
        title: "Validate",
        about: "Evaluates without the later records and with them, and compares the two for \
                the focal animals.",
        fields: [
            Field::new(
                "cutoff.column",
                "The records' column that tells the time",
                Input::Text,
            ),
            Field::new(
                "cutoff.after",
                "Later records are those after",
                Input::NumberOrText,
            )
            .hint("A number, or a date as 2024-12-31."),
            proofs_field(
                deregressions,
                "Predictive ability against",
                "Adjusted records",
            ),
        ]
        .into_iter()
        .chain(animal_choice("focal.", "Focal animals"))
        .collect(),
    }
}

fn export(fields: Vec<Field>) -> Action {
    Action {
        kind: Kind::Export,
        title: "Export",
        about: "Breeding values or deregressed proofs, for Interbull, for ICAR or as plain \
                CSV.",
        fields,
    }
}

async fn action(visitor: &Visitor, subject: &str, name: &str) -> Result<Action> {
    let evaluation: Evaluation = visitor.get(subject).await?;
    let path = format!("/deregressions?evaluation={}", evaluation.id);
    let deregressions = visitor.items(&path).await?;

    Ok(match name {
        "reliabilities" => reliabilities(),
        "deregressions" => deregression(&evaluation.request.model),
        "validations" => validation(&deregressions),
        "exports" => {
            let proofs = proofs_field(&deregressions, "Numbers", "Breeding values");
            let profiles = visitor.items("/export-profiles").await?;
            export(export_fields(&evaluation.request.model, proofs, &profiles))
        }
        _ => return Err(Problem::new(Code::NotFound, "there is no such page")),
    })
}

impl Action {
    fn call(&self, subject: &str, values: &Values) -> Result<Call> {
        let post = |path: &str, start: Value| {
            let body = form::request(&self.fields, values, start)?;
            Ok(Call {
                path: path.into(),
                body,
            })
        };

        let evaluation = json!({"evaluation": subject.rsplit('/').next()});
        match &self.kind {
            Kind::Reliabilities => post("/reliabilities", evaluation),
            Kind::Deregression => post("/deregressions", evaluation),
            Kind::Validation => post("/validations", evaluation),
            Kind::Export => post(&format!("{subject}/exports"), json!({})),
        }
    }

    fn page(
        &self,
        visitor: &Visitor,
        subject: &str,
        values: &Values,
        problem: Option<&Problem>,
    ) -> Page {
        let body = html! {
            (back_to(subject))
            p.lead { (self.about) }
            form.card #action method="post" {
                (form::render(&self.fields, values, problem))
                button { (self.title) }
                @if let Ok(call) = self.call(subject, values) {
                    (command(&visitor.curl("POST", &call.path, &call.body)))
                }
            }
        };
        Page::new(self.title, body)
    }

    async fn carry_out(&self, visitor: &Visitor, subject: &str, values: &Values) -> Shown {
        let call = self.call(subject, values)?;
        let answer = visitor.send("POST", &call.path, &call.body).await?;
        match self.kind {
            Kind::Export => deliver(answer, subject, values),
            _ => {
                let accepted: Accepted = read(answer).await?;
                go_to(&format!("/jobs/{}", accepted.job.unwrap_or_default()))
            }
        }
    }
}

/// With an export's values in the query, this is the download that follows its warnings.
pub async fn show(
    Extension(visitor): Visiting,
    Subject(subject): Subject,
    Path((_, name)): Path<(String, String)>,
    query: Values,
) -> Shown {
    let action = action(&visitor, &subject, &name).await?;
    if matches!(action.kind, Kind::Export) && !query.get("files").is_empty() {
        let call = action.call(&subject, &query)?;
        return Ok(visitor.send("POST", &call.path, &call.body).await?);
    }
    let values = Values(vec![("files".into(), "spreadsheet".into())]);
    Ok(action
        .page(&visitor, &subject, &values, None)
        .into_response())
}

/// A browser shows no headers, so an export with warnings gets a page, from which the download
/// starts.
fn deliver(file: Response, subject: &str, values: &Values) -> Shown {
    let detail = |header: &HeaderValue| {
        let (_, detail) = header.to_str().ok()?.split_once(": ")?;
        Some(percent_decode_str(detail).decode_utf8_lossy().into_owned())
    };
    let warnings = Vec::from_iter(
        file.headers()
            .get_all(WARNING_HEADER)
            .iter()
            .filter_map(detail),
    );
    if warnings.is_empty() {
        return Ok(file);
    }

    let download = format!("{subject}/start/exports?{}", values.query(|_| true));
    let body = html! {
        (back_to(subject))
        p.lead { "The download starts by itself. Read these before you send it on." }
        @for warning in warnings { p.notice { (warning) } }
        .actions { a.button href=(download) { "Download" } }
    };
    Ok((
        [(header::REFRESH, format!("0; url={download}"))],
        Page::new("Export", body),
    )
        .into_response())
}

pub async fn submit(
    Extension(visitor): Visiting,
    Subject(subject): Subject,
    Path((_, name)): Path<(String, String)>,
    values: Values,
) -> Shown {
    let action = action(&visitor, &subject, &name).await?;
    action
        .carry_out(&visitor, &subject, &values)
        .await
        .or_else(|Failure(problem)| {
            let page = action.page(&visitor, &subject, &values, Some(&problem));
            Ok((status_of(&problem), page).into_response())
        })
}
