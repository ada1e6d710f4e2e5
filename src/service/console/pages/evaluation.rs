//! An evaluation's page, and the dry run's, which is its first half.

use axum::Extension;
use maud::{Markup, html};

use crate::genetics::follow_ups::overview::Distribution;
use crate::genetics::follow_ups::presentation::ShownTrait;
use crate::genetics::inputs::request::name_of;
use crate::genetics::model::plan::Route;
use crate::genetics::model::quality::{Quality, TraitSummary};
use crate::genetics::solving::GroupReport;
use crate::problem::Result;
use crate::service::console::parts::links::{self, download, link};
use crate::service::console::parts::numbers::{bytes, count, number, time};
use crate::service::console::parts::page::{Page, Shown};
use crate::service::console::parts::plot::{Marks, Plot, Ticks};
use crate::service::console::parts::tables::{cell, figure, rows, summary_figures, table};
use crate::service::console::parts::{animals, imputation, lists, notices, overview, traits};
use crate::service::console::visitor::{Described, Finished, Subject, Visiting, Visitor};
use crate::service::jobs::evaluation::{DryRunResult, EvaluationResult};
use crate::service::jobs::follow_ups::ReliabilityResult;
use crate::service::store::jobs::JobState;
use crate::service::store::keys::Role;
use crate::service::store::listing::Listed;

const ACTIONS: [(&str, &str); 4] = [
    ("reliabilities", "Reliabilities"),
    ("deregressions", "Deregress"),
    ("validations", "Validate"),
    ("exports", "Export"),
];

fn quality(quality: &Quality) -> Markup {
    let row = |summary: &TraitSummary| {
        let mut row = vec![
            cell(&summary.name),
            figure(count(summary.observations)),
            figure(count(summary.missing)),
        ];
        row.extend(summary_figures(summary.values.as_ref()));
        row
    };

    let headings = [
        "Trait",
        "Observed#",
        "Missing#",
        "Mean#",
        "SD#",
        "Least#",
        "Greatest#",
    ];

    let by_year = quality
        .by_birth_year
        .iter()
        .filter_map(|year| Some((year.year.into(), year.inbreeding?)));
    let y = Ticks::Decimal.along("Mean inbreeding coefficient");
    let inbreeding = Plot::new(
        "Inbreeding by birth year",
        Ticks::Whole.along("Birth year"),
        y,
    );

    let relationships = quality.genomic_against_pedigree.as_ref().map(|comparison| {
        let title = "G against A₂₂, for pairs of animals";
        Plot::scatter(
            title,
            "Pedigree relationship",
            "Genomic relationship",
            &comparison.cells,
        )
    });

    html! {
        h2 { "The data" }
        (table(&headings, rows(&quality.traits, row), ""))
        .plots {
            (inbreeding.with("", Marks::line(by_year)))
            @if let Some(plot) = relationships { (plot) }
        }
    }
}

fn route(route: &Route) -> String {
    format!("{} with {}", name_of(route.method), name_of(route.solver))
}

fn groups(groups: &[GroupReport]) -> Markup {
    let row = |group: &GroupReport| {
        let solution = Vec::from_iter(group.solution.iter().copied().map(number)).join(", ");
        vec![
            cell(&group.group),
            figure(count(group.parents)),
            figure(number(group.records)),
            figure(solution),
        ]
    };
    html! { @if !groups.is_empty() {
        h2 { "Unknown-parent groups" }
        (table(&["Group", "Parents#", "Records' worth#", "Solutions#"], rows(groups, row), ""))
    } }
}

struct FollowUps {
    table: Markup,
    /// Of the newest reliabilities, by component; empty without any.
    reliabilities: Vec<Distribution>,
}

async fn follow_ups(visitor: &Visitor, evaluation: &str) -> Result<FollowUps> {
    let mut rows = Vec::new();
    let mut reliabilities = Vec::new();
    for collection in ["reliabilities", "deregressions", "validations"] {
        let path = format!("/{collection}?evaluation={evaluation}&limit=10");
        for listed in visitor.items::<Listed>(&path).await? {
            if collection == "reliabilities"
                && reliabilities.is_empty()
                && listed.state == JobState::Succeeded
            {
                let newest: ReliabilityResult = visitor
                    .get(&format!("/reliabilities/{}", listed.id))
                    .await?;
                reliabilities = newest.distributions;
            }
            rows.push(lists::result_row(collection, &listed));
        }
    }

    let table = table(
        &lists::RESULT_HEADINGS,
        rows,
        "No reliabilities, proofs or validation yet.",
    );
    Ok(FollowUps {
        table,
        reliabilities,
    })
}

