//! A table of animals, and the form that finds one.

use maud::{Markup, html};

use super::links::animal_link;
use super::numbers::{as_shown, count, count_if_known, percent, trait_heading, yes_or_no};
use super::tables::{self, cell, figure, rows};
use crate::genetics::follow_ups::presentation::ShownTrait;
use crate::service::store::lookups::Animal;

pub fn table(subject: &str, animals: &[Animal], traits: &[ShownTrait]) -> Markup {
    let first = animals.first();
    let is_ranked = first.is_some_and(|animal| animal.rank.is_some());
    let has_reliabilities = first.is_some_and(|animal| animal.values[0].reliability.is_some());

    let mut headings = Vec::new();
    if is_ranked {
        headings.push("Rank#".into());
    }
    headings.push("Animal".into());
    for shown in traits {
        headings.push(format!("{}#", trait_heading(shown)));
        if has_reliabilities {
            headings.push("Reliability#".into());
        }
    }
    headings.extend(["Sex", "Born", "Progeny#", "Genotyped"].map(String::from));

    let row = |animal: &Animal| {
        let identity = &animal.identity;
        let mut row = Vec::new();
        if is_ranked {
            row.push(figure(count_if_known(animal.rank)));
        }

        row.push(cell(html! {
            (animal_link(subject, &identity.animal))
            @if let Some(name) = &identity.name { span.name { (name) } }
        }));
        for (value, shown) in animal.values.iter().zip(traits) {
            row.push(figure(as_shown(value.reading.shown, shown)));
            if has_reliabilities {
                row.push(figure(percent(value.reliability)));
            }
        }

        row.push(cell(identity.sex.map_or("", |sex| sex.name())));
        row.push(cell(identity.birth_date.as_deref().unwrap_or_default()));
        row.push(figure(count(identity.progeny)));
        row.push(cell(yes_or_no(identity.genotyped)));
        row
    };
    tables::table(&headings, rows(animals, row), "No animal matches.")
}

pub fn search_form(subject: &str, part: &str) -> Markup {
    html! { form.inline role="search" action={ (subject) "/search" } {
        input type="search" name="contains" value=(part) aria-label="Part of a name or an identifier"
            placeholder="Name or identifier";
        button.quiet { "Find" }
    } }
}
