//! Uploading, and how each file was read.

use axum::Extension;
use axum::extract::Request;
use maud::{Markup, html};
use serde_json::{Value, json};

use super::builder;
use super::form::{self, Field, Input, Values, options};
use super::layout::{Page, Shown, go_to};
use super::parts::{
    self, bytes, cell, count, download, facts, figure, link, list as each, number, percent, rows, table, text,
};
use super::plot::{Marks, Plot, Ticks};
use super::visitor::{Subject, Visiting};

pub fn drop_zone(action: &str, id: &str, title: &str, about: &str) -> Markup {
    html! {
        form.card.drop #(id) method="post" action=(action) enctype="multipart/form-data" {
            label for={ (id) "-files" } { strong { (title) } span.hint { (about) } }
            input id={ (id) "-files" } type="file" name="file" multiple required;
            button { "Upload" }
            progress max="1" hidden aria-label="Upload" {}
        }
    }
}

/// The script adds what is filled in here to any upload on the page.
pub fn options_form(values: &Values) -> Markup {
    html! { details.card { summary { "Options for reading" } form #options { (form::render(&reading_options(), values, None)) } } }
}

fn reading_options() -> Vec<Field> {
    let choice = |name, label, pairs: &[(&str, &str)]| {
        Field::new(name, label, Input::One(options(&[&[("", "Detect")], pairs].concat())))
    };
    vec![
        choice(
            "delimiter",
            "Delimiter",
            &[("comma", "Comma"), ("semicolon", "Semicolon"), ("tab", "Tab"), ("blanks", "Blanks")],
        ),
        choice("decimal", "Decimal mark", &[("point", "Point"), ("comma", "Comma")]),
        choice("dates", "Dates", &[("dmy", "Day first"), ("mdy", "Month first")]),
        choice("header", "Header", &[("true", "The first row names the columns"), ("false", "None")]),
        Field::new("encoding", "Encoding", Input::Text).hint("Such as windows-1250."),
        Field::new("sheet", "Sheet", Input::Text),
        Field::new(
            "repair",
            "Faults in a pedigree",
            Input::One(options(&[("", "Refuse the file"), ("cut", "Cut the bad links, and list them")])),
        ),
        Field::new("skip_lines", "Lines to pass over", Input::Number),
        Field::new("animal_column", "Pedigree: the animal's column", Input::Text).hint("A heading or a number."),
        Field::new("sire_column", "Pedigree: the sire's column", Input::Text).hint("Or none."),
        Field::new("dam_column", "Pedigree: the dam's column", Input::Text).hint("Or none."),
        Field::new("sex_column", "Pedigree: the column of sexes", Input::Text),
        Field::new("birth_column", "Pedigree: the column of birth dates", Input::Text),
        Field::new("unknown_codes", "Pedigree: codes for an unknown parent", Input::Text)
            .hint("With commas between them."),
        choice("whole_numbers", "Pedigree: 101.0 is 101", &[("true", "Yes"), ("false", "No")]),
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
        choice("rows", "Genotype table: its rows", &[("animals", "Animals"), ("snps", "SNPs")]),
        choice(
            "coding",
            "Genotype table: its calls",
            &[("counts", "0, 1, 2, and -1 for missing"), ("centred", "-1, 0, 1")],
        ),
        Field::new(
            "counted_allele",
            "Genotypes: the counted allele",
            Input::One(options(&[("", "The format's usual one"), ("other", "The other one")])),
        ),
        Field::new(
            "check_alleles",
            "Genotypes: evidence against their alleles",
            Input::One(options(&[("", "Refuses them"), ("false", "Is only reported")])),
        ),
        Field::new("sex_chromosomes", "Genotypes: numbers of the sex chromosomes", Input::Text).hint("Such as 30,31."),
        Field::new("option", "An option for one file", Input::Text).hint("Such as calves.txt:counted_allele=other."),
    ]
}

pub async fn list(Extension(visitor): Visiting, values: Values) -> Shown {
    let page = visitor.get(&format!("/datasets?{}", values.query(|name| name == "cursor"))).await?;
    let row = |item: &Value| {
        let name = link(format!("/datasets/{}", text(&item["id"])), parts::name(item));
        vec![cell(name), cell(text(&item["kind"])), cell(parts::time(&item["created_at"]))]
    };
    let body = html! {
        p.lead { "Drop files on a box, or choose them. Send them as they are, also zipped: the format is detected." }
        .columns {
            (drop_zone("/datasets?kind=pedigree", "pedigree", "Pedigree", "Animal, sire and dam, as text or a spreadsheet."))
            (drop_zone("/datasets?kind=phenotypes", "phenotypes", "Records", "A row for each record, with its traits and effects."))
            (drop_zone("/datasets?kind=genotypes", "genotypes", "Genotypes", "PLINK, VCF, FinalReport or BLUPF90, with any map."))
        }
        #outcome {}
        (options_form(&values))
        h2 { "Datasets" }
        (table(&["Name", "Kind", "Uploaded"], rows(&page["items"], row), "Nothing has been uploaded yet."))
        (parts::next_page(&page, &values))
    };
    Page::shown("Data", body)
}

pub async fn upload(Extension(visitor): Visiting, request: Request) -> Shown {
    let stored = visitor.pass_on(&format!("/datasets?{}", request.uri().query().unwrap_or_default()), request).await?;
    go_to(&format!("/datasets/{}", text(&stored["id"])))
}

pub async fn renumf90(Extension(visitor): Visiting, request: Request) -> Shown {
    let path = format!("/renumf90?run=false&{}", request.uri().query().unwrap_or_default());
    let mut translated = visitor.pass_on(&path, request).await?;
    let mut notes = each(&translated["notes"].take()).to_vec();
    if translated["estimates_variances"] == true {
        notes
            .insert(0, json!({"detail": "this set-up asks for variance estimates: choose \"Estimate the variances\""}));
    }
    builder::from_request(&visitor, &translated["request"], &notes.into()).await
}

fn columns(report: &Value) -> Markup {
    let names: Vec<String> =
        each(&report["columns"]).iter().map(|column| format!("{} ", text(&column["name"]))).collect();
    let summary = |column: &Value| {
        let spread =
            ["mean", "standard_deviation", "least", "greatest"].map(|name| figure(number(&column["numbers"][name])));
        [cell(text(&column["name"])), figure(count(&column["missing"])), figure(count(&column["distinct"]))]
            .into_iter()
            .chain(spread)
            .collect()
    };
    html! {
        h2 { "How the first rows were read" }
        (table(&names, rows(&report["preview"], |row| each(row).iter().map(|value| cell(text(value))).collect()), "No rows."))
        h2 { "Columns" }
        (table(&["Column", "Missing#", "Distinct#", "Mean#", "SD#", "Least#", "Greatest#"], rows(&report["columns"], summary), ""))
    }
}

pub async fn show(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let dataset = visitor.get(&path).await?;
    let report = &dataset["report"];
    let (pedigree, genotypes, years) = (&report["pedigree"], &report["genotypes"], &report["by_birth_year"]);
    let layout = ["format", "encoding", "delimiter", "sheet"].into_iter().filter_map(|name| report[name].as_str());
    let counts: Vec<(&str, String)> = [
        ("Rows", &report["rows"]),
        ("Animals", &pedigree["animals"]),
        ("Founders", &pedigree["founders"]),
        ("Sires", &pedigree["sires"]),
        ("Dams", &pedigree["dams"]),
        ("Generations", &pedigree["generations"]),
        ("Animals", &genotypes["animals"]),
        ("SNPs", &genotypes["snps"]),
        ("SNPs that do not vary", &genotypes["monomorphic_snps"]),
        ("Call rate", &genotypes["call_rate"]),
        ("Lowest animal call rate", &genotypes["lowest_animal_call_rate"]),
        ("Mean minor allele frequency", &genotypes["mean_maf"]),
    ]
    .into_iter()
    .filter(|(_, value)| !value.is_null())
    .map(|(name, value)| (name, if value.is_f64() { percent(value) } else { count(value) }))
    .collect();
    let completeness =
        Plot::new("Known parents by birth year", ("Birth year", Ticks::Whole), ("Share known", Ticks::Decimal))
            .with("Sire", Marks::line(years, "year", "sire_known"))
            .with("Dam", Marks::line(years, "year", "dam_known"));
    let file = |file: &Value| {
        vec![cell(text(&file["name"])), figure(bytes(&file["bytes"])), cell(html! { code { (text(&file["sha256"])) } })]
    };
    let body = html! {
        p.lead { (parts::capitalised(text(&dataset["kind"]))) ", read as " (layout.collect::<Vec<_>>().join(", ")) "." }
        (facts(&counts))
        (parts::warnings(&report["warnings"], Some(&path)))
        @if each(&report["warnings"]).is_empty() { p.notice.good { "The checks found nothing wrong." } }
        .actions {
            a.button href="/model" { "Build a model" }
            a.button.quiet href="/datasets" { "Upload more" }
            @if !genotypes.is_null() { (download(&path, "snps", "Quality by SNP")) (download(&path, "samples", "Quality by animal")) }
            (parts::risky(&format!("/delete{path}"), "Delete", "Delete this dataset?"))
        }
        (parts::guesses(&report["guesses"]))
        @if !report["columns"].is_null() { (columns(report)) }
        .plots { (completeness) }
        h2 { "Files" }
        (table(&["Name", "Size#", "SHA-256"], rows(&dataset["files"], file), "It came with a RENUMF90 set-up."))
    };
    Page::shown(parts::name(&dataset), body)
}
