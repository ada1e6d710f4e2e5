//! The box that takes files, and the options for reading them.

use maud::{Markup, html};

use super::form::{self, Field, Input, Values, options};

pub fn drop_zone(action: &str, id: &str, title: &str, about: &str) -> Markup {
    drop_zone_for("file", action, id, [title, about])
}

/// Whose files go into this field of the form.
pub fn drop_zone_for(field: &str, action: &str, id: &str, [title, about]: [&str; 2]) -> Markup {
    html! {
        form.card.drop #(id) method="post" action=(action) enctype="multipart/form-data" {
            label for={ (id) "-files" } { strong { (title) } span.hint { (about) } }
            input id={ (id) "-files" } type="file" name=(field) multiple required;
            button { "Upload" }
            progress max="1" hidden aria-label="Upload" {}
        }
    }
}

/// The script adds what is filled in here to any upload on the page.
pub fn options_form(values: &Values) -> Markup {
    html! { details.card {
        summary { "Options for reading" }
        form.options #options { (form::render(&reading_options(), values, None)) }
    } }
}

fn reading_options() -> Vec<Field> {
    let choice = |name, label, pairs: &[(&str, &str)]| {
        Field::new(
            name,
            label,
            Input::One(options(&[&[("", "Detect")], pairs].concat())),
        )
    };

    vec![
        choice(
            "delimiter",
            "Delimiter",
            &[
                ("comma", "Comma"),
                ("semicolon", "Semicolon"),
                ("tab", "Tab"),
                ("blanks", "Blanks"),
            ],
        ),
        choice(
            "decimal",
            "Decimal mark",
            &[("point", "Point"), ("comma", "Comma")],
        ),
        choice(
            "dates",
            "Dates",
            &[("dmy", "Day first"), ("mdy", "Month first")],
        ),
        choice(
            "header",
            "Header",
            &[
                ("true", "The first row names the columns"),
                ("false", "None"),
            ],
        ),
        Field::new("encoding", "Encoding", Input::Text).hint("Such as windows-1250."),
        Field::new("sheet", "Sheet", Input::Text),
        Field::new(
            "repair",
            "Faults in a pedigree",
            Input::One(options(&[
                ("", "Refuse the file"),
                ("cut", "Cut the bad links, and list them"),
            ])),
        ),
        Field::new("skip_lines", "Lines to pass over", Input::Number),
        Field::new(
            "animal_column",
            "Pedigree: the animal's column",
            Input::Text,
        )
        .hint("A heading or a number."),
        Field::new("sire_column", "Pedigree: the sire's column", Input::Text).hint("Or none."),
        Field::new("dam_column", "Pedigree: the dam's column", Input::Text).hint("Or none."),
        Field::new("sex_column", "Pedigree: the column of sexes", Input::Text),
        Field::new(
            "birth_column",
            "Pedigree: the column of birth dates",
            Input::Text,
        ),
        Field::new(
            "unknown_codes",
            "Pedigree: codes for an unknown parent",
            Input::Text,
        )
        .hint("With commas between them."),
        choice(
            "whole_numbers",
            "Pedigree: 101.0 is 101",
            &[("true", "Yes"), ("false", "No")],
        ),
        Field::new(
            "monoecious",
            "Pedigree: a parent may have both roles",
            Input::One(options(&[("", "No"), ("true", "Yes")])),
        ),
        Field::new(
            "identical_rows",
            "Records: identical rows",
            Input::One(options(&[("", "Keep"), ("drop", "Leave out")])),
        ),
        choice(
            "rows",
            "Genotype table: its rows",
            &[("animals", "Animals"), ("snps", "SNPs")],
        ),
        choice(
            "coding",
            "Genotype table: its calls",
            &[
                ("counts", "0, 1, 2, and -1 for missing"),
                ("centred", "-1, 0, 1"),
            ],
        ),
        Field::new(
            "counted_allele",
            "Genotypes: the counted allele",
            Input::One(options(&[
                ("", "The format's usual one"),
                ("other", "The other one"),
            ])),
        ),
        Field::new(
            "check_alleles",
            "Genotypes: evidence against their alleles",
            Input::One(options(&[
                ("", "Refuses them"),
                ("false", "Is only reported"),
            ])),
        ),
        Field::new(
            "sex_chromosomes",
            "Genotypes: numbers of the sex chromosomes",
            Input::Text,
        )
        .hint("Such as 30,31."),
        Field::new("option", "An option for one file", Input::Text)
            .hint("Such as calves.txt:counted_allele=other."),
    ]
}
