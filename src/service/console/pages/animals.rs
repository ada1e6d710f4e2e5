//! Finding an animal, and its page.

use axum::Extension;
use maud::{Markup, html};

use crate::genetics::follow_ups::presentation::ShownTrait;
use crate::problem::Result;
use crate::service::console::parts::form::Values;
use crate::service::console::parts::links::{animal_link, back_to, encode, link};
use crate::service::console::parts::numbers::{
    as_shown, count, on_scale, percent, time, trait_heading, whole_percentile, yes_or_no,
};
use crate::service::console::parts::page::{Page, Shown, go_to};
use crate::service::console::parts::presentation::cohort_in_words;
use crate::service::console::parts::tables::{Row, cell, facts, figure, table};
use crate::service::console::parts::{animals, changes, lists, traits};
use crate::service::console::visitor::{Subject, Visiting, Visitor};
use crate::service::http::{Outline, PastValues};
use crate::service::operations::explain::Explanation;
use crate::service::store;
use crate::service::store::lookups::{Animal, AnimalValue, Identity};
use crate::service::store::releases::Publication;

pub async fn search(
    Extension(visitor): Visiting,
    Subject(subject): Subject,
    values: Values,
) -> Shown {
    let part = values.get("contains");
    let query = values.query(|name| matches!(name, "search" | "contains" | "cursor"));
    let page: store::Page<Animal> = visitor
        .get(&format!("{subject}/animals?limit=50&{query}"))
        .await?;
    if let ([only], "") = (&page.items[..], values.get("cursor")) {
        return go_to(&format!(
            "{subject}/animal?id={}",
            encode(&only.identity.animal)
        ));
    }

    let outline: Outline = visitor.get(&format!("{subject}/overview")).await?;
    let body = html! {
        (back_to(&subject))
        .actions { (animals::search_form(&subject, part)) }
        (animals::table(&subject, &page.items, &outline.traits))
        (lists::next_page(&page.next_cursor, &values))
    };
    Page::shown("Find an animal", body)
}

/// Three generations, as columns of 2, 4 and 8.
async fn ancestors(
    visitor: &Visitor,
    subject: &str,
    animal: &Identity,
    shown: &ShownTrait,
) -> Result<Markup> {
    let mut generation = vec![Some(animal.clone())];
    let mut columns = Vec::new();
    for _ in 0..3 {
        let mut parents = Vec::new();
        let mut boxes = Vec::new();
        for child in generation {
            let (sire, dam) = child.map_or((None, None), |child| (child.sire, child.dam));
            for (role, id) in [("sire", sire), ("dam", dam)] {
                let parent: Option<Animal> = match &id {
                    Some(id) => {
                        visitor
                            .find(&format!("{subject}/animals/{}", encode(id)))
                            .await?
                    }
                    None => None,
                };

                let content = match (&id, &parent) {
                    (Some(id), Some(parent)) => html! {
                        (animal_link(subject, id))
                        @if let Some(name) = &parent.identity.name { span { (name) } }
                        span { (as_shown(parent.values[0].reading.shown, shown)) }
                    },
                    (Some(group), None) => html! { span { "group " (group) } },
                    (None, _) => html! { span.hint { "unknown" } },
                };
                boxes.push(html! { li.(role) { span.hint { (role) } (content) } });
                parents.push(parent.map(|parent| parent.identity));
            }
        }

        columns.push(html! { ul { @for one in boxes { (one) } } });
        generation = parents;
    }

    Ok(html! { .pedigree { @for column in columns { (column) } } })
}

/// On that version's own scale.
fn past_value(past: &PastValues, shown: &ShownTrait) -> Markup {
    let mut values = past.values.iter();
    let value =
        values.find(|value| value.term == shown.term && value.trait_name == shown.trait_name);
    figure(html! { @if let Some(value) = value {
        (as_shown(value.reading.shown, shown))
        @if value.reliability.is_some() { " " span.hint { (percent(value.reliability)) } }
    } })
}

async fn history(
    visitor: &Visitor,
    subject: &str,
    id: &str,
    traits: &[ShownTrait],
) -> Result<Markup> {
    let mut rows = Vec::new();
    for release in visitor.items::<Publication>("/releases?limit=20").await? {
        let path = format!("/releases/{}", encode(&release.name));
        if subject.starts_with("/releases") && path != subject {
            continue;
        }

        let versions: Option<store::Page<PastValues>> = visitor
            .find(&format!("{path}/animals/{}/history", encode(id)))
            .await?;
        for past in versions.into_iter().flat_map(|page| page.items) {
            let mut row = vec![
                cell(link(&path, &format!("{} v{}", release.name, past.version))),
                cell(time(past.publish_at)),
            ];
            row.extend(traits.iter().map(|shown| past_value(&past, shown)));
            rows.push(row);
        }
    }

    let mut headings = Vec::from(["Release", "Published"].map(String::from));
    headings.extend(traits.iter().map(|shown| format!("{}#", shown.label)));
    Ok(table(&headings, rows, "It is in no release yet."))
}

