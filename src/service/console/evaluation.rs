//! An evaluation's page, and the dry run's, which is its first half.

use axum::Extension;
use maud::{Markup, html};
use serde_json::Value;

use super::layout::{Page, Shown};
use super::parts::{
    self, cell, component, count, download, facts, figure, float, link, list, number, rows, table, text,
};
use super::plot::{Marks, Plot, Ticks};
use super::results::{self, unfinished};
use super::visitor::{Subject, Visiting};
use super::{actions, animals, jobs};
use crate::service::store::keys::Role;

pub fn counts(counts: &Value) -> Markup {
    let names = [
        ("Animals", "animals"),
        ("Records", "records"),
        ("Genotyped", "genotyped"),
        ("SNPs", "snps"),
        ("Groups", "groups"),
    ];
    let shown = names.into_iter().filter(|(_, name)| counts[name] != 0);
    facts(&shown.map(|(label, name)| (label, count(&counts[name]))).collect::<Vec<_>>())
}

pub fn trend(title: String) -> Plot {
    Plot::new(title, ("Birth year", Ticks::Whole), ("Mean value, in the trait's units", Ticks::Decimal))
}

fn genome(overview: &Value) -> Plot {
    let title = format!("Largest SNP effects: {}", component(overview));
    let mut plot =
        Plot::new(title, ("Position, by chromosome", Ticks::Hidden), ("Size of effect per allele", Ticks::Decimal));
    let (peaks, mut bars, mut start) = (list(&overview["snp_peaks"]), [Vec::new(), Vec::new()], 0.0);
    for (order, chromosome) in peaks.chunk_by(|a, b| a["chromosome"] == b["chromosome"]).enumerate() {
        let room = plot.labels.last().is_none_or(|(last, _)| start - last > peaks.len() as f64 / 20.0);
        plot.labels.extend(room.then(|| {
            (start + chromosome.len() as f64 / 2.0, text(&chromosome[0]["chromosome"]).chars().take(8).collect())
        }));
        for peak in chromosome {
            bars[order % 2].push(((start, float(&peak["effect"]).abs()), 0.8));
            start += 1.0;
        }
    }
    bars.into_iter().fold(plot, |plot, dots| plot.with("", Marks::Dots(dots)))
}

/// For each trait: its trend, the spread of its values and reliabilities, and its SNP effects.
pub fn trait_plots(overviews: &Value, reliabilities: &Value) -> Markup {
    html! { @for (at, overview) in list(overviews).iter().enumerate() {
        @let name = component(overview);
        h2 { (name) " " span.hint { "heritability " (number(&overview["heritability"])) } }
        .plots {
            (trend(format!("Genetic trend: {name}")).with("", Marks::line(&overview["trend"], "year", "mean")))
            (Plot::histogram(format!("Breeding values: {name}"), "Value, in the trait's units", &overview["values"]))
            (Plot::histogram(format!("Reliabilities: {name}"), "Reliability", &reliabilities["distributions"][at]))
            (genome(overview))
        }
    } }
}

fn quality(quality: &Value) -> Markup {
    let row = |summary: &Value| {
        let spread = ["mean", "standard_deviation", "least", "greatest"].map(|name| figure(number(&summary[name])));
        let counts =
            [cell(text(&summary["name"])), figure(count(&summary["observations"])), figure(count(&summary["missing"]))];
        counts.into_iter().chain(spread).collect()
    };
    let inbreeding = Plot::new(
        "Inbreeding by birth year",
        ("Birth year", Ticks::Whole),
        ("Mean inbreeding coefficient", Ticks::Decimal),
    );
    let cells = &quality["genomic_against_pedigree"]["cells"];
    html! {
        h2 { "The data" }
        (table(&["Trait", "Observed#", "Missing#", "Mean#", "SD#", "Least#", "Greatest#"], rows(&quality["traits"], row), ""))
        .plots {
            (inbreeding.with("", Marks::line(&quality["by_birth_year"], "year", "inbreeding")))
            (Plot::scatter("G against A₂₂, for pairs of animals", "Pedigree relationship", "Genomic relationship", cells))
        }
    }
}

