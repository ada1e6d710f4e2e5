//! Values for others to read: Interbull's fixed-width files, ICAR's JSON and plain CSV, singly or in one archive.

mod icar;
mod identity;
mod interbull;

use std::collections::BTreeMap;
use std::io::{Seek, Write};

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use super::csv_output::{Cell, CsvWriter};
use crate::genetics::base::Base;
use crate::genetics::deregression::weights::Daughters;
use crate::genetics::model::Component;
use crate::genetics::pedigree::{Herdbook, Population, Sex};
use crate::problem::{Problem, Result, excerpt};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub enum ExportFile {
    /// The pedigree of the exported animals.
    #[serde(rename = "200")]
    Pedigree,
    #[serde(rename = "300")]
    Values,
    #[serde(rename = "301")]
    Parameters,
    #[serde(rename = "700")]
    GenomicValues,
    #[serde(rename = "701")]
    GenomicParameters,
    #[serde(rename = "icar")]
    Icar,
    #[serde(rename = "csv")]
    Csv,
}

/// Everything that stays the same from one run to the next. ICAR and CSV need none of it.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ExportSettings {
    /// Of the evaluation, such as HOL.
    pub breed: Option<String>,
    /// Such as USA.
    pub population: Option<String>,
    /// The sending country; the population by default.
    pub country: Option<String>,
    /// The traits to export, by their names in the model. All, where this is empty and no codes are needed.
    pub traits: BTreeMap<String, TraitCode>,
    /// The genetic term; the first by default.
    pub term: Option<String>,
    /// Replaces a release's own base.
    pub base: Option<Base>,
    /// Interbull's name for the base, such as H10CB05.
    pub base_code: Option<String>,
    pub publication: PublicationRule,
    pub identifiers: Identifiers,
    /// `bulls` by default for Interbull, and `all` otherwise.
    pub animals: Option<Selection>,
    /// Pedigree columns for Interbull's fields.
    pub columns: PedigreeColumns,
    /// ICAR's scheme for the animals' identifiers.
    pub animal_scheme: Option<String>,
    /// ICAR's scheme for traits and the base.
    pub trait_scheme: Option<String>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TraitCode {
    /// Three letters, such as mil.
    pub code: String,
    #[serde(default)]
    pub merit: Merit,
}

/// Breeding values or transmitting abilities, which are half of them; and whether high or low is good.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub enum Merit {
    #[default]
    #[serde(rename = "B+")]
    ValueHigh,
    #[serde(rename = "B-")]
    ValueLow,
    #[serde(rename = "T+")]
    AbilityHigh,
    #[serde(rename = "T-")]
    AbilityLow,
}

/// A proof is official where it meets all three.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct PublicationRule {
    pub min_daughters: u32,
    pub min_herds: u32,
    pub min_reliability: f64,
    /// The last field of 301 and 701; Y by default.
    pub code: Option<String>,
}

/// Where international identifiers come from. With neither field, the animals' own must be such. With both, the
/// rule serves the animals that have nothing in the column.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Identifiers {
    /// A column of the pedigree.
    pub column: Option<String>,
    pub rule: Option<IdentifierRule>,
}

/// This breed and country, the animal's sex, and its own identifier filled with zeros to 12 characters.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct IdentifierRule {
    pub breed: String,
    pub country: String,
    /// Taken off the front of the own identifier first.
    #[serde(default)]
    pub strip_prefix: String,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Selection {
    /// Males with daughters or a proof, and in file 700 those with a genotype too.
    Bulls,
    All,
}

#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct PedigreeColumns {
    pub name: Option<String>,
    /// 00 without it.
    pub status: Option<String>,
    /// Without it: 13 for a genotyped animal without daughters, and else 00.
    pub type_of_proof: Option<String>,
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub value: f64,
    pub reliability: Option<f64>,
    pub daughters: Daughters,
}

/// What is exported.
pub struct Export<'a> {
    pub settings: &'a ExportSettings,
    pub population: &'a Population,
    pub herdbook: Option<&'a Herdbook>,
    /// For each node: whether it has a genotype, and whether it has records or progeny.
    pub evidence: Vec<[bool; 2]>,
    /// For each trait, each node's entry, on the export's base.
    pub traits: Vec<(Component, Vec<Option<Entry>>)>,
    pub is_deregressed: bool,
    pub version: String,
    pub date: NaiveDate,
}

