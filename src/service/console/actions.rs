//! What can be started from an evaluation. Each is a form whose fields make one request to the API.

use axum::Extension;
use axum::extract::Path;
use axum::http::{HeaderValue, header};
use axum::response::{IntoResponse, Response};
use maud::html;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::animals::back_to;
use super::form::{self, Field, Input, Values, options, resources};
use super::layout::{Page, Shown, go_to, status_of};
use super::parts::{self, list, text};
use super::visitor::{Subject, Visiting, Visitor, encode, json_of};
use crate::problem::{Code, Problem, Result};
use crate::service::http::WARNING_HEADER;

pub const FOLLOW_UPS: [(&str, &str); 4] = [
    ("reliabilities", "Reliabilities"),
    ("deregressions", "Deregress"),
    ("validations", "Validate"),
    ("exports", "Export"),
];

/// A field of the form for publishing that is no part of the request.
const WITHOUT_BASE: &str = "without_base";

struct Action {
    title: &'static str,
    about: &'static str,
    fields: Vec<Field>,
    /// For publishing: the base of the release's latest version, or null.
    earlier_base: Value,
}

fn one(path: &str, label: &str, pairs: &[(&str, &str)]) -> Field {
    Field::new(path, label, Input::One(options(pairs)))
}

fn base(path: &str, what: &str) -> [Field; 3] {
    [
        Field::new(&format!("{path}.born_from"), format!("{what}: born from (year)"), Input::Number),
        Field::new(&format!("{path}.born_to"), format!("{what}: born until (year)"), Input::Number),
        one(&format!("{path}.sex"), &format!("{what}: sex"), &[("", "Both"), ("male", "Males"), ("female", "Females")]),
    ]
}

fn herd_field() -> Field {
    Field::new("herd", "The records' herd column", Input::Text).hint("For the sires' herd counts.")
}

fn export_fields(evaluation: &Value, proofs: Field, profiles: &Value) -> Vec<Field> {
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
    let saved = list(&profiles["items"]).iter().map(|profile| (text(&profile["name"]), text(&profile["name"])));
    let mut fields = vec![
        Field::new("files", "Files", Input::Several(options(&files)))
            .hint("Several come as one zip. Only Interbull's need the codes below."),
        proofs,
        one("profile", "Saved settings", &[("", "None: those below")].into_iter().chain(saved).collect::<Vec<_>>()),
        Field::new("settings.breed", "Breed", Input::Text).hint("Such as HOL."),
        Field::new("settings.population", "Population", Input::Text).hint("Such as USA."),
        Field::new("settings.base_code", "Base code", Input::Text).hint("Such as H10CB05."),
        Field::new("settings.identifiers.column", "Pedigree column with international identifiers", Input::Text),
        Field::new("settings.identifiers.rule.breed", "Or make identifiers: breed", Input::Text),
        Field::new("settings.identifiers.rule.country", "Or make identifiers: country", Input::Text),
        Field::new("settings.publication.min_daughters", "Official from so many daughters", Input::Number),
        Field::new("settings.publication.min_herds", "Official from so many herds", Input::Number),
    ];
    for name in list(&evaluation["request"]["model"]["traits"]).iter().map(text) {
        fields.push(
            Field::within(&["settings", "traits", name, "code"], format!("Code of {name}"), Input::Text)
                .hint("Three letters, such as mil."),
        );
    }
    fields.extend(base("settings.base", "Base"));
    fields
}

async fn earlier_base(visitor: &Visitor, release: &str) -> Result<Value> {
    if release.is_empty() {
        return Ok(Value::Null);
    }
    let release = match visitor.get(&format!("/releases/{}", encode(release))).await {
        Err(problem) if problem.code == Code::NotFound => return Ok(Value::Null),
        found => found?,
    };
    let latest = list(&release["history"]).iter().find(|version| version["state"] != "rolled_back");
    Ok(latest.map_or(Value::Null, |version| version["base"].clone()))
}

