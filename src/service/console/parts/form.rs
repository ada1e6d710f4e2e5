//! Forms: what a browser sent, and fields that know their place in a request to the API.

use axum::extract::{FromRequest, Request};
use maud::{Markup, html};
use serde_json::{Value, json};

use super::links::encode;
use super::notices;
use super::numbers::{capitalised, count, time};
use super::page::Failure;
use crate::problem::{Code, Problem, Result};
use crate::service::store::jobs::JobState;
use crate::service::store::listing::Listed;

/// Enough for a pasted genotype of a million SNPs.
const LARGEST_FORM: usize = 4 << 20;

/// The query of a GET, or the body of a POST.
#[derive(Clone, Default)]
pub struct Values(pub Vec<(String, String)>);

impl<S: Sync> FromRequest<S> for Values {
    type Rejection = Failure;

    async fn from_request(request: Request, _: &S) -> Result<Self, Failure> {
        let bytes = if request.method().is_safe() {
            request.uri().query().unwrap_or_default().to_string().into()
        } else {
            axum::body::to_bytes(request.into_body(), LARGEST_FORM)
                .await
                .map_err(|_| Problem::new(Code::TooLarge, "a form holds at most 4 MB"))?
        };
        // A browser sends every line break so, also the one in a column's heading.
        let plain = |text: &str| text.replace("\r\n", "\n");
        let pairs = form_urlencoded::parse(&bytes);
        Ok(Self(
            pairs
                .map(|(name, value)| (plain(&name), plain(&value)))
                .collect(),
        ))
    }
}

impl Values {
    pub fn all(&self, name: &str) -> Vec<&str> {
        self.0
            .iter()
            .filter(|(given, value)| given == name && !value.is_empty())
            .map(|(_, value)| value.as_str())
            .collect()
    }

    pub fn get(&self, name: &str) -> &str {
        self.all(name).first().copied().unwrap_or_default()
    }

    pub fn add(&mut self, name: &str, value: impl Into<String>) {
        self.0.push((name.into(), value.into()));
    }

    /// The query that asks the API for the page of a list that the browser asked for.
    pub fn cursor(&self) -> String {
        self.query(|name| name == "cursor")
    }

    /// The values that are filled in and wanted, as a query string.
    pub fn query(&self, wanted: impl Fn(&str) -> bool) -> String {
        let pairs = self
            .0
            .iter()
            .filter(|(name, value)| !value.is_empty() && wanted(name));
        form_urlencoded::Serializer::new(String::new())
            .extend_pairs(pairs)
            .finish()
    }
}

/// Each a value and its label.
pub type Options = Vec<(String, String)>;

pub fn options(pairs: &[(&str, &str)]) -> Options {
    pairs
        .iter()
        .map(|(value, label)| (value.to_string(), label.to_string()))
        .collect()
}

/// The datasets or results that are ready. `none` labels the choice of none, where there is one.
pub fn resources(listed: &[Listed], none: Option<&str>) -> Options {
    let mut options = Vec::from_iter(none.map(|label| (String::new(), label.into())));
    for ready in listed
        .iter()
        .filter(|listed| listed.state == JobState::Succeeded)
    {
        let size = ready.genotyped_animals.zip(ready.chip_snps);
        let size =
            size.map(|(animals, snps)| format!(" · {} × {} SNPs", count(animals), count(snps)));
        options.push((
            ready.id.clone(),
            format!(
                "{}{} · {}",
                ready.label(),
                size.unwrap_or_default(),
                time(ready.created_at)
            ),
        ));
    }
    options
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
    /// Of several: whether a button chooses them all.
    offers_all: bool,
}

