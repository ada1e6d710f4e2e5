//! Building a model: choose the data, then the columns; or write the request itself.

use axum::Extension;
use axum::response::IntoResponse;
use maud::{Markup, html};
use serde_json::Value;

use super::datasets::{drop_zone, options_form};
use super::form::{self, Field, Input, Options, Values, options, resources};
use super::layout::{Page, Shown, go_to, status_of};
use super::model::{self, ANIMAL, CLASSES, COVARIATES, GROUPS, MATERNAL, OTHER_RANDOM};
use super::parts::{self, list, text};
use super::visitor::{Visiting, Visitor, encode};
use crate::problem::{Problem, Result};

const WORK: [(&str, &str); 3] = [
    ("evaluations", "Evaluate"),
    ("variance-estimates", "Estimate the variances"),
    ("dry-runs", "Check without solving"),
];

async fn data_fields(visitor: &Visitor) -> Result<Vec<Field>> {
    let of = async |kind: &str| visitor.get(&format!("/datasets?kind={kind}")).await;
    let mut pedigrees = resources(&of("pedigree").await?, None);
    pedigrees.push((String::new(), "None: all animals are founders".into()));
    Ok(vec![
        Field::new("pedigree", "Pedigree", Input::One(pedigrees)),
        Field::new("phenotypes", "Records", Input::One(resources(&of("phenotypes").await?, None))),
        Field::new("genotypes", "Genotypes", Input::Several(resources(&of("genotypes").await?, None)))
            .hint("Several batches are merged. With none, this is pedigree BLUP."),
    ])
}

async fn choose_data(visitor: &Visitor) -> Shown {
    let earlier = resources(&visitor.get("/evaluations").await?, None);
    let has_records = !list(&visitor.get("/datasets?kind=phenotypes&limit=1").await?["items"]).is_empty();
    // Left alone, the form takes the newest pedigree, not the choice of none.
    let newest = visitor.get("/datasets?kind=pedigree&limit=1").await?;
    let values = Values(vec![("pedigree".into(), text(&newest["items"][0]["id"]).into())]);
    let body = html! {
        h2 { "From your data" }
        @if has_records {
            form.card #data method="get" action="/model" {
                (form::render(&data_fields(visitor).await?, &values, None))
                button { "Choose the columns" }
            }
        } @else { p.empty { "There are no records yet. " a href="/datasets" { "Upload them first." } } }
        @if !earlier.is_empty() {
            h2 { "From an earlier run" }
            form.card method="get" action="/model" {
                (form::render(&[Field::new("evaluations", "Evaluation", Input::One(earlier))], &Values::default(), None))
                button { "Open its model" }
            }
        }
        h2 { "From BLUPF90" }
        (drop_zone("/renumf90", "renumf90", "A RENUMF90 set-up", "The parameter file with its data files, or a zip of them."))
        #outcome {}
        (options_form(&Values::default()))
    };
    Page::shown("New run", body)
}

fn model_fields(columns: &[Value], values: &Values) -> Vec<Field> {
    let named = |keep: &dyn Fn(&Value) -> bool| -> Options {
        columns
            .iter()
            .filter(|column| keep(column))
            .map(|column| (text(&column["name"]).into(), text(&column["name"]).into()))
            .collect()
    };
    let (all, numeric) = (named(&|_| true), named(&|column| column["texts"] == 0));
    let or_none = |columns: &Options| Input::One([options(&[("", "None")]), columns.clone()].concat());
    let same = |names: &[&str]| names.iter().map(|name| (name.to_string(), name.to_string())).collect::<Options>();
    let order = format!("A row on each line, in this order: {}.", values.all("model.traits").join(", "));
    let order = if values.all("model.traits").len() > 1 {
        &order
    } else {
        "One number for one trait; else a row on each line."
    };
    let covariance = |name: &str, label: String| Field::new(name, label, Input::Lines(3)).hint(order);
    let mut fields = vec![
        Field::new("name", "Name of this run", Input::Text),
        Field::new(ANIMAL, "The animal's column", Input::One(all.clone())),
        Field::new(MATERNAL, "The dam's column, for a maternal effect", or_none(&all)),
        Field::new("model.traits", "Traits", Input::Several(numeric.clone())),
        Field::new(CLASSES, "Fixed classes", Input::Several(all.clone())).hint("Such as herd, year or sex."),
        Field::new(COVARIATES, "Covariates", Input::Several(numeric.clone())),
        Field::new(OTHER_RANDOM, "Other random effects", Input::Several(all)).hint(
            "The animal's column gives a permanent environment effect. Update the form to enter their covariances.",
        ),
        match values.get(MATERNAL) {
            "" => covariance(&model::covariance_field(0), "Genetic covariance".into()),
            _ => covariance(&model::covariance_field(0), "Genetic covariance".into())
                .hint("A row on each line: the direct effect on each trait, then the maternal effect on each."),
        },
    ];
    for (at, column) in values.all(OTHER_RANDOM).into_iter().enumerate() {
        fields.push(covariance(
            &model::covariance_field(at + 1),
            format!("Covariance of {}", model::effect_name(column, values)),
        ));
    }
    fields.extend([
        covariance("model.residual", "Residual covariance".into()),
        Field::new("model.weight", "Weight of each record", or_none(&numeric)),
        Field::new("model.missing", "A number that stands for a missing value", Input::Number),
        Field::new(
            "model.incomplete_records",
            "Records that lack a class or a covariate",
            Input::One(options(&[("", "Refuse, and list them"), ("skip", "Skip, and list them")])),
        ),
        Field::new(
            "model.similar_levels",
            "Levels that differ only in case or blanks",
            Input::One(options(&[("", "Keep apart"), ("merge", "Merge")])),
        ),
        Field::new(
            GROUPS,
            "Unknown-parent groups",
            or_none(&same(&["fixed", "random", "encapsulated", "metafounders"])),
        )
        .hint("Negative codes in the pedigree are the groups."),
        Field::new(
            "method.name",
            "Method",
            Input::One(same(&["auto", "pblup", "ssgblup", "apy", "ssgtblup", "sssnpblup", "sspcblup", "meblup"])),
        )
        .hint("auto is exact single-step by the fastest route."),
        Field::new("method.polygenic_weight", "Polygenic weight", Input::Number).hint("0.05 if left empty."),
    ]);
    fields
}

