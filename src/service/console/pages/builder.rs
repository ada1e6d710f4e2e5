//! Building a model: choose the data, then the columns; or write the request itself.

use axum::Extension;
use axum::extract::Request;
use axum::response::IntoResponse;
use maud::{Markup, html};
use serde::Deserialize;
use serde_json::json;

use super::model_extras::{self, or_none};
use super::model_fields::{ANIMAL, GROUPS};
use super::model_form::{self, CLASSES, COVARIATES, IMPUTE, MATERNAL, NO_IMPUTATION, OTHER_RANDOM};
use crate::genetics::inputs::request::{EvaluationRequest, Method, Model};
use crate::genetics::model::quality::ColumnSummary;
use crate::problem::{Problem, Result};
use crate::service::console::parts::form::{
    self, Field, Input, Options, Values, options, resources,
};
use crate::service::console::parts::links::{command, encode};
use crate::service::console::parts::page::{Page, Shown, go_to, status_of};
use crate::service::console::parts::uploads::{drop_zone, options_form};
use crate::service::console::parts::{imputation, notices, traits};
use crate::service::console::visitor::{Visiting, Visitor};
use crate::service::http::datasets::Curves;
use crate::service::operations::upload::{DatasetResult, Translated};
use crate::service::store::listing::Listed;
use crate::service::store::submission::Accepted;
use crate::warning::Warning;

const WORK: [(&str, &str); 3] = [
    ("evaluations", "Evaluate"),
    ("variance-estimates", "Estimate the variances"),
    ("dry-runs", "Check without solving"),
];

async fn data_fields(visitor: &Visitor) -> Result<Vec<Field>> {
    let of = async |kind: &str| {
        visitor
            .items(&format!("/datasets?kind={kind}&limit=1000"))
            .await
    };
    let mut pedigrees = resources(&of("pedigree").await?, None);
    pedigrees.push((String::new(), "None: all animals are founders".into()));
    Ok(vec![
        Field::new("pedigree", "Pedigree", Input::One(pedigrees)),
        Field::new(
            "phenotypes",
            "Records",
            Input::One(resources(&of("phenotypes").await?, None)),
        ),
        Field::new(
            "genotypes",
            "Genotypes",
            Input::Several(resources(&of("genotypes").await?, None)),
        )
        .offering_all()
        .hint(
            "Several batches are merged, or imputed to one chip. With none, this is pedigree BLUP.",
        ),
    ])
}

/// Where the chosen batches are on different chips, imputing comes first, and so is the default.
async fn imputation_field(visitor: &Visitor, values: &Values) -> Result<Option<Field>> {
    let chosen = values.all("genotypes");
    let batches: Vec<Listed> = visitor.items("/datasets?kind=genotypes&limit=1000").await?;
    let batches = Vec::from_iter(
        batches
            .iter()
            .filter(|batch| chosen.contains(&batch.id.as_str())),
    );
    let Some(largest) = batches.iter().rev().max_by_key(|batch| batch.chip_snps) else {
        return Ok(None);
    };

    let mut choices = vec![(
        NO_IMPUTATION.to_string(),
        "No: use the SNPs that all batches have".to_string(),
    )];
    let mut targets = batches.clone();
    targets.sort_by_key(|batch| batch.id != largest.id);
    choices.extend(targets.iter().map(|batch| {
        (
            batch.id.clone(),
            format!("To the chip of {}", batch.label()),
        )
    }));
    if imputation::chips_differ(batches) {
        choices.rotate_left(1);
    }
    let field = Field::new(IMPUTE, "Impute", Input::One(choices));
    Ok(Some(field.hint(
        "With imputation, a new animal can be predicted from any chip.",
    )))
}

async fn choose_data(visitor: &Visitor) -> Shown {
    let earlier = resources(&visitor.items("/evaluations").await?, None);
    let has_earlier = !earlier.is_empty();
    let earlier = [Field::new("evaluations", "Evaluation", Input::One(earlier))];
    let records: Vec<Listed> = visitor.items("/datasets?kind=phenotypes&limit=1").await?;
    // Left alone, the form takes the newest pedigree, not the choice of none.
    let mut values = Values::default();
    for newest in visitor
        .items::<Listed>("/datasets?kind=pedigree&limit=1")
        .await?
    {
        values.add("pedigree", newest.id);
    }
    let about_renumf90 = "The parameter file with its data files, or a zip of them.";

    let body = html! {
        h2 { "From your data" }
        @if records.is_empty() {
            p.empty { "There are no records yet. " a href="/datasets" { "Upload them first." } }
        } @else {
            form.card #data method="get" action="/model" {
                (form::render(&data_fields(visitor).await?, &values, None))
                button { "Choose the columns" }
            }
        }
        @if has_earlier {
            h2 { "From an earlier run" }
            form.card method="get" action="/model" {
                (form::render(&earlier, &Values::default(), None))
                button { "Open its model" }
            }
        }
        h2 { "From BLUPF90" }
        (drop_zone("/renumf90", "renumf90", "A RENUMF90 set-up", about_renumf90))
        #outcome {}
        (options_form(&Values::default()))
    };
    Page::shown("New run", body)
}