impl ExportSettings {
    /// The places among `components` of those to export.
    pub fn choose(&self, components: &[Component], term: Option<&str>) -> Result<Vec<usize>> {
        let term = self.term.as_deref().or(term).unwrap_or(&components[0].term);
        let of_term: Vec<usize> = (0..components.len()).filter(|&j| components[j].term == term).collect();
        if of_term.is_empty() {
            return Err(Problem::request(
                "settings.term",
                format!("there are no values for the term \"{}\"", excerpt(term)),
            ));
        }
        if let Some(name) = self.traits.keys().find(|name| !of_term.iter().any(|&j| components[j].trait_name == **name))
        {
            return Err(Problem::request(
                format!("settings.traits.{}", excerpt(name)),
                "this is not a trait of the evaluation",
            ));
        }
        Ok(of_term
            .into_iter()
            .filter(|&j| self.traits.is_empty() || self.traits.contains_key(&components[j].trait_name))
            .collect())
    }
}

impl Export<'_> {
    /// Whether a node's entry goes into a file.
    fn includes(&self, file: ExportFile, node: usize, entry: &Entry) -> bool {
        let default =
            if matches!(file, ExportFile::Icar | ExportFile::Csv) { Selection::All } else { Selection::Bulls };
        let is_proven =
            self.is_deregressed || entry.daughters.count > 0 || (file != ExportFile::Values && self.evidence[node][0]);
        self.settings.animals.unwrap_or(default) == Selection::All
            || (self.population.sex[node] == Some(Sex::Male) && is_proven)
    }

    /// The entries of one node that go into a file.
    fn entries(&self, file: ExportFile, node: usize) -> impl Iterator<Item = (&Component, &Entry)> {
        let all = self.traits.iter().filter_map(move |(component, entries)| Some((component, entries[node].as_ref()?)));
        all.filter(move |(_, entry)| self.includes(file, node, entry))
    }

    pub fn name(&self, file: ExportFile) -> String {
        let codes =
            [&self.settings.population, &self.settings.breed].map(|code| code.as_deref().unwrap_or_default()).concat();
        let proofs = self.is_deregressed && matches!(file, ExportFile::Values | ExportFile::GenomicValues);
        match file {
            ExportFile::Icar => "breeding-values.json".into(),
            ExportFile::Csv => if self.is_deregressed { "proofs.csv" } else { "breeding-values.csv" }.into(),
            file => {
                format!("file{}{}_{codes}", crate::genetics::request::name_of(file), if proofs { "Df" } else { "" })
            }
        }
    }

    /// `others` are the files that go with it, whose animals a pedigree must cover.
    pub fn write(&self, file: ExportFile, others: &[ExportFile], out: &mut dyn Write) -> Result<()> {
        match file {
            ExportFile::Pedigree => interbull::pedigree(self, others, out),
            ExportFile::Values | ExportFile::GenomicValues => interbull::values(self, file, out),
            ExportFile::Parameters | ExportFile::GenomicParameters => interbull::parameters(self, file, out),
            ExportFile::Icar => icar::write(self, out),
            ExportFile::Csv => self.csv(out),
        }
    }

    fn csv(&self, out: &mut dyn Write) -> Result<()> {
        let mut writer = CsvWriter::new(out, false);
        writer.header(&[
            "animal",
            "term",
            "trait",
            if self.is_deregressed { "deregressed" } else { "ebv" },
            "reliability",
            "daughters",
            "herds",
            "edc",
        ])?;
        for node in self.population.animals() {
            for (component, Entry { value, reliability, daughters }) in self.entries(ExportFile::Csv, node) {
                let names = [self.population.ids.get(node), &component.term, &component.trait_name].map(Cell::from);
                let counts = [daughters.count.into(), daughters.herds.into(), daughters.effective.into()]
                    .map(|count: Cell| reliability.map(|_| count).into());
                writer.row(&[&names[..], &[(*value).into(), (*reliability).into()], &counts].concat())?;
            }
        }
        Ok(writer.finish().map(drop)?)
    }

    /// A zip of the files, with their checksums in SHA256SUMS.
    pub fn archive(&self, files: &[ExportFile], out: impl Write + Seek) -> Result<()> {
        struct Summed<W>(W, Sha256);

        impl<W: Write> Write for Summed<W> {
            fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
                self.0.write(bytes).inspect(|&count| self.1.update(&bytes[..count]))
            }

            fn flush(&mut self) -> std::io::Result<()> {
                self.0.flush()
            }
        }
        let (mut archive, mut sums) = (zip::ZipWriter::new(out), String::new());
        let options = zip::write::SimpleFileOptions::default().large_file(self.population.len() > 1_000_000);
        for &file in files {
            archive.start_file(self.name(file), options).map_err(std::io::Error::from)?;
            let mut entry = std::io::BufWriter::new(Summed(&mut archive, Sha256::new()));
            self.write(file, files, &mut entry)?;
            sums += &format!(
                "{}  {}\n",
                hex::encode(entry.into_inner().map_err(|error| error.into_error())?.1.finalize()),
                self.name(file)
            );
        }
        archive.start_file("SHA256SUMS", options).map_err(std::io::Error::from)?;
        archive.write_all(sums.as_bytes())?;
        Ok(archive.finish().map_err(std::io::Error::from)?.flush()?)
    }
}
