//! The lists of results, and the pages of those that are made from an evaluation or beside one.

use axum::Extension;
use axum::http::Uri;
use maud::{Markup, html};
use serde_json::Value;

use super::animals::{animal_link, back_to, in_units};
use super::evaluation::trend;
use super::form::{self, Field, Input, Values, resources};
use super::layout::{Page, Shown, go_to};
use super::parts::{
    self, cell, component, count, download, facts, figure, float, link, list as each, number, on_scale, rows, text,
    words,
};
use super::plot::{Marks, Plot, Ticks};
use super::visitor::{Subject, Visiting, Visitor, encode};

pub const HEADINGS: [&str; 3] = ["Name", "State", "Submitted"];

pub fn row(collection: &str, item: &Value) -> Vec<Markup> {
    let name = link(format!("/{collection}/{}", text(&item["id"])), parts::name(item));
    vec![cell(name), cell(parts::state(&item["state"])), cell(parts::time(&item["created_at"]))]
}

pub fn table(collection: &str, page: &Value) -> Markup {
    parts::table(&HEADINGS, rows(&page["items"], |item| row(collection, item)), "None yet. Start one under New run.")
}

pub async fn list(Extension(visitor): Visiting, values: Values) -> Shown {
    let page = visitor.get(&format!("/evaluations?limit=30&{}", values.query(|name| name == "cursor"))).await?;
    let body = html! {
        h2 { "Evaluations" }
        (table("evaluations", &page))
        (parts::next_page(&page, &values))
        @for (collection, title) in [("variance-estimates", "Variance estimates"), ("dry-runs", "Checks without solving")] {
            h2 { (title) }
            (table(collection, &visitor.get(&format!("/{collection}?limit=15")).await?))
        }
    };
    Page::shown("Results", body)
}

pub async fn delete(Extension(visitor): Visiting, uri: Uri) -> Shown {
    let path = uri.path().trim_start_matches("/delete");
    visitor.send("DELETE", path, &Value::Null).await?;
    go_to(if path.starts_with("/datasets") { "/datasets" } else { "/evaluations" })
}

/// The page to show in place of a result that is not there.
pub fn unfinished(path: &str, resource: &Value) -> Option<Shown> {
    let body = html! {
        p.lead { (parts::state(&resource["state"])) " There is no result to show." }
        .actions {
            @if let Some(job) = resource["job"].as_str() { a.button href={ "/jobs/" (job) } { "See its job" } }
            (parts::risky(&format!("/delete{path}"), "Delete", "Delete this?"))
        }
    };
    (resource["state"] != "succeeded").then(|| Page::shown(parts::name(resource), body))
}

async fn show(visitor: &Visitor, path: &str, title: &str, content: fn(&str, &Value) -> Markup) -> Shown {
    let result = visitor.get(path).await?;
    unfinished(path, &result).unwrap_or_else(|| {
        let body = html! {
            @if let Some(evaluation) = result["evaluation"].as_str() { (back_to(&format!("/evaluations/{evaluation}"))) }
            (parts::warnings(&result["warnings"], Some(path)))
            (content(path, &result))
            .actions { (parts::risky(&format!("/delete{path}"), "Delete", "Delete this result?")) }
        };
        Page::shown(title, body)
    })
}

pub async fn reliabilities(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let content = |path: &str, result: &Value| {
        html! {
            (facts(&[("Method", format!("{} {}", text(&result["method"]), text(&result["scheme"]))), ("Estimated error", number(&result["estimated_error"]))]))
            .actions { (download(path, "values", "Reliabilities")) }
            .plots { @for (of, distribution) in each(&result["components"]).iter().zip(each(&result["distributions"])) {
                (Plot::histogram(component(of), "Reliability", distribution))
            } }
        }
    };
    show(&visitor, &path, "Reliabilities", content).await
}

pub async fn deregression(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let content = |path: &str, result: &Value| {
        let row = |report: &Value| {
            let counts = ["proofs", "without_weight"].map(|name| figure(count(&report[name])));
            let checks =
                ["largest_difference", "largest_difference_of_others"].map(|name| figure(number(&report[name])));
            [cell(component(report))].into_iter().chain(counts).chain(checks).collect()
        };
        html! {
            p.lead { "The proofs were evaluated again. The differences from the breeding values are in standard deviations." }
            (parts::table(&["Trait", "Proofs#", "Without weight#", "Largest difference#", "Outside the check#"], rows(&result["traits"], row), ""))
            .actions { (download(path, "proofs", "Proofs")) }
        }
    };
    show(&visitor, &path, "Deregressed proofs", content).await
}