fn model_fields(columns: &[ColumnSummary], values: &Values) -> Vec<Field> {
    let choice = |column: &ColumnSummary| (column.name.clone(), column.name.clone());
    let all: Options = columns.iter().map(choice).collect();
    let numeric: Options = columns
        .iter()
        .filter(|column| column.texts == 0)
        .map(choice)
        .collect();

    let order = format!(
        "A row on each line, in this order: {}.",
        values.all("model.traits").join(", ")
    );

    let order = if values.all("model.traits").len() > 1 {
        &order
    } else {
        "One number for one trait; else a row on each line."
    };
    let covariance =
        |name: &str, label: String| Field::new(name, label, Input::Lines(3)).hint(order);

    let mut genetic = covariance(
        &model_form::covariance_field(0),
        "Genetic covariance".into(),
    );
    if model_extras::has_curve(values) {
        genetic = genetic.hint(
            "A row on each line: the first coefficient for each trait, then the second, and so on.",
        );
    } else if !values.get(MATERNAL).is_empty() {
        genetic = genetic.hint(
            "A row on each line: the direct effect on each trait, then the maternal effect on each.",
        );
    }

    let mut fields =
        vec![
        Field::new("name", "Name of this run", Input::Text),
        Field::new(ANIMAL, "The animal's column", Input::One(all.clone())),
        Field::new(
            MATERNAL,
            "The dam's column, for a maternal effect",
            or_none(&all),
        ),
        Field::new("model.traits", "Traits", Input::Several(numeric.clone())),
        Field::new(CLASSES, "Fixed classes", Input::Several(all.clone()))
            .hint("Such as herd, year or sex."),
        Field::new(COVARIATES, "Covariates", Input::Several(numeric.clone())),
        Field::new(OTHER_RANDOM, "Other random effects", Input::Several(all.clone())).hint(
            "The animal's column gives a permanent environment effect. Update the form to enter \
             their covariances.",
        ),
        genetic,
    ];

    for (at, column) in values.all(OTHER_RANDOM).into_iter().enumerate() {
        fields.push(covariance(
            &model_form::covariance_field(at + 1),
            format!("Covariance of {}", model_form::effect_name(column, values)),
        ));
    }

    fields.extend([
        covariance("model.residual", "Residual covariance".into()),
        Field::new("model.weight", "Weight of each record", or_none(&numeric)),
    ]);
    fields.extend(model_extras::fields(&all, &numeric, values));
    fields.extend(setting_fields());
    fields
}

/// Those that do not depend on the columns.
fn setting_fields() -> Vec<Field> {
    let same = |names: &[&str]| {
        names
            .iter()
            .map(|name| (name.to_string(), name.to_string()))
            .collect::<Options>()
    };
    let mut fields = vec![
        Field::new(
            "model.missing",
            "A number that stands for a missing value",
            Input::Number,
        ),
        Field::new(
            "model.incomplete_records",
            "Records that lack a class or a covariate",
            Input::One(options(&[
                ("", "Refuse, and list them"),
                ("skip", "Skip, and list them"),
            ])),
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
    ];
    fields.extend(model_extras::group_fields());
    fields.extend([
        Field::new(
            "method.name",
            "Method",
            Input::One(same(&[
                "auto",
                "pblup",
                "ssgblup",
                "apy",
                "ssgtblup",
                "sssnpblup",
                "sspcblup",
                "meblup",
            ])),
        )
        .hint("auto is exact single-step by the fastest route."),
        Field::new("method.polygenic_weight", "Polygenic weight", Input::Number)
            .hint("0.05 if left empty."),
    ]);
    fields
}

fn buttons() -> Markup {
    html! { @for (at, (work, label)) in WORK.into_iter().enumerate() {
        button.quiet[at > 0] name="do" value=(work) { (label) }
    } }
}

/// Of the model as the form has it so far.
async fn curve_plots(visitor: &Visitor, values: &Values) -> Markup {
    let Some(request) = model_form::request(values)
        .ok()
        .filter(|_| model_extras::has_curve(values))
    else {
        return Markup::default();
    };

    let path = format!("/datasets/{}/curves", encode(values.get("phenotypes")));
    match visitor.post::<Curves>(&path, &request["model"]).await {
        Ok(found) => traits::curves(&found.curves),
        Err(problem) => html! { p.hint { "No curve can be drawn yet: " (problem) } },
    }
}

async fn columns_page(
    visitor: &Visitor,
    values: &Values,
    notes: &[Warning],
    problem: Option<&Problem>,
) -> Result<Page> {
    let records: DatasetResult = visitor
        .get(&format!("/datasets/{}", encode(values.get("phenotypes"))))
        .await?;
    let mut fields = data_fields(visitor).await?;
    fields.extend(imputation_field(visitor, values).await?);
    let columns = records
        .report
        .table
        .map(|table| table.columns)
        .unwrap_or_default();
    fields.extend(model_fields(&columns, values));
    let curve_plots = curve_plots(visitor, values).await;

    let body = html! {
        p.lead { "Covariances may stay empty when you estimate them, or only check." }
        (notices::warnings(notes, None))
        (curve_plots)
        form.card #model method="post" action="/model" {
            (form::render(&fields, values, problem))
            .actions {
                (buttons())
                button.quiet name="do" value="update" { "Update the form" }
                button.quiet name="do" value="write" { "Edit as JSON" }
            }
            @if let Ok(request) = model_form::request(values) {
                (command(&visitor.curl("POST", "/evaluations", &request)))
            }
        }
    };
    Ok(Page::new("Build a model", body))
}

