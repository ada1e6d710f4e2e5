//! Uploading, and how each file was read.

use axum::Extension;
use axum::extract::Request;
use maud::{Markup, html};
use serde::Deserialize;

use crate::formats::{DatasetReport, TableReport};
use crate::genetics::inputs::request::name_of;
use crate::genetics::model::quality::{ColumnSummary, YearSummary};
use crate::service::console::parts::form::Values;
use crate::service::console::parts::links::{self, download, link};
use crate::service::console::parts::numbers::{bytes, capitalised, count, percent, time};
use crate::service::console::parts::page::{Page, Shown, go_to};
use crate::service::console::parts::plot::{Marks, Plot, Ticks};
use crate::service::console::parts::tables::{cell, facts, figure, rows, summary_figures, table};
use crate::service::console::parts::uploads::{drop_zone, options_form};
use crate::service::console::parts::{changes, imputation, lists, notices};
use crate::service::console::visitor::{Subject, Visiting};
use crate::service::operations::upload::DatasetResult;
use crate::service::store;
use crate::service::store::listing::{Listed, UploadedFile};

const KINDS: [(&str, &str, &str); 3] = [
    (
        "pedigree",
        "Pedigree",
        "Animal, sire and dam, as text or a spreadsheet.",
    ),
    (
        "phenotypes",
        "Records",
        "A row for each record, with its traits and effects.",
    ),
    (
        "genotypes",
        "Genotypes",
        "PLINK, VCF, FinalReport or BLUPF90, with any map.",
    ),
];

#[derive(Deserialize)]
struct Dataset {
    #[serde(flatten)]
    listed: Listed,
    #[serde(flatten)]
    result: DatasetResult,
}

pub async fn list(Extension(visitor): Visiting, values: Values) -> Shown {
    let page: store::Page<Listed> = visitor
        .get(&format!("/datasets?{}", values.cursor()))
        .await?;
    let row = |dataset: &Listed| {
        let name = link(format!("/datasets/{}", dataset.id), dataset.label());
        vec![
            cell(name),
            cell(name_of(dataset.kind)),
            cell(time(dataset.created_at)),
        ]
    };

    let datasets = table(
        &["Name", "Kind", "Uploaded"],
        rows(&page.items, row),
        "Nothing has been uploaded yet.",
    );

    let body = html! {
        p.lead {
            "Drop files on a box, or choose them. "
            "Send them as they are, also zipped: the format is detected."
        }
        .columns {
            @for (kind, title, about) in KINDS {
                (drop_zone(&format!("/datasets?kind={kind}"), kind, title, about))
            }
        }
        #outcome {}
        (options_form(&values))
        h2 { "Datasets" }
        @if imputation::chips_differ(&page.items) { (imputation::offer()) }
        (datasets)
        (lists::next_page(&page.next_cursor, &values))
    };
    Page::shown("Data", body)
}

pub async fn upload(Extension(visitor): Visiting, request: Request) -> Shown {
    let path = format!("/datasets?{}", request.uri().query().unwrap_or_default());
    let stored: Listed = visitor.pass_on(&path, request).await?;
    go_to(&format!("/datasets/{}", stored.id))
}

fn columns(report: &TableReport) -> Markup {
    // The blank keeps a name that ends in # from standing for numbers.
    let names = Vec::from_iter(
        report
            .columns
            .iter()
            .map(|column| format!("{} ", column.name)),
    );
    let preview = rows(&report.preview, |row| row.iter().map(cell).collect());

    let summary = |column: &ColumnSummary| {
        let mut row = vec![
            cell(&column.name),
            figure(count(column.missing)),
            figure(count(column.distinct)),
        ];
        row.extend(summary_figures(column.numbers.as_ref()));
        row
    };

    let headings = [
        "Column",
        "Missing#",
        "Distinct#",
        "Mean#",
        "SD#",
        "Least#",
        "Greatest#",
    ];

    html! {
        h2 { "How the first rows were read" }
        (table(&names, preview, "No rows."))
        h2 { "Columns" }
        (table(&headings, rows(&report.columns, summary), ""))
    }
}