pub async fn variances(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let content = |_: &str, result: &Value| {
        let of = |estimate: &Value| {
            [&estimate["of"], &estimate["with"]].into_iter().filter_map(Value::as_str).collect::<Vec<_>>().join(" × ")
        };
        let row = |estimate: &Value| {
            let numbers = ["estimate", "standard_error", "sampling_error"].map(|name| figure(number(&estimate[name])));
            [cell(text(&estimate["effect"])), cell(of(estimate))].into_iter().chain(numbers).collect()
        };
        let path_of = |value: &dyn Fn(&Value) -> f64| {
            let points =
                each(&result["iterations"]).iter().enumerate().map(|(at, iteration)| (at as f64, value(iteration)));
            Marks::Line(points.filter(|(_, value)| value.is_finite()).collect())
        };
        let plot = |title: &str, y: &str| Plot::new(title, ("Iteration", Ticks::Whole), (y, Ticks::Decimal));
        let variances =
            each(&result["covariances"]).iter().enumerate().filter(|(_, estimate)| estimate["with"].is_null());
        let estimates = variances.take(4).fold(
            plot("The first variances on their way", "Share of the final estimate"),
            |plot, (at, estimate)| {
                let name = format!("{}: {}", text(&estimate["effect"]), of(estimate));
                plot.with(&name, path_of(&|iteration| float(&iteration["values"][at]) / float(&estimate["estimate"])))
            },
        );
        html! {
            (facts(&[("Log-likelihood", on_scale(float(&result["log_likelihood"]), 1.0)), ("AIC", on_scale(float(&result["aic"]), 1.0)), ("Traces", words(text(&result["traces"])))]))
            .actions { a.button href={ "/model?variance-estimates=" (text(&result["id"])) } { "Evaluate with these" } }
            @for (title, name) in [("Heritabilities", "heritabilities"), ("Correlations", "correlations"), ("Covariances", "covariances")] {
                @if !each(&result[name]).is_empty() {
                    h2 { (title) }
                    (parts::table(&["Effect", "Of", "Estimate#", "Standard error#", "Monte Carlo error#"], rows(&result[name], row), ""))
                }
            }
            .plots { (plot("Likelihood", "Log-likelihood").with("", path_of(&|iteration| float(&iteration["log_likelihood"])))) (estimates) }
        }
    };
    show(&visitor, &path, "Variance estimates", content).await
}

pub async fn validation(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let content = |_: &str, result: &Value| {
        let all = || {
            each(&result["models"])
                .iter()
                .flat_map(|model| each(&model["traits"]).iter().map(|found| (words(text(&model["kind"])), found)))
        };
        let interval = |interval: &Value| {
            figure(
                html! { (number(&interval["estimate"])) br; span.hint { (number(&interval["low"])) " to " (number(&interval["high"])) } },
            )
        };
        let row = |(model, found): (String, &Value)| {
            let numbers =
                ["bias", "dispersion", "accuracy_ratio", "predictive_ability"].map(|name| interval(&found[name]));
            [cell(component(found)), cell(model)].into_iter().chain(numbers).collect()
        };
        let counts = [
            ("Focal animals", "focal_animals"),
            ("Sire families", "sire_families"),
            ("Earlier records", "records_before"),
            ("Later records", "records_after"),
        ];
        html! {
            p.lead { "Predictions that hold have a bias of 0 and a dispersion of 1. Below each number is its 95% interval." }
            (facts(&counts.map(|(label, name)| (label, count(&result[name])))))
            (parts::table(&["Trait", "Model", "Bias#", "Dispersion#", "Ratio of accuracies#", "Predictive ability#"], all().map(row).collect(), ""))
            .plots { @for (model, found) in all() {
                (Plot::scatter(format!("{}, {model}", component(found)), "Value without the later records", "Value with all records", &found["cells"]))
            } }
        }
    };
    show(&visitor, &path, "Validation", content).await
}

fn compared(later: &str, comparison: &Value) -> Markup {
    let (name, units) = (component(comparison), |value: &Value| in_units(float(value), comparison));
    let mover = |mover: &Value| {
        let animal = cell(animal_link(later, text(&mover["animal"])));
        vec![
            animal,
            figure(units(&mover["before"])),
            figure(units(&mover["after"])),
            figure(on_scale(float(&mover["change"]), 1.0)),
        ]
    };
    html! {
        h2 { (name) }
        (facts(&[
            ("Animals in both", count(&comparison["animals"])), ("Correlation", on_scale(float(&comparison["correlation"]), 0.01)),
            ("Regression on the earlier", on_scale(float(&comparison["slope"]), 0.1)), ("Mean change", units(&comparison["mean_change"])),
            ("New in the top 100", each(&comparison["entered_top"]).len().to_string()),
        ]))
        .plots {
            (Plot::scatter(format!("Breeding values: {name}"), "Earlier value", "This evaluation's value", &comparison["cells"]))
            (trend(format!("Genetic trend: {name}"))
                .with("This evaluation", Marks::line(&comparison["trend_after"], "year", "mean"))
                .with("Earlier", Marks::line(&comparison["trend_before"], "year", "mean")))
        }
        @for (title, name) in [("Entered the top 100", "entered_top"), ("Left the top 100", "left_top")] {
            details { summary { (title) } p.names { @for id in each(&comparison[name]) { (animal_link(later, text(id))) " " } } }
        }
        h3 { "The animals that moved most" }
        (parts::table(&["Animal", "Earlier#", "Now#", "Change, in SD#"], rows(&comparison["movers"], mover), ""))
    }
}

pub async fn comparison(Extension(visitor): Visiting, Subject(later): Subject, values: Values) -> Shown {
    let mut others = resources(&visitor.get("/evaluations").await?, None);
    others.retain(|(id, _)| !later.ends_with(id));
    let found = match values.get("earlier") {
        "" => Ok(Value::Null),
        earlier => visitor.get(&format!("{later}/comparison/{}", encode(earlier))).await,
    };
    let body = html! {
        (back_to(&later))
        @if others.is_empty() { p.empty { "There is no other evaluation to compare with yet." } } @else {
            form.card #compare {
                (form::render(&[Field::new("earlier", "The earlier evaluation", Input::One(others))], &values, found.as_ref().err()))
                button { "Compare" }
            }
        }
        @if let Ok(found) = &found { @for comparison in each(&found["comparisons"]) { (compared(&later, comparison)) } }
    };
    Page::shown("Compare two runs", body)
}