fn buttons() -> Markup {
    html! { @for (at, (work, label)) in WORK.into_iter().enumerate() { button.quiet[at > 0] name="do" value=(work) { (label) } } }
}

async fn columns_page(visitor: &Visitor, values: &Values, notes: &Value, problem: Option<&Problem>) -> Result<Page> {
    let records = visitor.get(&format!("/datasets/{}", encode(values.get("phenotypes")))).await?;
    let mut fields = data_fields(visitor).await?;
    fields.extend(model_fields(list(&records["report"]["columns"]), values));
    let body = html! {
        p.lead { "Covariances may stay empty when you estimate the variances." }
        (parts::warnings(notes, None))
        form.card #model method="post" action="/model" {
            (form::render(&fields, values, problem))
            .actions {
                (buttons())
                button.quiet name="do" value="update" { "Update the form" }
                button.quiet name="do" value="write" { "Edit as JSON" }
            }
            @if let Ok(request) = model::request(values) { (parts::command(&visitor.curl("POST", "/evaluations", &request))) }
        }
    };
    Ok(Page::new("Build a model", body))
}

fn written_page(visitor: &Visitor, written: &str, notes: &Value, problem: Option<&Problem>) -> Page {
    let field = Field::new("request", "The request", Input::Lines(28)).hint("Every setting is described at /docs.");
    let problem = problem.map(|problem| Problem::request("request", problem.to_string()));
    let body = html! {
        (parts::warnings(notes, None))
        form.card #model method="post" action="/model" {
            (form::render(&[field], &Values(vec![("request".into(), written.into())]), problem.as_ref()))
            .actions { (buttons()) }
            @if let Ok(request) = serde_json::from_str(written) { (parts::command(&visitor.curl("POST", "/evaluations", &request))) }
        }
    };
    Page::new("Edit the request", body)
}

pub async fn from_request(visitor: &Visitor, request: &Value, notes: &Value) -> Shown {
    Ok(match model::values(request) {
        Some(values) => columns_page(visitor, &values, notes, None).await?,
        None => written_page(visitor, &format!("{request:#}"), notes, None),
    }
    .into_response())
}

pub async fn start(Extension(visitor): Visiting, values: Values) -> Shown {
    let Some((collection, _)) = WORK.into_iter().find(|(collection, _)| !values.get(collection).is_empty()) else {
        return match values.get("phenotypes") {
            "" => choose_data(&visitor).await,
            _ => Ok(columns_page(&visitor, &values, &Value::Null, None).await?.into_response()),
        };
    };
    let mut earlier = visitor.get(&format!("/{collection}/{}", encode(values.get(collection)))).await?;
    let mut request = earlier["request"].take();
    if earlier["model"].is_object() {
        (request["model"], request["method"]) = (earlier["model"].take(), earlier["method"].take());
        request.as_object_mut().map(|fields| fields.remove("estimation"));
    }
    from_request(&visitor, &request, &Value::Null).await
}

pub async fn submit(Extension(visitor): Visiting, values: Values) -> Shown {
    let written = values.0.iter().find(|(name, _)| name == "request").map(|(_, written)| written);
    let request =
        written.map_or_else(|| model::request(&values), |written| crate::formats::json::parse(written.as_bytes()));
    let problem = match (request, values.get("do")) {
        (Err(problem), _) => Some(problem),
        (Ok(request), "write") => {
            return Ok(written_page(&visitor, &format!("{request:#}"), &Value::Null, None).into_response());
        }
        (Ok(request), work) if WORK.iter().any(|(own, _)| *own == work) => {
            match visitor.send("POST", &format!("/{work}"), &request).await {
                Ok(accepted) => return go_to(&format!("/jobs/{}", text(&accepted["job"]))),
                Err(problem) => Some(problem),
            }
        }
        _ => None,
    };
    let page = match written {
        Some(written) => written_page(&visitor, written, &Value::Null, problem.as_ref()),
        None => columns_page(&visitor, &values, &Value::Null, problem.as_ref()).await?,
    };
    Ok((problem.as_ref().map(status_of).unwrap_or_default(), page).into_response())
}
