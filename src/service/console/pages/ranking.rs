//! The ranking of the animals by a trait, as a page and as a file.

use axum::Extension;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use maud::html;

use crate::formats::csv_output::{Cell, CsvWriter};
use crate::genetics::follow_ups::overview::Overview;
use crate::problem::{Problem, Result};
use crate::service::console::parts::form::{self, Field, Input, Values, options};
use crate::service::console::parts::links::{back_to, download, encode};
use crate::service::console::parts::numbers::component_label;
use crate::service::console::parts::page::{Page, Shown};
use crate::service::console::parts::{animals, lists};
use crate::service::console::visitor::{Subject, Visiting};
use crate::service::http::Outline;
use crate::service::store;
use crate::service::store::lookups::Animal;

fn as_csv(animals: &[Animal], overviews: &[Overview]) -> std::io::Result<Vec<u8>> {
    let mut header = Vec::from(["rank", "animal", "sex", "birth_date"].map(String::from));
    for overview in overviews {
        let name = component_label(&overview.component);
        header.extend([name.clone(), name + " reliability"]);
    }
    let mut writer = CsvWriter::new("\u{feff}".as_bytes().to_vec(), true);
    writer.header(&header)?;

    for Animal {
        identity,
        rank,
        values,
    } in animals
    {
        let mut row = vec![
            Cell::from(*rank),
            identity.animal.as_str().into(),
            identity.sex.map(|sex| sex.name()).into(),
            identity.birth_date.as_deref().into(),
        ];
        for value in values {
            row.extend([value.ebv.into(), value.reliability.into()]);
        }
        writer.row(&row)?;
    }

    writer.finish()
}

fn filters(outline: &Outline) -> Vec<Field> {
    let choice =
        |(at, overview): (usize, &Overview)| (at.to_string(), component_label(&overview.component));
    let traits = outline.overview.iter().enumerate().map(choice).collect();
    let orders = options(&[("highest", "Highest first"), ("lowest", "Lowest first")]);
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
    let overviews = &outline.overview;
    let chosen = overviews.get(values.get("by").parse().unwrap_or(0));
    let chosen =
        chosen.ok_or_else(|| Problem::request("by", "the evaluation has no such trait"))?;
    let query = format!(
        "{subject}/ranking?trait={}&term={}&{}",
        encode(&chosen.component.trait_name),
        encode(&chosen.component.term),
        values.query(|name| name != "by" && name != "download")
    );

    if !values.get("download").is_empty() {
        let animals = visitor.items(&format!("{query}&limit=10000")).await?;
        let file = as_csv(&animals, overviews).map_err(Problem::from)?;
        let headers = [
            (CONTENT_TYPE, "text/csv; charset=utf-8"),
            (CONTENT_DISPOSITION, "attachment; filename=\"ranking.csv\""),
        ];
        return Ok((headers, file).into_response());
    }

    let page: Result<store::Page<Animal>> = visitor.get(&format!("{query}&limit=50")).await;
    let body = html! {
        (back_to(&subject))
        form.card.filters {
            (form::render(&filters(&outline), &values, page.as_ref().err()))
            button { "Show" }
        }
        @if let Ok(page) = &page {
            (animals::table(&subject, &page.items, overviews))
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
