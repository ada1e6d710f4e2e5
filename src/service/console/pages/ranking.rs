//! The ranking of the animals by a trait, as a page and as a file.

use axum::Extension;
use maud::html;

use crate::formats::csv_output::Cell;
use crate::genetics::follow_ups::presentation::ShownTrait;
use crate::problem::{Problem, Result};
use crate::service::console::parts::form::{self, Field, Input, Values, options};
use crate::service::console::parts::links::{back_to, download, encode};
use crate::service::console::parts::numbers::trait_heading;
use crate::service::console::parts::page::{Page, Shown};
use crate::service::console::parts::{animals, lists, sheet};
use crate::service::console::visitor::{Subject, Visiting};
use crate::service::http::Outline;
use crate::service::store;
use crate::service::store::lookups::Animal;

fn as_sheet(animals: &[Animal], traits: &[ShownTrait]) -> Result<Vec<u8>> {
    let mut header = Vec::from(["rank", "animal", "sex", "birth_date"].map(String::from));
    for shown in traits {
        header.extend([trait_heading(shown), format!("{} reliability", shown.label)]);
    }
    header.push("name".into());

    let row = |animal: &Animal| {
        let identity = &animal.identity;
        let mut row = vec![
            Cell::from(animal.rank),
            identity.animal.as_str().into(),
            identity.sex.map(|sex| sex.name()).into(),
            identity.birth_date.as_deref().into(),
        ];
        for value in &animal.values {
            row.extend([value.reading.shown.into(), value.reliability.into()]);
        }
        row.push(identity.name.as_deref().into());
        row
    };
    sheet::write(&header, animals.iter().map(row))
}

/// The API's parameters for a limit, with the words for them.
const LIMITS: [(&str, &str); 2] = [("min", "from"), ("max", "up to")];

fn limit_fields(traits: &[ShownTrait]) -> Vec<Field> {
    let mut fields = Vec::new();
    for (at, shown) in traits.iter().enumerate() {
        for (limit, words) in LIMITS {
            let label = format!("{} {words}", shown.label);
            fields.push(Field::new(
                &format!("limit_{limit}_{at}"),
                label,
                Input::Number,
            ));
        }
    }
    fields
}

/// As the API takes them.
fn limits(traits: &[ShownTrait], values: &Values) -> String {
    let mut limits = Values::default();
    for (at, shown) in traits.iter().enumerate() {
        for (limit, _) in LIMITS {
            for number in values.all(&format!("limit_{limit}_{at}")) {
                let number = number.trim().replace('−', "-");
                limits.add(
                    limit,
                    format!("{}:{}:{number}", shown.term, shown.trait_name),
                );
            }
        }
    }
    limits.query(|_| true)
}

fn filters(outline: &Outline) -> Vec<Field> {
    let choice = |(at, shown): (usize, &ShownTrait)| (at.to_string(), shown.label.clone());
    let traits = outline.traits.iter().enumerate().map(choice).collect();
    let orders = options(&[
        ("", "Best first"),
        ("highest", "Highest first"),
        ("lowest", "Lowest first"),
    ]);
    let sexes = options(&[("", "Both"), ("male", "Males"), ("female", "Females")]);

    let mut fields = vec![
        Field::new("by", "Trait", Input::One(traits)),
        Field::new("order", "Order", Input::One(orders)),
        Field::new("sex", "Sex", Input::One(sexes)),
        Field::new("born_from", "Born from (year)", Input::Number),
        Field::new("born_to", "Born until (year)", Input::Number),
    ];
    if outline.has_reliabilities {
        fields.push(Field::new(
            "min_reliability",
            "Reliability (0–1) from",
            Input::Number,
        ));
    }
    fields
}

pub async fn show(
    Extension(visitor): Visiting,
    Subject(subject): Subject,
    values: Values,
) -> Shown {
    let outline: Outline = visitor.get(&format!("{subject}/overview")).await?;
    let traits = &outline.traits;
    let chosen = traits.get(values.get("by").parse().unwrap_or(0));
    let chosen =
        chosen.ok_or_else(|| Problem::request("by", "the evaluation has no such trait"))?;
    let limits = limits(traits, &values);
    let query = format!(
        "{subject}/ranking?trait={}&term={}&{limits}&{}",
        encode(&chosen.trait_name),
        encode(&chosen.term),
        values.query(|name| name != "by" && name != "download" && !name.starts_with("limit_"))
    );

    if !values.get("download").is_empty() {
        let animals = visitor.items(&format!("{query}&limit=10000")).await?;
        return Ok(sheet::attachment(
            "ranking.csv",
            as_sheet(&animals, traits)?,
        ));
    }

    let page: Result<store::Page<Animal>> = visitor.get(&format!("{query}&limit=50")).await;
    let body = html! {
        (back_to(&subject))
        form.card.filters {
            (form::render(&filters(&outline), &values, page.as_ref().err()))
            details open[!limits.is_empty()] {
                summary { "Limits on the traits" }
                (form::render(&limit_fields(traits), &values, None))
            }
            button { "Show" }
        }
        @if let Ok(page) = &page {
            (animals::table(&subject, &page.items, traits))
            (lists::next_page(&page.next_cursor, &values))
        }
        .actions {
            @let filters = values.query(|name| name != "cursor");
            a.button.quiet href={ "?download=yes&" (filters) } download {
                "↓ This ranking, up to 10,000"
            }
            (download(&subject, "breeding-values", "All breeding values"))
            @if outline.has_reliabilities {
                (download(&subject, "reliabilities", "All reliabilities"))
            }
        }
    };
    Page::shown("Ranking", body)
}
