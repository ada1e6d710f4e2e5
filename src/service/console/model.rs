//! The model form's values to an evaluation request, and back. A field's name is its path in the request, so that
//! the API's errors find it.

use serde_json::{Value, json};

use super::form::{Values, parse_number};
use super::parts::{list, text};
use crate::genetics::plan::with_defaults;
use crate::problem::{Problem, Result};

pub const ANIMAL: &str = "model.random[0].column";
pub const MATERNAL: &str = "model.random[0].terms";
pub const OTHER_RANDOM: &str = "other_random";
pub const CLASSES: &str = "model.fixed";
pub const COVARIATES: &str = "covariates";
pub const GROUPS: &str = "model.unknown_parents";

/// The fields that are numbers, by the part of the request that they are in.
const NUMBERS: [(&str, &str); 2] = [("method", "polygenic_weight"), ("model", "missing")];

pub fn covariance_field(effect: usize) -> String {
    format!("model.random[{effect}].covariance")
}

/// An effect on the animal's own column is its permanent environment.
pub fn effect_name(column: &str, values: &Values) -> String {
    if column == values.get(ANIMAL) { "permanent environment".into() } else { column.into() }
}

/// A row on each line, or after each semicolon.
fn matrix(values: &Values, name: &str) -> Result<Value> {
    let number =
        |word: &str| parse_number(word).ok_or_else(|| Problem::request(name, format!("\"{word}\" is not a number")));
    let rows = values.get(name).split(['\n', ';']).filter(|row| !row.trim().is_empty());
    rows.map(|row| row.split_whitespace().map(number).collect::<Result<Value>>()).collect()
}

pub fn request(values: &Values) -> Result<Value> {
    let optional = |name: &str| json!(values.all(name).first());
    let mut genetic = json!({"name": "animal", "genetic": true, "covariance": matrix(values, &covariance_field(0))?});
    match values.get(MATERNAL) {
        "" => genetic["column"] = values.get(ANIMAL).into(),
        dam => {
            genetic["terms"] =
                json!([{"name": "direct", "column": values.get(ANIMAL)}, {"name": "maternal", "column": dam}])
        }
    }
    let mut random = vec![genetic];
    for column in values.all(OTHER_RANDOM) {
        let covariance = matrix(values, &covariance_field(random.len()))?;
        random.push(json!({"name": effect_name(column, values), "column": column, "covariance": covariance}));
    }
    let classes = values.all(CLASSES).into_iter().map(|column| json!({"class": column}));
    let fixed: Value =
        classes.chain(values.all(COVARIATES).into_iter().map(|column| json!({"covariate": column}))).collect();
    let mut request = json!({
        "name": optional("name"), "pedigree": optional("pedigree"), "phenotypes": values.get("phenotypes"),
        "genotypes": values.all("genotypes"),
        "model": {
            "traits": values.all("model.traits"), "fixed": fixed, "random": random, "residual": matrix(values, "model.residual")?,
            "incomplete_records": optional("model.incomplete_records"), "similar_levels": optional("model.similar_levels"),
            "weight": optional("model.weight"), "unknown_parents": values.all(GROUPS).first().map(|model| json!({"model": model})),
        },
        "method": {"name": values.all("method.name").first().unwrap_or(&"auto")},
    });
    for (part, field) in NUMBERS {
        let name = format!("{part}.{field}");
        if let Some(number) = values.all(&name).first() {
            request[part][field] =
                parse_number(number.trim()).ok_or_else(|| Problem::request(&name, "this is not a number"))?;
        }
    }
    tidy(&mut request);
    Ok(request)
}

/// Leaves out what is null or empty.
fn tidy(value: &mut Value) {
    if let Some(fields) = value.as_object_mut() {
        fields.retain(|name, field| !field.is_null() && (*field != json!([]) || name == "traits"));
        fields.values_mut().for_each(tidy);
    }
    value.as_array_mut().into_iter().flatten().for_each(tidy);
}

fn as_text(matrix: &Value) -> String {
    let row = |row: &Value| list(row).iter().map(Value::to_string).collect::<Vec<_>>().join(" ");
    list(matrix).iter().map(row).collect::<Vec<_>>().join("\n")
}

/// `None` where the form cannot say all that the request says.
pub fn values(given: &Value) -> Option<Values> {
    let (mut values, model) = (Values::default(), &given["model"]);
    ["name", "pedigree", "phenotypes"].into_iter().for_each(|name| values.add(name, text(&given[name])));
    list(&given["genotypes"]).iter().for_each(|id| values.add("genotypes", text(id)));
    list(&model["traits"]).iter().for_each(|name| values.add("model.traits", text(name)));
    for effect in list(&model["fixed"]) {
        values.add(CLASSES, text(&effect["class"]));
        values.add(COVARIATES, text(&effect["covariate"]));
    }
    for (at, effect) in list(&model["random"]).iter().enumerate() {
        let column = effect["column"].as_str().unwrap_or(text(&effect["terms"][0]["column"]));
        values.add(if at == 0 { ANIMAL } else { OTHER_RANDOM }, column);
        values.add(&covariance_field(at), as_text(&effect["covariance"]));
    }
    values.add(MATERNAL, text(&model["random"][0]["terms"][1]["column"]));
    values.add("model.residual", as_text(&model["residual"]));
    for field in ["weight", "incomplete_records", "similar_levels"] {
        values.add(&format!("model.{field}"), text(&model[field]));
    }
    values.add(GROUPS, text(&model["unknown_parents"]["model"]));
    values.add("method.name", text(&given["method"]["name"]));
    for (part, field) in NUMBERS.into_iter().filter(|(part, field)| given[part][field].is_number()) {
        values.add(&format!("{part}.{field}"), given[part][field].to_string());
    }
    let filled = |request: Value| serde_json::from_value(request).ok().map(|request| json!(with_defaults(request)));
    (filled(request(&values).ok()?)? == filled(given.clone())?).then_some(values)
}