pub async fn show(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let Described {
        listed,
        request,
        finished,
    } = visitor.describe::<EvaluationResult>(&path).await?;
    let Some(Finished { result, provenance }) = finished else {
        return lists::unfinished(&path, &listed);
    };
    let follow_ups = follow_ups(&visitor, &listed.id).await?;
    let highest = visitor.items(&format!("{path}/ranking?limit=10")).await?;

    let summary = &result.summary;
    let shown = ShownTrait::all(&summary.components, &[]);
    let is_genomic = summary.counts.snps > 0;
    let residuals = summary
        .convergence
        .iter()
        .flat_map(|convergence| &convergence.residuals);
    let convergence = Plot::convergence(
        residuals
            .enumerate()
            .map(|(at, &residual)| (at as f64, residual)),
    );

    let body = html! {
        p.lead { "Submitted " (time(listed.created_at)) "." }
        (overview::counts(&summary.counts))
        (notices::warnings(&provenance.warnings, Some(&path)))
        .actions {
            @if visitor.is(Role::Admin) { a.button href={ (path) "/start/publish" } { "Publish" } }
            a.button.quiet href={ (path) "/comparison" } { "Compare" }
            @for (action, label) in ACTIONS {
                a.button.quiet href={ (path) "/start/" (action) } { (label) }
            }
            @if is_genomic { a.button.quiet href={ (path) "/predict" } { "Predict" } }
            a.button.quiet href={ "/model?evaluations=" (listed.id) } { "Run again" }
            a.button.quiet href={ (path) "/start/routine" } { "Make it a routine" }
        }
        (overview::trait_plots(&result.overview, &shown, &follow_ups.reliabilities))
        @if !result.curves.is_empty() { h2 { "Curves" } (traits::curves(&result.curves)) }
        @if let Some(report) = &summary.thresholds { (traits::thresholds(report)) }
        h2 { "The highest animals" }
        (animals::table(&path, &highest, &shown))
        .actions {
            (link(format!("{path}/ranking"), "The whole ranking"))
            (link(format!("{path}/percentiles"), "Percentile bands"))
            (link(format!("{path}/matings"), "Plan matings"))
            (animals::search_form(&path, ""))
        }
        (quality(&result.quality))
        @if let Some(report) = &result.imputation { (imputation::accuracy(report)) }
        (groups(&summary.groups))
        details {
            summary { "Details of the run" }
            p { "Solved by " (route(&summary.solved_by)) "." }
            .plots { (lists::steps(&provenance.steps)) (convergence) }
        }
        h2 { "Made from it" }
        (follow_ups.table)
        .actions {
            (download(&path, "breeding-values", "Breeding values"))
            (download(&path, "solutions", "Other solutions"))
            @if is_genomic { (download(&path, "snp-effects", "SNP effects")) }
            @if result.imputation.is_some() {
                (download(&path, "imputed-animals", "Imputed animals"))
            }
            (links::delete(&path, "Delete this evaluation?"))
        }
        (links::command(&visitor.curl("POST", "/evaluations", &request)))
    };
    Page::shown(listed.label(), body)
}

pub async fn dry_run(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let Described {
        listed, finished, ..
    } = visitor.describe::<DryRunResult>(&path).await?;
    let Some(Finished { result, provenance }) = finished else {
        return lists::unfinished(&path, &listed);
    };

    let body = html! {
        p.lead { "The evaluation would take about " (bytes(result.memory_bytes)) "." }
        @if let Some(refusal) = &result.refusal { (notices::problem(refusal)) }
        (overview::counts(&result.counts))
        (notices::warnings(&provenance.warnings, Some(&path)))
        .actions { a.button href={ "/model?dry-runs=" (listed.id) } { "Back to the model" } }
        (quality(&result.quality))
        @if let Some(report) = &result.imputation { (imputation::accuracy(report)) }
        details {
            summary { "Details of the run" }
            p { "It would be solved by " (route(&result.solved_by)) "." }
        }
    };
    Page::shown("Check without solving", body)
}
