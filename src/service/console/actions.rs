//! What can be started from an evaluation. Each is a form whose fields make one request to the API.

use axum::Extension;
use axum::extract::Path;
use axum::response::IntoResponse;
use maud::html;
use serde_json::{Value, json};

use super::animals::back_to;
use super::form::{self, Field, Input, Values, options, resources};
use super::layout::{Page, Shown, go_to, status_of};
use super::parts::{self, list, text};
use super::visitor::{Subject, Visiting, Visitor, encode, json_of};
use crate::problem::{Code, Problem, Result};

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

fn export_fields(evaluation: &Value, proofs: Field, profiles: &Value) -> Vec<Field> {
    let files = [
        ("csv", "CSV"),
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
                Field::new("herd", "The records' herd column", Input::Text).hint("For the sires' herd counts."),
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

pub async fn show(
    Extension(visitor): Visiting,
    Subject(subject): Subject,
    Path((_, name)): Path<(String, String)>,
) -> Shown {
    let values = Values(vec![("files".into(), "csv".into())]);
    Ok(action(&visitor, &subject, &name, &values)
        .await?
        .page(&visitor, (&name, &subject), &values, None)
        .into_response())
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
        (Ok((_, file)), "exports") => Ok(file),
        (Ok((release, _)), "publish") => go_to(&release),
        (Ok((_, accepted)), _) => go_to(&format!("/jobs/{}", text(&json_of(accepted).await?["job"]))),
        (Err(problem), _) => {
            Ok((status_of(&problem), action.page(&visitor, (&name, &subject), &values, Some(&problem))).into_response())
        }
    }
}
