//! One upload, of any kind, read and checked.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::table::delimited::Delimiter;
use super::table::{self, HeaderRule, Layout};
use super::{Source, genotypes};
use crate::genetics::data::{DateOrder, Decimal, Table};
use crate::genetics::genotypes::{Genotypes, read_frequencies};
use crate::genetics::pedigree::{Herdbook, PedigreeOptions, PedigreeReport, Repair};
use crate::genetics::quality::{ColumnSummary, GenotypeReport, GenotypeTables, YearSummary, by_birth_year};
use crate::problem::{Problem, Result, some_of};
use crate::warning::Warning;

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

/// Settles what a file does not show. Everything is detected where it is left out.
#[derive(Clone, Debug, Default, Serialize, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
#[command(next_help_heading = "Reading files")]
pub struct ReadOptions {
    /// What stands between fields
    #[arg(long)]
    pub delimiter: Option<Delimiter>,
    /// The mark before a number's fraction
    #[arg(long)]
    pub decimal: Option<Decimal>,
    /// The order of day and month in dates such as 03/04/2020
    #[arg(long)]
    pub dates: Option<DateOrder>,
    /// A text encoding, such as windows-1250
    #[arg(long)]
    pub encoding: Option<String>,
    /// Whether the first row names the columns
    #[arg(long)]
    pub header: Option<bool>,
    /// The sheet of a workbook; the first by default
    #[arg(long)]
    pub sheet: Option<String>,
    /// What to do with links that contradict the rest of a pedigree; refuse by default
    #[arg(long)]
    pub repair: Option<Repair>,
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
        if let Self::Pedigree(book) = self { Some(book) } else { None }
    }
}

fn report(layout: Layout, warnings: Vec<Warning>) -> DatasetReport {
    DatasetReport { layout, table: None, pedigree: None, by_birth_year: Vec::new(), genotypes: None, warnings }
}

/// `sources` have had their archives unpacked.
pub fn read_dataset(kind: DatasetKind, sources: &[Source], options: &ReadOptions) -> Result<Loaded> {
    if kind == DatasetKind::Genotypes {
        let (genotypes, format, warnings) = genotypes::read(sources, options)?;
        let mut report =
            report(Layout { format: format.into(), encoding: None, delimiter: None, sheet: None }, warnings);
        let tables = GenotypeTables::new(&genotypes);
        report.genotypes = Some(tables.report(&genotypes, &mut report.warnings));
        return Ok(Loaded { dataset: Dataset::Genotypes(Box::new(genotypes), tables), report });
    }
    let [source] = sources else {
        let names: Vec<&String> = sources.iter().map(|source| &source.name).collect();
        return Err(Problem::file(format!(
            "this kind of dataset is one file, but there are {}: {}",
            names.len(),
            some_of(&names)
        )));
    };
    let rule = if kind == DatasetKind::Pedigree { HeaderRule::Pedigree } else { HeaderRule::Records };
    describe_table(kind, table::read(source, options, rule)?, options)
}

pub(super) fn describe_table(
    kind: DatasetKind,
    (table, layout, warnings): (Table, Layout, Vec<Warning>),
    options: &ReadOptions,
) -> Result<Loaded> {
    let preview = (0..table.rows().min(5))
        .map(|row| table.columns.iter().map(|column| crate::problem::excerpt(column.get(row))).collect())
        .collect();
    let summary = TableReport {
        has_header: table.has_header,
        decimal: table.decimal,
        rows: table.rows(),
        columns: ColumnSummary::all(&table),
        preview,
    };
    let mut report = DatasetReport { table: Some(summary), ..report(layout, warnings) };
    if kind == DatasetKind::Frequencies {
        read_frequencies(&table)?;
    }
    if kind != DatasetKind::Pedigree {
        return Ok(Loaded { dataset: Dataset::Table(table), report });
    }
    let (book, summary, warnings) =
        Herdbook::new(&table, PedigreeOptions { dates: options.dates, repair: options.repair.unwrap_or_default() })?;
    report.warnings.extend(warnings);
    (report.pedigree, report.by_birth_year) = (Some(summary), by_birth_year(&book.parents, &book.born, None));
    Ok(Loaded { dataset: Dataset::Pedigree(book), report })
}