fn value_row(value: &AnimalValue, shown: &ShownTrait) -> Row {
    let interval = value.pev.map_or("needs reliabilities".into(), |pev| {
        let margin = 1.96 * pev.sqrt() * shown.factor.signum();
        let [low, high] = [-margin, margin].map(|by| as_shown(shown.shown(value.ebv + by), shown));
        format!("{low} to {high}")
    });
    let reading = value.reading;

    // A phone has room for the first three.
    vec![
        cell(html! { span.wrapping { (trait_heading(shown)) (traits::chances(&value.chances)) } }),
        figure(html! { strong { (as_shown(reading.shown, shown)) } }),
        figure(html! { span.percentile {
            meter min="0" max="100" value=[reading.percentile] aria-label="Percentile" {}
            (whole_percentile(reading.percentile))
        } }),
        figure(percent(value.reliability)),
        figure(on_scale(reading.bif_accuracy, 1.0)),
        figure(interval),
    ]
}

/// Since the version before, or since the evaluation that a comparison has linked from.
async fn changes(visitor: &Visitor, subject: &str, id: &str, since: &str) -> Result<Markup> {
    let path = match (subject.starts_with("/releases"), since) {
        (true, _) => format!("{subject}/animals/{}/changes", encode(id)),
        (false, "") => return Ok(Markup::default()),
        (false, since) => format!(
            "{subject}/comparison/{}/animals/{}",
            encode(since),
            encode(id)
        ),
    };
    let explanation: Explanation = visitor.get(&path).await?;
    let title = match explanation.earlier_version {
        Some(version) => format!("What changed since version {version}"),
        None if since.is_empty() => return Ok(Markup::default()),
        None => "What changed since the earlier evaluation".into(),
    };
    Ok(html! { h2 { (title) } (changes::causes(&explanation)) })
}

fn identity_facts(identity: &Identity) -> Markup {
    facts(&[
        (
            "Sex",
            identity.sex.map_or("unknown", |sex| sex.name()).into(),
        ),
        (
            "Born",
            identity.birth_date.as_deref().unwrap_or("unknown").into(),
        ),
        ("Inbreeding", percent(identity.inbreeding)),
        ("Records", count(identity.records)),
        ("Progeny", count(identity.progeny)),
        ("Genotyped", yes_or_no(identity.genotyped).into()),
    ])
}

pub async fn show(
    Extension(visitor): Visiting,
    Subject(subject): Subject,
    values: Values,
) -> Shown {
    let id = values.get("id");
    let path = format!("{subject}/animals/{}", encode(id));
    let animal: Animal = visitor.get(&path).await?;
    let progeny: store::Page<Animal> = visitor
        .get(&format!("{path}/progeny?{}", values.cursor()))
        .await?;
    let Outline { traits, cohort, .. } = visitor.get(&format!("{subject}/overview")).await?;

    let rows = animal.values.iter().zip(&traits);
    let rows = rows.map(|(value, shown)| value_row(value, shown));
    let headings = [
        "Trait",
        "Value#",
        "Percentile#",
        "Reliability#",
        "BIF accuracy#",
        "95% interval#",
    ];

    let body = html! {
        (back_to(&subject))
        h2 { "Breeding values " span.hint { "with percentiles among " (cohort_in_words(&cohort)) } }
        #values { (table(&headings, rows.collect(), "")) }
        (identity_facts(&animal.identity))
        (changes(&visitor, &subject, id, values.get("since")).await?)
        h2 { "Pedigree " span.hint { "with values for " (traits[0].label) } }
        (ancestors(&visitor, &subject, &animal.identity, &traits[0]).await?)
        h2 { "Progeny, from the youngest" }
        @if progeny.items.is_empty() {
            p.empty { "No progeny." }
        } @else {
            (animals::table(&subject, &progeny.items, &traits))
            (lists::next_page(&progeny.next_cursor, &values))
        }
        h2 { "History over releases" }
        (history(&visitor, &subject, id, &traits).await?)
    };
    match &animal.identity.name {
        Some(name) => Page::shown(format!("{name} · {id}"), body),
        None => Page::shown(id, body),
    }
}
