//! Forms: what a browser sent, and fields that know their place in a request to the API.

use axum::extract::{FromRequest, Request};
use maud::{Markup, html};
use serde_json::{Value, json};

use super::layout::Failure;
use super::parts::{self, capitalised, list, text};
use crate::problem::{Code, Problem, Result};

/// Enough for a pasted genotype of a million SNPs.
const LARGEST_FORM: usize = 4 << 20;

/// The query of a GET, or the body of a POST.
#[derive(Clone, Default)]
pub struct Values(pub Vec<(String, String)>);

impl<S: Sync> FromRequest<S> for Values {
    type Rejection = Failure;

    async fn from_request(request: Request, _: &S) -> Result<Self, Failure> {
        let bytes = match request.method().is_safe() {
            true => request.uri().query().unwrap_or_default().to_string().into(),
            false => axum::body::to_bytes(request.into_body(), LARGEST_FORM)
                .await
                .map_err(|_| Problem::new(Code::TooLarge, "a form holds at most 4 MB"))?,
        };
        Ok(Self(form_urlencoded::parse(&bytes).into_owned().collect()))
    }
}

impl Values {
    pub fn all(&self, name: &str) -> Vec<&str> {
        self.0.iter().filter(|(own, value)| own == name && !value.is_empty()).map(|(_, value)| value.as_str()).collect()
    }

    pub fn get(&self, name: &str) -> &str {
        self.all(name).first().copied().unwrap_or_default()
    }

    pub fn add(&mut self, name: &str, value: impl Into<String>) {
        self.0.push((name.into(), value.into()));
    }

    /// The values that are filled in and wanted, as a query string.
    pub fn query(&self, wanted: impl Fn(&str) -> bool) -> String {
        let pairs = self.0.iter().filter(|(name, value)| !value.is_empty() && wanted(name));
        form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
    }
}

/// Each a value and its label.
pub type Options = Vec<(String, String)>;

pub fn options(pairs: &[(&str, &str)]) -> Options {
    pairs.iter().map(|(value, label)| (value.to_string(), label.to_string())).collect()
}

/// A page of the API's resources, of those that are ready. `none` labels the choice of none, where there is one.
pub fn resources(page: &Value, none: Option<&str>) -> Options {
    let label = |item: &Value| format!("{} · {}", parts::name(item), parts::time(&item["created_at"]));
    let ready = list(&page["items"]).iter().filter(|item| item["state"] == "succeeded");
    none.map(|none| (String::new(), none.into()))
        .into_iter()
        .chain(ready.map(|item| (text(&item["id"]).into(), label(item))))
        .collect()
}

pub enum Input {
    Text,
    Number,
    NumberOrText,
    /// In UTC.
    Time,
    /// With so many rows.
    Lines(usize),
    One(Options),
    Several(Options),
}

pub struct Field {
    /// Its place in the request.
    path: Vec<String>,
    label: String,
    input: Input,
    hint: String,
}

pub fn parse_number(text: &str) -> Option<Value> {
    let decimal = || text.parse().ok().and_then(serde_json::Number::from_f64).map(Value::Number);
    text.parse::<i64>().ok().map(Value::from).or_else(decimal)
}

impl Field {
    pub fn new(path: &str, label: impl Into<String>, input: Input) -> Self {
        Self::within(&path.split('.').collect::<Vec<_>>(), label, input)
    }

    /// For a path that has users' text in it.
    pub fn within(path: &[&str], label: impl Into<String>, input: Input) -> Self {
        Self {
            path: path.iter().map(|part| part.to_string()).collect(),
            label: label.into(),
            input,
            hint: String::new(),
        }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: hint.into(), ..self }
    }

    fn name(&self) -> String {
        self.path.join(".")
    }

    fn value(&self, values: &Values) -> Result<Option<Value>> {
        let (name, given) = (self.name(), values.get(&self.name()).trim());
        Ok(Some(match self.input {
            Input::Several(_) => json!(values.all(&name)),
            _ if given.is_empty() => return Ok(None),
            Input::Number => parse_number(given).ok_or_else(|| Problem::request(name, "this is not a number"))?,
            Input::NumberOrText => parse_number(given).unwrap_or(given.into()),
            Input::Time => format!("{given}{}Z", if given.len() == 16 { ":00" } else { "" }).into(),
            _ => given.into(),
        }))
    }

    fn render(&self, values: &Values, error: Option<&str>) -> Markup {
        let name = self.name();
        let (id, given, invalid) =
            (format!("field-{}", super::visitor::encode(&name)), values.get(&name), error.map(|_| "true"));
        let about = format!("{id}-about");
        let notes = html! { div id=(about) {
            @if let Some(error) = error { p.error role="alert" { (capitalised(error)) } }
            @if !self.hint.is_empty() { p.hint { (self.hint) } }
        } };
        html! { @if let Input::Several(options) = &self.input {
            fieldset.field.wide aria-describedby=(about) {
                legend { (self.label) }
                .choices { @for (at, (value, label)) in options.iter().enumerate() { label {
                    input type="checkbox" name=(name) value=(value) checked[values.all(&name).contains(&value.as_str())]
                        autofocus[error.is_some() && at == 0];
                    (label)
                } } }
                (notes)
            }
        } @else {
            .field.wide[matches!(self.input, Input::Lines(8..))] {
                label for=(id) { (self.label) }
                @match &self.input {
                    Input::One(options) => select id=(id) name=(name) aria-describedby=(about) aria-invalid=[invalid] autofocus[error.is_some()] {
                        @for (value, label) in options { option value=(value) selected[value == given] { (label) } }
                    },
                    Input::Lines(rows) => textarea id=(id) name=(name) rows=(rows) spellcheck="false" aria-describedby=(about)
                        aria-invalid=[invalid] autofocus[error.is_some()] { (given) },
                    other => input id=(id) name=(name) value=(given) type=(if matches!(other, Input::Time) { "datetime-local" } else { "text" })
                        aria-describedby=(about) aria-invalid=[invalid] autofocus[error.is_some()];
                }
                (notes)
            }
        } }
    }
}

/// `start` with each field that is filled in put in its place.
pub fn request(fields: &[Field], values: &Values, mut start: Value) -> Result<Value> {
    for field in fields {
        if let Some(value) = field.value(values)? {
            *field.path.iter().fold(&mut start, |inner, part| &mut inner[part]) = value;
        }
    }
    Ok(start)
}

/// The problem stands beside the field that its path names, or above them all.
pub fn render(fields: &[Field], values: &Values, problem: Option<&Problem>) -> Markup {
    let holds = |outer: &str, inner: &str| {
        inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
    };
    let blamed = problem.and_then(|problem| problem.path.as_deref()).and_then(|path| {
        let exact = fields.iter().position(|field| holds(&field.name(), path));
        exact.or_else(|| fields.iter().position(|field| holds(path, &field.name())))
    });
    html! {
        @if let Some(problem) = problem.filter(|_| blamed.is_none()) { (parts::problem(problem)) }
        .fields { @for (at, field) in fields.iter().enumerate() {
            (field.render(values, problem.filter(|_| blamed == Some(at)).map(|problem| problem.detail.as_str())))
        } }
    }
}
