//! One upload, of any kind, read and checked.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Source;
use super::genotypes::{self, ReadGenotypes};
use super::options::{IdenticalRows, ReadOptions};
use super::table::{self, HeaderRule, Layout, ReadTable};
use crate::genetics::inputs::data::{Decimal, Table};
use crate::genetics::inputs::genotypes::{Genotypes, read_frequencies};
use crate::genetics::inputs::pedigree::{Herdbook, PedigreeReport};
use crate::genetics::inputs::request::name_of;
use crate::genetics::model::quality::{
    ColumnSummary, GenotypeReport, GenotypeTables, YearSummary, by_birth_year,
};
use crate::guess::{Guess, Notes};
use crate::problem::{Problem, Result, excerpt, some_of};
use crate::warning::{Finding, Warning};

const PREVIEW_ROWS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum DatasetKind {
    Pedigree,
    Phenotypes,
    Genotypes,
    /// Allele frequencies: SNP name and frequency.
    Frequencies,
    /// Breeding values and weights to be deregressed.
    Values,
}

pub enum Dataset {
    Pedigree(Herdbook),
    Table(Table),
    Genotypes(Box<Genotypes>, GenotypeTables),
}

/// How a file was read, and what is in it.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct DatasetReport {
    #[serde(flatten)]
    pub layout: Layout,
    #[serde(flatten)]
    pub table: Option<TableReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pedigree: Option<PedigreeReport>,
    /// Of a pedigree with birth dates.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub by_birth_year: Vec<YearSummary>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub genotypes: Option<GenotypeReport>,
    /// What the file did not say for itself, and how it was settled.
    #[serde(default)]
    pub guesses: Vec<Guess>,
    pub warnings: Vec<Warning>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct TableReport {
    pub has_header: bool,
    pub decimal: Option<Decimal>,
    pub rows: usize,
    pub columns: Vec<ColumnSummary>,
    /// The first rows, as they were split.
    pub preview: Vec<Vec<String>>,
}

pub struct Loaded {
    pub dataset: Dataset,
    pub report: DatasetReport,
}

impl Dataset {
    pub fn into_pedigree(self) -> Option<Herdbook> {
        if let Self::Pedigree(book) = self {
            Some(book)
        } else {
            None
        }
    }
}

impl DatasetReport {
    fn new(layout: Layout, notes: Notes) -> Self {
        Self {
            layout,
            table: None,
            pedigree: None,
            by_birth_year: Vec::new(),
            genotypes: None,
            guesses: notes.guesses,
            warnings: notes.warnings,
        }
    }
}

impl TableReport {
    fn new(table: &Table) -> Self {
        let cells = |row: usize| {
            table
                .columns
                .iter()
                .map(|column| excerpt(column.get(row)))
                .collect()
        };
        Self {
            has_header: table.has_header,
            decimal: table.decimal,
            rows: table.rows(),
            columns: ColumnSummary::all(table),
            preview: (0..table.rows().min(PREVIEW_ROWS)).map(cells).collect(),
        }
    }
}

/// `sources` have had their archives unpacked.
pub fn read_dataset(
    kind: DatasetKind,
    sources: &[Source],
    options: &ReadOptions,
) -> Result<Loaded> {
    if kind == DatasetKind::Genotypes {
        return genotypes::read(sources, options).and_then(describe_genotypes);
    }

    let source = only_file(sources)?;
    let options = options.of(source)?;
    let rule = if kind == DatasetKind::Pedigree {
        HeaderRule::Pedigree
    } else {
        HeaderRule::Records
    };
    let read = table::read(source, &options, rule)?;

    let hint = read.other_sheets_hint();
    describe_table(kind, read, &options).map_err(|problem| problem.adding(&hint))
}

pub(super) fn only_file(sources: &[Source]) -> Result<&Source> {
    let [source] = sources else {
        let names: Vec<&String> = sources.iter().map(|source| &source.name).collect();
        let detail = format!(
            "this kind of dataset is one file, but there are {}: {}",
            names.len(),
            some_of(&names)
        );
        return Err(Problem::file(detail));
    };
    Ok(source)
}

pub fn describe_genotypes(read: ReadGenotypes) -> Result<Loaded> {
    let ReadGenotypes {
        genotypes,
        format,
        mut notes,
    } = read;
    let tables = GenotypeTables::new(&genotypes)?;
    let summary = tables.report(&genotypes, &mut notes.warnings);

    let report = DatasetReport {
        genotypes: Some(summary),
        ..DatasetReport::new(Layout::of_format(format), notes)
    };
    Ok(Loaded {
        dataset: Dataset::Genotypes(Box::new(genotypes), tables),
        report,
    })
}

pub(super) fn describe_table(
    kind: DatasetKind,
    read: ReadTable,
    options: &ReadOptions,
) -> Result<Loaded> {
    let ReadTable {
        mut table,
        layout,
        mut notes,
        ..
    } = read;
    match kind {
        DatasetKind::Pedigree => return describe_pedigree(&table, layout, notes, options),
        DatasetKind::Phenotypes => {
            settle_identical_rows(&mut table, options.identical_rows, &mut notes)
        }
        DatasetKind::Frequencies => _ = read_frequencies(&table)?,
        DatasetKind::Genotypes | DatasetKind::Values => {}
    }

    let report = DatasetReport {
        table: Some(TableReport::new(&table)),
        ..DatasetReport::new(layout, notes)
    };
    Ok(Loaded {
        dataset: Dataset::Table(table),
        report,
    })
}

fn describe_pedigree(
    table: &Table,
    layout: Layout,
    mut notes: Notes,
    options: &ReadOptions,
) -> Result<Loaded> {
    let (book, summary) = Herdbook::new(table, &options.for_pedigree(), &mut notes)?;
    Ok(describe_herdbook(book, summary, table, layout, notes))
}

pub(super) fn describe_herdbook(
    book: Herdbook,
    summary: PedigreeReport,
    table: &Table,
    layout: Layout,
    notes: Notes,
) -> Loaded {
    let report = DatasetReport {
        table: Some(TableReport::new(table)),
        pedigree: Some(summary),
        by_birth_year: by_birth_year(&book.known_parents(), &book.born, None),
        ..DatasetReport::new(layout, notes)
    };
    Loaded {
        dataset: Dataset::Pedigree(book),
        report,
    }
}

/// Two weighings may truly agree, so a repeated row goes only where that is asked for.
fn settle_identical_rows(table: &mut Table, choice: Option<IdenticalRows>, notes: &mut Notes) {
    let repeats = table.repeated_rows(&Vec::from_iter(0..table.columns.len()), 0..table.rows());
    if repeats.is_empty() {
        return;
    }

    let findings = repeats.iter().map(|repeat| {
        let note = format!("identical to line {}", table.lines[repeat.first]);
        Finding::new(excerpt(table.columns[0].get(repeat.row)))
            .on_line(table.lines[repeat.row])
            .noting(note)
    });
    let taken = choice.unwrap_or(IdenticalRows::Keep);

    let what = match taken {
        IdenticalRows::Keep => {
            "Rows identical to an earlier one, each counted as a record; identical_rows=drop \
             leaves them out"
        }
        IdenticalRows::Drop => "Rows identical to an earlier one, left out",
    };
    notes.list("identical_rows", what, findings);

    notes.settled(
        &table.file,
        "identical_rows",
        name_of(taken),
        choice.is_some(),
        "two records may truly agree",
    );

    if taken == IdenticalRows::Drop {
        table.retain_rows(|row| {
            repeats
                .binary_search_by_key(&row, |repeat| repeat.row)
                .is_err()
        });
    }
}