pub fn parse_number(text: &str) -> Option<Value> {
    let decimal = || {
        text.parse()
            .ok()
            .and_then(serde_json::Number::from_f64)
            .map(Value::Number)
    };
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
            offers_all: false,
        }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self {
            hint: hint.into(),
            ..self
        }
    }

    pub fn offering_all(self) -> Self {
        Self {
            offers_all: true,
            ..self
        }
    }

    pub fn one_of(path: &str, label: impl Into<String>, pairs: &[(&str, &str)]) -> Self {
        Self::new(path, label, Input::One(options(pairs)))
    }

    fn name(&self) -> String {
        self.path.join(".")
    }

    fn value(&self, values: &Values) -> Result<Option<Value>> {
        let name = self.name();
        let given = values.get(&self.name()).trim();
        Ok(Some(match self.input {
            Input::Several(_) => json!(values.all(&name)),
            _ if given.is_empty() => return Ok(None),
            Input::Number => {
                parse_number(given).ok_or_else(|| Problem::request(name, "this is not a number"))?
            }
            Input::NumberOrText => parse_number(given).unwrap_or(given.into()),
            Input::Time => format!("{given}{}Z", if given.len() == 16 { ":00" } else { "" }).into(),
            _ => given.into(),
        }))
    }

    fn render(&self, values: &Values, error: Option<&str>) -> Markup {
        let name = self.name();
        let id = format!("field-{}", encode(&name));
        let given = values.get(&name);
        let invalid = error.map(|_| "true");
        let about = format!("{id}-about");
        let notes = html! { div id=(about) {
            @if let Some(error) = error { p.error role="alert" { (capitalised(error)) } }
            @if !self.hint.is_empty() { p.hint { (self.hint) } }
        } };

        let control = match &self.input {
            Input::Several(options) => {
                let chosen = values.all(&name);
                return html! { fieldset.field.wide aria-describedby=(about) {
                    legend { (self.label) }
                    @if self.offers_all && options.len() > 1 {
                        p.inline {
                            button.quiet type="button" data-select-all { "Select all" }
                            output.hint {}
                        }
                    }
                    .choices { @for (at, (value, label)) in options.iter().enumerate() { label {
                        input type="checkbox" name=(name) value=(value)
                            checked[chosen.contains(&value.as_str())]
                            autofocus[error.is_some() && at == 0];
                        (label)
                    } } }
                    (notes)
                } };
            }
            Input::One(options) => html! {
                select id=(id) name=(name) aria-describedby=(about) aria-invalid=[invalid]
                    autofocus[error.is_some()] {
                    @for (value, label) in options {
                        option value=(value) selected[value == given] { (label) }
                    }
                }
            },
            Input::Lines(rows) => html! {
                textarea id=(id) name=(name) rows=(rows) spellcheck="false" aria-describedby=(about)
                    aria-invalid=[invalid] autofocus[error.is_some()] { (given) }
            },
            other => html! {
                @let kind = if matches!(other, Input::Time) { "datetime-local" } else { "text" };
                input id=(id) name=(name) value=(given) type=(kind) aria-describedby=(about)
                    aria-invalid=[invalid] autofocus[error.is_some()];
            },
        };

        html! { .field.wide[matches!(self.input, Input::Lines(8..))] {
            label for=(id) { (self.label) }
            (control)
            (notes)
        } }
    }
}

/// Birth years and a sex, which choose some animals.
pub fn animal_choice(path: &str, what: &str) -> [Field; 3] {
    let year = |field: &str, words: &str| {
        let label = format!("{what}: born {words} (year)");
        Field::new(&format!("{path}{field}"), label, Input::Number)
    };
    let sexes = [("", "Both"), ("male", "Males"), ("female", "Females")];
    let sex = Field::one_of(&format!("{path}sex"), format!("{what}: sex"), &sexes);
    [year("born_from", "from"), year("born_to", "until"), sex]
}

/// `start` with each field that is filled in put in its place.
pub fn request(fields: &[Field], values: &Values, mut start: Value) -> Result<Value> {
    for field in fields {
        if let Some(value) = field.value(values)? {
            *field
                .path
                .iter()
                .fold(&mut start, |inner, part| &mut inner[part]) = value;
        }
    }
    Ok(start)
}

/// The problem stands beside the field that its path names, or above them all.
pub fn render(fields: &[Field], values: &Values, problem: Option<&Problem>) -> Markup {
    let holds = |outer: &str, inner: &str| {
        inner
            .strip_prefix(outer)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
    };
    let blamed = problem
        .and_then(|problem| problem.path.as_deref())
        .and_then(|path| {
            let exact = fields.iter().position(|field| holds(&field.name(), path));
            exact.or_else(|| fields.iter().position(|field| holds(path, &field.name())))
        });

    let error_at = |at: usize| {
        problem
            .filter(|_| blamed == Some(at))
            .map(|problem| problem.detail.as_str())
    };

    html! {
        @if let Some(problem) = problem.filter(|_| blamed.is_none()) { (notices::problem(problem)) }
        .fields {
            @for (at, field) in fields.iter().enumerate() { (field.render(values, error_at(at))) }
        }
    }
}