fn route(result: &Value) -> String {
    format!("{} with {}", text(&result["solved_by"]["method"]), text(&result["solved_by"]["solver"]))
}

pub async fn show(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let evaluation = visitor.get(&path).await?;
    if let Some(page) = unfinished(&path, &evaluation) {
        return page;
    }
    let (id, mut later, mut reliabilities) = (text(&evaluation["id"]), Vec::new(), Value::Null);
    for collection in ["reliabilities", "deregressions", "validations"] {
        for item in list(&visitor.get(&format!("/{collection}?evaluation={id}&limit=10")).await?["items"]) {
            if collection == "reliabilities" && reliabilities.is_null() && item["state"] == "succeeded" {
                reliabilities = visitor.get(&format!("/reliabilities/{}", text(&item["id"]))).await?;
            }
            later.push(results::row(collection, item));
        }
    }
    let best = visitor.get(&format!("{path}/ranking?limit=10")).await?;
    let residuals = parts::floats(&evaluation["convergence"]["residuals"]).into_iter().enumerate();
    let group = |group: &Value| {
        let solution = list(&group["solution"]).iter().map(number).collect::<Vec<_>>().join(", ");
        vec![
            cell(text(&group["group"])),
            figure(count(&group["parents"])),
            figure(number(&group["records"])),
            figure(solution),
        ]
    };
    let body = html! {
        p.lead { "Solved by " (route(&evaluation)) ", submitted " (parts::time(&evaluation["created_at"])) "." }
        (counts(&evaluation["counts"]))
        (parts::warnings(&evaluation["warnings"], Some(&path)))
        .actions {
            @if visitor.is(Role::Admin) { a.button href={ (path) "/start/publish" } { "Publish" } }
            a.button.quiet href={ (path) "/comparison" } { "Compare" }
            @for (action, label) in actions::FOLLOW_UPS { a.button.quiet href={ (path) "/start/" (action) } { (label) } }
            @if evaluation["counts"]["snps"] != 0 { a.button.quiet href={ (path) "/predict" } { "Predict" } }
            a.button.quiet href={ "/model?evaluations=" (id) } { "Run again" }
        }
        (trait_plots(&evaluation["overview"], &reliabilities))
        h2 { "The highest animals" }
        (animals::table(&path, &best["items"], &evaluation["overview"]))
        .actions { (link(format!("{path}/ranking"), "The whole ranking")) (animals::search_form(&path, "")) }
        (quality(&evaluation["quality"]))
        @if !list(&evaluation["groups"]).is_empty() {
            h2 { "Unknown-parent groups" }
            (table(&["Group", "Parents#", "Records' worth#", "Solutions#"], rows(&evaluation["groups"], group), ""))
        }
        h2 { "The run" }
        .plots { (jobs::steps(&evaluation["steps"])) (Plot::convergence(residuals.map(|(at, residual)| (at as f64, residual)))) }
        h2 { "Made from it" }
        (table(&results::HEADINGS, later, "No reliabilities, proofs or validation yet."))
        .actions {
            (download(&path, "breeding-values", "Breeding values"))
            (download(&path, "solutions", "Other solutions"))
            @if evaluation["counts"]["snps"] != 0 { (download(&path, "snp-effects", "SNP effects")) }
            (parts::risky(&format!("/delete{path}"), "Delete", "Delete this evaluation?"))
        }
        (parts::command(&visitor.curl("POST", "/evaluations", &evaluation["request"])))
    };
    Page::shown(parts::name(&evaluation), body)
}

pub async fn dry_run(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let run = visitor.get(&path).await?;
    if let Some(page) = unfinished(&path, &run) {
        return page;
    }
    let body = html! {
        p.lead { "It would be solved by " (route(&run)) ", in about " (parts::bytes(&run["memory_bytes"])) "." }
        (parts::stored_problem(&run["refusal"]))
        (counts(&run["counts"]))
        (parts::warnings(&run["warnings"], Some(&path)))
        .actions { a.button href={ "/model?dry-runs=" (text(&run["id"])) } { "Back to the model" } }
        (quality(&run["quality"]))
    };
    Page::shown("Check without solving", body)
}
