//! Starting an imputation, and its result.

use std::cmp::Reverse;

use axum::Extension;
use axum::response::IntoResponse;
use maud::html;
use serde_json::{Value, json};

use crate::problem::{Problem, Result};
use crate::service::console::parts::form::{self, Field, Input, Values, resources};
use crate::service::console::parts::links::{self, command, download};
use crate::service::console::parts::page::{Page, Shown, go_to, status_of};
use crate::service::console::parts::{imputation, lists, notices};
use crate::service::console::visitor::{Described, Finished, Subject, Visiting, Visitor};
use crate::service::jobs::imputation::ImputationResult;
use crate::service::store::listing::Listed;
use crate::service::store::submission::Accepted;

const TARGET: &str = "genotypes[0]";

fn request(values: &Values) -> Value {
    let target = values.get(TARGET);
    let others = values
        .all("genotypes")
        .into_iter()
        .filter(|id| *id != target);
    let mut request = json!({"genotypes": Vec::from_iter([target].into_iter().chain(others))});
    for field in ["name", "pedigree"] {
        if let Some(given) = values.all(field).first() {
            request[field] = json!(given);
        }
    }
    request
}

async fn page(visitor: &Visitor, values: &Values, problem: Option<&Problem>) -> Result<Page> {
    let mut batches: Vec<Listed> = visitor.items("/datasets?kind=genotypes").await?;
    batches.sort_by_key(|batch| Reverse(batch.chip_snps));
    let mut pedigrees = resources(&visitor.items("/datasets?kind=pedigree").await?, None);
    pedigrees.push((String::new(), "None".into()));
    let mut values = values.clone();
    if problem.is_none() {
        values.add("pedigree", &pedigrees[0].0);
    }

    let fields = [
        Field::new("name", "Name of the result", Input::Text),
        Field::new("pedigree", "Pedigree", Input::One(pedigrees)),
        Field::new(
            TARGET,
            "The target chip",
            Input::One(resources(&batches, None)),
        )
        .hint("Choose an earlier imputation's result to do only the new samples."),
        Field::new(
            "genotypes",
            "The other batches",
            Input::Several(resources(&batches, None)),
        )
        .offering_all(),
    ];
    let body = html! {
        p.lead {
            "Every animal gets calls at all the target chip's SNPs. Observed calls never change."
        }
        @if batches.is_empty() {
            p.empty { "There are no genotypes yet. " a href="/datasets" { "Upload them first." } }
        } @else {
            form.card #impute method="post" action="/impute" {
                (form::render(&fields, &values, problem))
                button { "Impute" }
                @if !values.get(TARGET).is_empty() {
                    (command(&visitor.curl("POST", "/imputations", &request(&values))))
                }
            }
        }
    };
    Ok(Page::new("Impute", body))
}

pub async fn start(Extension(visitor): Visiting, values: Values) -> Shown {
    Ok(page(&visitor, &values, None).await?.into_response())
}

pub async fn submit(Extension(visitor): Visiting, values: Values) -> Shown {
    match visitor
        .post::<Accepted>("/imputations", &request(&values))
        .await
    {
        Ok(accepted) => go_to(&format!("/jobs/{}", accepted.job.unwrap_or_default())),
        Err(problem) => {
            // The page's own message has the file's name, which a field's lacks.
            let told = Problem::request(
                problem.path.clone().unwrap_or_default(),
                problem.to_string(),
            );
            Ok((
                status_of(&problem),
                page(&visitor, &values, Some(&told)).await?,
            )
                .into_response())
        }
    }
}

pub async fn show(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let Described {
        listed,
        request,
        finished,
    } = visitor.describe::<ImputationResult>(&path).await?;
    let Some(Finished { result, provenance }) = finished else {
        return lists::unfinished(&path, &listed);
    };

    let body = html! {
        (notices::warnings(&provenance.warnings, Some(&path)))
        .actions {
            a.button href={ "/datasets/" (result.dataset) } { "The imputed genotypes" }
            (download(&path, "animals", "Expected accuracy by animal"))
            (links::delete(&path, "Delete this report? The imputed genotypes stay."))
        }
        (imputation::accuracy(&result.report))
        h2 { "The run" }
        (lists::steps(&provenance.steps))
        (command(&visitor.curl("POST", "/imputations", &request)))
    };
    Page::shown(listed.label(), body)
}