fn counts(report: &DatasetReport) -> Markup {
    let mut counts = Vec::new();
    if let Some(table) = &report.table {
        counts.push(("Rows", count(table.rows)));
    }

    if let Some(pedigree) = &report.pedigree {
        counts.extend([
            ("Animals", count(pedigree.animals)),
            ("Founders", count(pedigree.founders)),
            ("Sires", count(pedigree.sires)),
            ("Dams", count(pedigree.dams)),
            ("Generations", count(pedigree.generations)),
        ]);
    }

    if let Some(genotypes) = &report.genotypes {
        counts.extend([
            ("Animals", count(genotypes.animals)),
            ("SNPs", count(genotypes.snps)),
            ("SNPs that do not vary", count(genotypes.monomorphic_snps)),
            ("Call rate", percent(genotypes.call_rate)),
            (
                "Lowest animal call rate",
                percent(genotypes.lowest_animal_call_rate),
            ),
            ("Mean minor allele frequency", percent(genotypes.mean_maf)),
        ]);
    }

    facts(&counts)
}

fn completeness(years: &[YearSummary]) -> Plot {
    let sires = years.iter().map(|year| (year.year.into(), year.sire_known));
    let dams = years.iter().map(|year| (year.year.into(), year.dam_known));
    Plot::new(
        "Known parents by birth year",
        Ticks::Whole.along("Birth year"),
        Ticks::Decimal.along("Share known"),
    )
    .with("Sire", Marks::line(sires))
    .with("Dam", Marks::line(dams))
}

fn files(files: &[UploadedFile]) -> Markup {
    let row = |file: &UploadedFile| {
        let checksum = cell(html! { code { (file.sha256) } });
        vec![cell(&file.name), figure(bytes(file.bytes)), checksum]
    };
    table(
        &["Name", "Size#", "SHA-256"],
        rows(files, row),
        "It came with a RENUMF90 set-up.",
    )
}

pub async fn show(Extension(visitor): Visiting, Subject(path): Subject) -> Shown {
    let Dataset { listed, result } = visitor.get(&path).await?;
    let report = &result.report;
    let layout = report.layout.clone();
    let read_as = [
        Some(layout.format),
        layout.encoding,
        layout.delimiter.map(name_of),
        layout.sheet,
    ];
    let read_as = Vec::from_iter(read_as.into_iter().flatten()).join(", ");

    let body = html! {
        p.lead { (capitalised(&name_of(listed.kind))) ", read as " (read_as) "." }
        (counts(report))
        @if let Some(update) = &result.update {
            h2 { "What its update changed" }
            (changes::update(update, Some(&path)))
        }
        (notices::warnings(&report.warnings, Some(&path)))
        @if report.warnings.is_empty() { p.notice.good { "The checks found nothing wrong." } }
        .actions {
            a.button href="/model" { "Build a model" }
            a.button.quiet href="/datasets" { "Upload more" }
            @if KINDS.iter().any(|(kind, ..)| *kind == name_of(listed.kind)) {
                a.button.quiet href={ (path) "/update" } { "Update" }
            }
            @if report.table.is_some() { (download(&path, "rows", "All rows")) }
            @if report.genotypes.is_some() {
                (download(&path, "snps", "Quality by SNP"))
                (download(&path, "samples", "Quality by animal"))
                a.button.quiet href="/impute" { "Impute" }
                (download(&path, "calls?format=blupf90_with_map", "BLUPF90"))
                (download(&path, "calls?format=plink", "PLINK"))
                (download(&path, "calls?format=vcf", "VCF"))
            }
            (links::delete(&path, "Delete this dataset?"))
        }
        (notices::guesses(&report.guesses))
        @if let Some(table) = &report.table { (columns(table)) }
        .plots { (completeness(&report.by_birth_year)) }
        h2 { "Files" }
        (files(&result.files))
    };
    Page::shown(listed.label(), body)
}
