//! Uploads, as they were read and checked.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::animals::{DatesV1, SexesV1};
use super::calls::ChipV1;
use super::texts::TextsV1;
use crate::genetics::inputs::data::{Decimal, Table};
use crate::genetics::inputs::genotypes::Genotypes;
use crate::genetics::inputs::pedigree::Herdbook;
use crate::genetics::inputs::updates::GenotypeUpdate;
use crate::numerics::packed::Packed;

#[derive(Serialize, Deserialize)]
enum DecimalV1 {
    Point,
    Comma,
}

#[derive(Serialize, Deserialize)]
pub struct TableV1<'a> {
    file: String,
    header: Vec<String>,
    has_header: bool,
    columns: Vec<TextsV1<'a>>,
    lines: Cow<'a, [u32]>,
    decimal: Option<DecimalV1>,
}

impl<'a> From<&'a Table> for TableV1<'a> {
    fn from(table: &'a Table) -> Self {
        Self {
            file: table.file.clone(),
            header: table.header.clone(),
            has_header: table.has_header,
            columns: table.columns.iter().map(TextsV1::from).collect(),
            lines: Cow::from(&table.lines),
            decimal: table.decimal.map(|decimal| match decimal {
                Decimal::Point => DecimalV1::Point,
                Decimal::Comma => DecimalV1::Comma,
            }),
        }
    }
}

impl From<TableV1<'_>> for Table {
    fn from(frozen: TableV1) -> Self {
        Self {
            file: frozen.file,
            header: frozen.header,
            has_header: frozen.has_header,
            columns: frozen.columns.into_iter().map(Into::into).collect(),
            lines: frozen.lines.into_owned(),
            decimal: frozen.decimal.map(|decimal| match decimal {
                DecimalV1::Point => Decimal::Point,
                DecimalV1::Comma => Decimal::Comma,
            }),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct HerdbookV1<'a> {
    file: String,
    ids: TextsV1<'a>,
    /// Sire and dam, as positions in `ids`; `u32::MAX` is unknown.
    parents: Cow<'a, [[u32; 2]]>,
    lines: Cow<'a, [u32]>,
    sex: SexesV1,
    born: DatesV1,
    columns: Vec<(String, TextsV1<'a>)>,
}

impl<'a> From<&'a Herdbook> for HerdbookV1<'a> {
    fn from(book: &'a Herdbook) -> Self {
        Self {
            file: book.file.clone(),
            ids: (&book.ids).into(),
            parents: Cow::from(&book.parents),
            lines: Cow::from(&book.lines),
            sex: (&book.sex).into(),
            born: (&book.born).into(),
            columns: book
                .columns
                .iter()
                .map(|(name, cells)| (name.clone(), cells.into()))
                .collect(),
        }
    }
}

impl From<HerdbookV1<'_>> for Herdbook {
    fn from(frozen: HerdbookV1) -> Self {
        let mut book = Self {
            file: frozen.file,
            ids: frozen.ids.into(),
            parents: frozen.parents.into_owned(),
            lines: frozen.lines.into_owned(),
            sex: frozen.sex.into(),
            born: frozen.born.into(),
            columns: frozen
                .columns
                .into_iter()
                .map(|(name, cells)| (name, cells.into()))
                .collect(),
            ..Self::default()
        };

        // Version 1 took these for animals.
        book.unknown_codes = book.words_for_unknown();
        book
    }
}

#[derive(Serialize, Deserialize)]
pub struct HerdbookV2<'a> {
    first: HerdbookV1<'a>,
    unknown_codes: Cow<'a, [u32]>,
    unknown_codes_given: bool,
    monoecious: bool,
}

impl<'a> From<&'a Herdbook> for HerdbookV2<'a> {
    fn from(book: &'a Herdbook) -> Self {
        Self {
            first: book.into(),
            unknown_codes: Cow::from(&book.unknown_codes),
            unknown_codes_given: book.unknown_codes_given,
            monoecious: book.monoecious,
        }
    }
}

impl From<HerdbookV2<'_>> for Herdbook {
    fn from(frozen: HerdbookV2) -> Self {
        Self {
            unknown_codes: frozen.unknown_codes.into_owned(),
            unknown_codes_given: frozen.unknown_codes_given,
            monoecious: frozen.monoecious,
            ..frozen.first.into()
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct GenotypesV1<'a, Calls> {
    file: String,
    ids: TextsV1<'a>,
    chip: ChipV1<'a>,
    calls: Calls,
}

impl<'a, Calls: From<&'a Packed>> From<&'a Genotypes> for GenotypesV1<'a, Calls> {
    fn from(genotypes: &'a Genotypes) -> Self {
        Self {
            file: genotypes.file.clone(),
            ids: (&genotypes.ids).into(),
            chip: (&genotypes.chip).into(),
            calls: (&genotypes.calls).into(),
        }
    }
}

impl<Calls: Into<Packed>> From<GenotypesV1<'_, Calls>> for Genotypes {
    fn from(frozen: GenotypesV1<Calls>) -> Self {
        Self {
            file: frozen.file,
            ids: frozen.ids.into(),
            chip: frozen.chip.into(),
            calls: frozen.calls.into(),
            alleles_trusted: false,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct GenotypesV2<'a, Calls> {
    first: GenotypesV1<'a, Calls>,
    sex_chromosomes: Vec<String>,
    alleles_trusted: bool,
}

impl<'a, Calls: From<&'a Packed>> From<&'a Genotypes> for GenotypesV2<'a, Calls> {
    fn from(genotypes: &'a Genotypes) -> Self {
        Self {
            first: genotypes.into(),
            sex_chromosomes: genotypes.chip.sex_chromosomes.clone(),
            alleles_trusted: genotypes.alleles_trusted,
        }
    }
}

impl<Calls: Into<Packed>> From<GenotypesV2<'_, Calls>> for Genotypes {
    fn from(frozen: GenotypesV2<Calls>) -> Self {
        let mut genotypes = Self::from(frozen.first);
        genotypes.chip.sex_chromosomes = frozen.sex_chromosomes;
        genotypes.alleles_trusted = frozen.alleles_trusted;
        genotypes
    }
}

#[derive(Serialize, Deserialize)]
pub struct GenotypeUpdateV1<'a, Calls> {
    batch: Option<GenotypesV2<'a, Calls>>,
    dropped: TextsV1<'a>,
}

impl<'a, Calls: From<&'a Packed>> From<&'a GenotypeUpdate> for GenotypeUpdateV1<'a, Calls> {
    fn from(update: &'a GenotypeUpdate) -> Self {
        Self {
            batch: update.batch.as_ref().map(Into::into),
            dropped: (&update.dropped).into(),
        }
    }
}

impl<Calls: Into<Packed>> From<GenotypeUpdateV1<'_, Calls>> for GenotypeUpdate {
    fn from(frozen: GenotypeUpdateV1<Calls>) -> Self {
        Self {
            batch: frozen.batch.map(Into::into),
            dropped: frozen.dropped.into(),
        }
    }
}
