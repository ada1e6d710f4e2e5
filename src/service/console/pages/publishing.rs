//! Publishing an evaluation: once, or as a routine that does so every month.

use axum::Extension;
use axum::http::Uri;
use axum::response::IntoResponse;
use maud::html;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::genetics::follow_ups::base::Base;
use crate::genetics::inputs::request::EvaluationRequest;
use crate::genetics::model::design::Component;
use crate::problem::{Problem, Result};
use crate::service::console::parts::form::{self, Field, Input, Values};
use crate::service::console::parts::links::{back_to, command, encode};
use crate::service::console::parts::page::{Page, Shown, go_to, status_of};
use crate::service::console::parts::presentation::ReleaseFields;
use crate::service::console::visitor::{Subject, Visiting, Visitor};
use crate::service::operations::publish::Release;
use crate::service::operations::upload::DatasetResult;

/// Each gate with its label, its hint and the limit that the form starts with.
const GATES: [[&str; 4]; 6] = [
    [
        "min_correlation",
        "Least correlation with the release",
        "",
        "0.97",
    ],
    [
        "max_trend_change",
        "Largest change of the trend",
        "In genetic SD a year.",
        "",
    ],
    [
        "max_proven_sire_change",
        "Largest move of a proven sire",
        "In genetic SD.",
        "1",
    ],
    [
        "max_animal_fall",
        "Largest fall in animals",
        "As a share.",
        "0.01",
    ],
    [
        "max_record_fall",
        "Largest fall in records",
        "As a share.",
        "0.01",
    ],
    [
        "max_new_parent_conflicts",
        "Most new parent conflicts",
        "",
        "",
    ],
];

#[derive(Deserialize)]
struct Evaluation {
    id: String,
    request: EvaluationRequest,
    #[serde(default)]
    components: Vec<Component>,
}

/// A form that makes one PUT to the API, at an address with the name that it is given.
struct Form {
    title: &'static str,
    about: &'static str,
    collection: &'static str,
    fields: Vec<Field>,
    release: ReleaseFields,
    /// The request before any field is put in it.
    start: Value,
}

async fn earlier_base(visitor: &Visitor, release: &str) -> Result<Option<Base>> {
    if release.is_empty() {
        return Ok(None);
    }
    let release: Option<Release> = visitor
        .find(&format!("/releases/{}", encode(release)))
        .await?;
    let mut versions = release.into_iter().flat_map(|release| release.history);
    Ok(versions
        .find(|version| version.state != "rolled_back")
        .and_then(|latest| latest.base))
}

async fn publication(visitor: &Visitor, evaluation: Evaluation, values: &Values) -> Result<Form> {
    let base = earlier_base(visitor, values.get("name").trim()).await?;
    Ok(Form {
        title: "Publish",
        about: "Portal keys see the values at once, or when the embargo ends. Compare with the \
            last release first.",
        collection: "releases",
        fields: vec![
            Field::new("name", "Release", Input::Text).hint("An existing name gets a new version."),
            Field::new("embargo_until", "Embargo until (UTC)", Input::Time),
        ],
        release: ReleaseFields::new("", evaluation.components, base),
        start: json!({"evaluation": evaluation.id}),
    })
}

async fn routine(visitor: &Visitor, evaluation: Evaluation, values: &Values) -> Result<Form> {
    let path = format!("/datasets/{}", evaluation.request.phenotypes);
    let records: DatasetResult = visitor.get(&path).await?;
    let columns = records
        .report
        .table
        .into_iter()
        .flat_map(|table| table.columns);
    let columns = columns.map(|column| (column.name.clone(), column.name));

    let mut fields = vec![
        Field::new("name", "Name of the routine", Input::Text),
        Field::new("release.name", "Release", Input::Text)
            .hint("Each month becomes its next version."),
        Field::new(
            "record_key",
            "What tells one record from another",
            Input::Several(columns.collect()),
        )
        .hint("Such as the animal and the date. A row with a known key replaces that record."),
    ];
    for [gate, label, hint, _] in GATES {
        fields.push(Field::new(&format!("gates.{gate}"), label, Input::Number).hint(hint));
    }

    let base = earlier_base(visitor, values.get("release.name").trim()).await?;
    Ok(Form {
        title: "Save the routine",
        about: "A routine takes each month's files, evaluates them with this model, and publishes. \
            A month that fails a gate is held for an admin; an empty gate does not apply.",
        collection: "routines",
        fields,
        release: ReleaseFields::new("release.", evaluation.components, base),
        start: json!({"request": evaluation.request, "release": {"name": ""}}),
    })
}

impl Form {
    async fn new(visitor: &Visitor, subject: &str, uri: &Uri, values: &Values) -> Result<Self> {
        let evaluation = visitor.get(subject).await?;
        let mut form = if uri.path().ends_with("/routine") {
            routine(visitor, evaluation, values).await?
        } else {
            publication(visitor, evaluation, values).await?
        };
        form.fields.extend(form.release.of_animals());
        Ok(form)
    }

    fn path(&self, values: &Values) -> Result<String> {
        match values.get("name").trim() {
            "" => Err(Problem::request("name", "give it a name")),
            name => Ok(format!("/{}/{}", self.collection, encode(name))),
        }
    }

    fn body(&self, values: &Values) -> Result<Value> {
        let mut body = form::request(&self.fields, values, self.start.clone())?;
        if let Some(fields) = body.as_object_mut() {
            fields.shift_remove("name");
        }
        match body.get_mut("release") {
            Some(release) => self.release.complete(release, values)?,
            None => self.release.complete(&mut body, values)?,
        }
        Ok(body)
    }

    async fn send(&self, visitor: &Visitor, values: &Values) -> Result<String> {
        let path = self.path(values)?;
        let is_taken =
            self.collection == "routines" && visitor.find::<Value>(&path).await?.is_some();
        if is_taken {
            return Err(Problem::request(
                "name",
                "there is a routine of this name; change it on its page",
            ));
        }
        visitor.send("PUT", &path, &self.body(values)?).await?;
        Ok(path)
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
                (form::render(&ReleaseFields::choices(), values, None))
                details open[problem.is_some()] {
                    summary { "How the traits are shown" }
                    p.hint { "Left empty, they are shown as in the release's latest version." }
                    @for at in self.release.traits() {
                        .filters { (form::render(&self.release.of_trait(at), values, None)) }
                    }
                }
                button { (self.title) }
                @if let (Ok(path), Ok(body)) = (self.path(values), self.body(values)) {
                    (command(&visitor.curl("PUT", &path, &body)))
                }
            }
        };
        Page::new(self.title, body)
    }
}

pub async fn show(Extension(visitor): Visiting, Subject(subject): Subject, uri: Uri) -> Shown {
    let mut values = Values::default();
    for [gate, _, _, limit] in GATES {
        values.add(&format!("gates.{gate}"), limit);
    }
    let form = Form::new(&visitor, &subject, &uri, &values).await?;
    Ok(form.page(&visitor, &subject, &values, None).into_response())
}

pub async fn submit(
    Extension(visitor): Visiting,
    Subject(subject): Subject,
    uri: Uri,
    values: Values,
) -> Shown {
    let form = Form::new(&visitor, &subject, &uri, &values).await?;
    match form.send(&visitor, &values).await {
        Ok(path) => go_to(&path),
        Err(problem) => {
            let page = form.page(&visitor, &subject, &values, Some(&problem));
            Ok((status_of(&problem), page).into_response())
        }
    }
}