async fn action(visitor: &Visitor, subject: &str, name: &str, values: &Values) -> Result<Action> {
    let evaluation = visitor.get(subject).await?;
    let deregressions = visitor.get(&format!("/deregressions?evaluation={}", text(&evaluation["id"]))).await?;
    let proofs = |label, none| Field::new("deregression", label, Input::One(resources(&deregressions, Some(none))));
    Ok(match name {
        "reliabilities" => Action {
            earlier_base: Value::Null,
            title: "Compute reliabilities",
            about: "Exact where that is affordable, and otherwise approximated and calibrated on an exact sample.",
            fields: vec![
                one(
                    "method",
                    "Method",
                    &[("auto", "auto"), ("exact", "exact"), ("blended", "blended"), ("direct", "direct")],
                ),
                one(
                    "scheme",
                    "Scheme of the approximation",
                    &[("E", "E"), ("D", "D"), ("C", "C"), ("B", "B"), ("A", "A")],
                ),
                herd_field(),
            ],
        },
        "deregressions" => Action {
            earlier_base: Value::Null,
            title: "Deregress",
            about: "The job evaluates its own proofs again, and fails unless the breeding values come back.",
            fields: vec![
                one(
                    "for",
                    "Proofs for",
                    &[("recorded", "Animals with records"), ("sires", "Sires, from their daughters")],
                ),
                herd_field(),
            ],
        },
        "validations" => Action {
            earlier_base: Value::Null,
            title: "Validate",
            about: "Evaluates without the later records and with them, and compares the two for the focal animals.",
            fields: [
                Field::new("cutoff.column", "The records' column that tells the time", Input::Text),
                Field::new("cutoff.after", "Later records are those after", Input::NumberOrText)
                    .hint("A number, or a date as 2024-12-31."),
                proofs("Predictive ability against", "Adjusted records"),
            ]
            .into_iter()
            .chain(base("focal", "Focal animals"))
            .collect(),
        },
        "exports" => Action {
            earlier_base: Value::Null,
            title: "Export",
            about: "Breeding values or deregressed proofs, for Interbull, for ICAR or as plain CSV.",
            fields: export_fields(
                &evaluation,
                proofs("Numbers", "Breeding values"),
                &visitor.get("/export-profiles").await?,
            ),
        },
        "publish" => Action {
            earlier_base: earlier_base(visitor, values.get("name").trim()).await?,
            title: "Publish",
            about: "Portal keys see the values at once, or when the embargo ends. Compare with the last release first.",
            fields: [
                Field::new("name", "Release", Input::Text).hint("An existing name gets a new version."),
                Field::new("embargo_until", "Embargo until (UTC)", Input::Time),
                one(
                    WITHOUT_BASE,
                    "If no genetic base is given below",
                    &[("", "Keep the base that the release has"), ("none", "Publish without a base")],
                ),
            ]
            .into_iter()
            .chain(base("base", "Genetic base"))
            .collect(),
        },
        _ => return Err(Problem::new(Code::NotFound, "there is no such page")),
    })
}

impl Action {
    /// The method, path and body of the call that the form means.
    fn call(&self, name: &str, subject: &str, values: &Values) -> Result<(&'static str, String, Value)> {
        let start = if name == "exports" { json!({}) } else { json!({"evaluation": subject.rsplit('/').next()}) };
        let mut body = form::request(&self.fields, values, start)?;
        Ok(match name {
            "exports" => ("POST", format!("{subject}/exports"), body),
            "publish" => {
                let release = body.as_object_mut().and_then(|fields| fields.remove("name"));
                let release = release.ok_or_else(|| Problem::request("name", "give the release a name"))?;
                let drops_base = body.as_object_mut().and_then(|fields| fields.remove(WITHOUT_BASE)).is_some();
                if body["base"].is_null() && !drops_base && !self.earlier_base.is_null() {
                    body["base"] = self.earlier_base.clone();
                }
                ("PUT", format!("/releases/{}", encode(text(&release))), body)
            }
            _ => ("POST", format!("/{name}"), body),
        })
    }

    fn page(
        &self,
        visitor: &Visitor,
        (name, subject): (&str, &str),
        values: &Values,
        problem: Option<&Problem>,
    ) -> Page {
        let body = html! {
            (back_to(subject))
            p.lead { (self.about) }
            form.card #action method="post" {
                (form::render(&self.fields, values, problem))
                button { (self.title) }
                @if let Ok((method, path, body)) = self.call(name, subject, values) { (parts::command(&visitor.curl(method, &path, &body))) }
            }
        };
        Page::new(self.title, body)
    }
}

/// With an export's values in the query, this is the download that follows its warnings.
pub async fn show(
    Extension(visitor): Visiting,
    Subject(subject): Subject,
    Path((_, name)): Path<(String, String)>,
    query: Values,
) -> Shown {
    let action = action(&visitor, &subject, &name, &query).await?;
    if name == "exports" && !query.get("files").is_empty() {
        let (method, path, body) = action.call(&name, &subject, &query)?;
        return Ok(visitor.call(method, &path, "application/json", body.to_string().into()).await?);
    }
    let values = Values(vec![("files".into(), "spreadsheet".into())]);
    Ok(action.page(&visitor, (&name, &subject), &values, None).into_response())
}

/// A browser shows no headers, so an export with warnings gets a page, from which the download starts.
fn deliver(file: Response, subject: &str, values: &Values) -> Shown {
    let detail = |header: &HeaderValue| {
        let (_, detail) = header.to_str().ok()?.split_once(": ")?;
        Some(percent_decode_str(detail).decode_utf8_lossy().into_owned())
    };
    let warnings = Vec::from_iter(file.headers().get_all(WARNING_HEADER).iter().filter_map(detail));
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
    Ok(([(header::REFRESH, format!("0; url={download}"))], Page::new("Export", body)).into_response())
}

pub async fn submit(
    Extension(visitor): Visiting,
    Subject(subject): Subject,
    Path((_, name)): Path<(String, String)>,
    values: Values,
) -> Shown {
    let action = action(&visitor, &subject, &name, &values).await?;
    let answer = match action.call(&name, &subject, &values) {
        Ok((method, path, body)) => {
            visitor.call(method, &path, "application/json", body.to_string().into()).await.map(|answer| (path, answer))
        }
        Err(problem) => Err(problem),
    };
    match (answer, name.as_str()) {
        (Ok((_, file)), "exports") => deliver(file, &subject, &values),
        (Ok((release, _)), "publish") => go_to(&release),
        (Ok((_, accepted)), _) => go_to(&format!("/jobs/{}", text(&json_of(accepted).await?["job"]))),
        (Err(problem), _) => {
            Ok((status_of(&problem), action.page(&visitor, (&name, &subject), &values, Some(&problem))).into_response())
        }
    }
}