fn written_page(
    visitor: &Visitor,
    written: &str,
    notes: &[Warning],
    problem: Option<&Problem>,
) -> Page {
    let field = Field::new("request", "The request", Input::Lines(28))
        .hint("Every setting is described at /docs.");
    let values = Values(vec![("request".into(), written.into())]);
    let problem = problem.map(|problem| Problem::request("request", problem.to_string()));
    let body = html! {
        (notices::warnings(notes, None))
        form.card #model method="post" action="/model" {
            (form::render(&[field], &values, problem.as_ref()))
            .actions { (buttons()) }
            @if let Ok(request) = serde_json::from_str(written) {
                (command(&visitor.curl("POST", "/evaluations", &request)))
            }
        }
    };
    Page::new("Edit the request", body)
}

async fn from_request(visitor: &Visitor, request: &EvaluationRequest, notes: &[Warning]) -> Shown {
    let page = match model_form::values(request) {
        Some(values) => columns_page(visitor, &values, notes, None).await?,
        None => written_page(visitor, &format!("{:#}", json!(request)), notes, None),
    };
    Ok(page.into_response())
}

pub async fn renumf90(Extension(visitor): Visiting, request: Request) -> Shown {
    let path = format!(
        "/renumf90?run=false&{}",
        request.uri().query().unwrap_or_default()
    );
    let mut translated: Translated = visitor.pass_on(&path, request).await?;
    if translated.estimates_variances {
        let advice = "this set-up asks for variance estimates: choose \"Estimate the variances\"";
        translated
            .notes
            .insert(0, Warning::new("estimates_variances", advice));
    }
    from_request(&visitor, &translated.request, &translated.notes).await
}

/// An earlier run's request, and what it estimated if it was a variance estimate that succeeded.
#[derive(Deserialize)]
struct EarlierRun {
    request: EvaluationRequest,
    model: Option<Model>,
    method: Option<Method>,
}

pub async fn start(Extension(visitor): Visiting, values: Values) -> Shown {
    let Some((collection, _)) = WORK
        .into_iter()
        .find(|(collection, _)| !values.get(collection).is_empty())
    else {
        return match values.get("phenotypes") {
            "" => choose_data(&visitor).await,
            _ => Ok(columns_page(&visitor, &values, &[], None)
                .await?
                .into_response()),
        };
    };

    let path = format!("/{collection}/{}", encode(values.get(collection)));
    let EarlierRun {
        mut request,
        model,
        method,
    } = visitor.get(&path).await?;
    if let Some((model, method)) = model.zip(method) {
        request.model = model;
        request.method = method;
        request.estimation = None;
    }
    from_request(&visitor, &request, &[]).await
}

pub async fn submit(Extension(visitor): Visiting, values: Values) -> Shown {
    let written = values
        .0
        .iter()
        .find(|(name, _)| name == "request")
        .map(|(_, written)| written);
    let request = written.map_or_else(
        || model_form::request(&values),
        |written| crate::formats::json::parse(written.as_bytes()),
    );

    let problem = match (request, values.get("do")) {
        (Err(problem), _) => Some(problem),
        (Ok(request), "write") => {
            return Ok(written_page(&visitor, &format!("{request:#}"), &[], None).into_response());
        }
        (Ok(request), work) if WORK.iter().any(|(offered, _)| *offered == work) => {
            match visitor
                .post::<Accepted>(&format!("/{work}"), &request)
                .await
            {
                Ok(accepted) => {
                    return go_to(&format!("/jobs/{}", accepted.job.unwrap_or_default()));
                }
                Err(problem) => Some(problem),
            }
        }
        _ => None,
    };

    let page = match written {
        Some(written) => written_page(&visitor, written, &[], problem.as_ref()),
        None => columns_page(&visitor, &values, &[], problem.as_ref()).await?,
    };
    Ok((problem.as_ref().map(status_of).unwrap_or_default(), page).into_response())
}
