//! The options for reading, which overrule what a reader would guess: for all files, or for one.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::Source;
use super::table::delimited::Delimiter;
use crate::genetics::inputs::data::{DateOrder, Decimal};
use crate::genetics::inputs::pedigree::{NamedColumns, PedigreeOptions, Repair};
use crate::problem::{Problem, Result, excerpt, some_of};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum IdenticalRows {
    Keep,
    Drop,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Orientation {
    Animals,
    Snps,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum DosageCoding {
    /// 0, 1 and 2, with -1 for a missing call.
    Counts,
    /// -1, 0 and 1.
    Centred,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum CountedAllele {
    /// The one that the format counts.
    Usual,
    /// The other one, at every SNP.
    Other,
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
    /// Lines to pass over at the top
    #[arg(long)]
    pub skip_lines: Option<u32>,
    /// The sheet of a workbook; the first by default
    #[arg(long)]
    pub sheet: Option<String>,
    /// What to do with links that contradict the rest of a pedigree; refuse by default
    #[arg(long)]
    pub repair: Option<Repair>,
    /// A pedigree's column of animals: its heading or its number
    #[arg(long)]
    pub animal_column: Option<String>,
    /// Its column of sires, or none
    #[arg(long)]
    pub sire_column: Option<String>,
    /// Its column of dams, or none
    #[arg(long)]
    pub dam_column: Option<String>,
    /// Its column of sexes, or none
    #[arg(long)]
    pub sex_column: Option<String>,
    /// Its column of birth dates, or none
    #[arg(long)]
    pub birth_column: Option<String>,
    /// Codes for an unknown parent besides 0, NA and an empty cell, with commas between them; or none
    #[arg(long, allow_hyphen_values = true)]
    pub unknown_codes: Option<String>,
    /// Whether 101.0 in a pedigree is the animal 101
    #[arg(long)]
    pub whole_numbers: Option<bool>,
    /// True lets an animal be both a sire and a dam, and be selfed
    #[arg(long)]
    pub monoecious: Option<bool>,
    /// What to do with a row of records that repeats an earlier one; keep by default
    #[arg(long)]
    pub identical_rows: Option<IdenticalRows>,
    /// What the rows of a genotype table stand for
    #[arg(long)]
    pub rows: Option<Orientation>,
    /// How a genotype table writes its calls
    #[arg(long)]
    pub coding: Option<DosageCoding>,
    /// Which allele a genotype file is to count
    #[arg(long)]
    pub counted_allele: Option<CountedAllele>,
    /// False accepts a genotype file's counted alleles although frequencies or relatives speak against them
    #[arg(long)]
    pub check_alleles: Option<bool>,
    /// Sex chromosomes that have numbers, such as 30,31, or 30+ for all from there; or none
    #[arg(long)]
    pub sex_chromosomes: Option<String>,
    /// Any of these options for one file, such as ped.csv:sire_column=Ram; may be repeated
    #[arg(long = "option", value_name = "FILE:NAME=VALUE")]
    #[serde(default, skip_deserializing, skip_serializing_if = "Vec::is_empty")]
    #[param(ignore, value_type = Vec<String>)]
    pub for_files: Vec<FileOption>,
}

#[derive(Clone, Debug, Serialize)]
pub struct FileOption {
    file: String,
    name: String,
    value: String,
}

impl FromStr for FileOption {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self> {
        let refusal = || {
            Problem::request(
                "option",
                format!("\"{}\" is not written as FILE:NAME=VALUE", excerpt(text)),
            )
        };
        let (location, value) = text.split_once('=').ok_or_else(refusal)?;
        let (file, name) = location.rsplit_once(':').ok_or_else(refusal)?;
        let option = Self {
            file: file.into(),
            name: name.replace('-', "_"),
            value: value.into(),
        };
        ReadOptions::default().overruled_by(&[&option])?;
        Ok(option)
    }
}

impl FileOption {
    /// A file is known by its name, with or without its folders.
    fn is_for(&self, file: &str) -> bool {
        let is_name = |file: &str| {
            let folders = file.strip_suffix(self.file.as_str());
            folders.is_some_and(|folders| folders.is_empty() || folders.ends_with(['/', '\\']))
        };
        is_name(file) || file.strip_suffix(".gz").is_some_and(is_name)
    }
}

impl ReadOptions {
    /// The options that hold for one file.
    pub fn of(&self, source: &Source) -> Result<Self> {
        let for_this_file = Vec::from_iter(
            self.for_files
                .iter()
                .filter(|option| option.is_for(&source.name)),
        );
        self.overruled_by(&for_this_file)
    }

    /// An option for a misspelt file would otherwise be lost without a word.
    pub fn check_files(&self, files: &[impl AsRef<str>]) -> Result<()> {
        for option in &self.for_files {
            if !files.iter().any(|file| option.is_for(file.as_ref())) {
                let detail = format!(
                    "there is no file \"{}\"; the files are {}",
                    excerpt(&option.file),
                    some_of(files)
                );
                return Err(Problem::request("option", detail));
            }
        }
        Ok(())
    }

    pub fn is_name(name: &str) -> bool {
        serde_json::json!(Self::default()).get(name).is_some()
    }

    fn common_query(&self) -> Result<String> {
        let common = Self {
            for_files: Vec::new(),
            ..self.clone()
        };
        serde_urlencoded::to_string(common).map_err(Problem::internal)
    }

    /// As the service takes them.
    pub fn as_query(&self) -> Result<String> {
        let mut query = form_urlencoded::Serializer::new(self.common_query()?);
        for FileOption { file, name, value } in &self.for_files {
            query.append_pair("option", &format!("{file}:{name}={value}"));
        }
        Ok(query.finish())
    }

    fn overruled_by(&self, options: &[&FileOption]) -> Result<Self> {
        let common = self.common_query()?;
        let mut values = std::collections::BTreeMap::from_iter(
            form_urlencoded::parse(common.as_bytes()).into_owned(),
        );
        for option in options {
            values.insert(option.name.clone(), option.value.clone());
        }

        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(values)
            .finish();
        serde_urlencoded::from_str(&query)
            .map_err(|error| Problem::request("option", error.to_string()))
    }

    /// These options for an update, completed by those that say what the dataset's cells mean.
    /// Returns the names of the options that were taken over.
    pub fn inherit(&mut self, earlier: &serde_json::Value) -> Result<Vec<&'static str>> {
        const MEANINGS: [&str; 9] = [
            "dates",
            "repair",
            "unknown_codes",
            "whole_numbers",
            "monoecious",
            "identical_rows",
            "coding",
            "counted_allele",
            "sex_chromosomes",
        ];
        let unused_columns = ["sex_column", "birth_column"].into_iter();
        let unused_columns = unused_columns.filter(|name| earlier[name] == "none");

        let for_files = std::mem::take(&mut self.for_files);
        let mut options = serde_json::json!(self);
        let mut inherited = Vec::from_iter(MEANINGS.into_iter().chain(unused_columns));
        inherited.retain(|name| options[name].is_null() && !earlier[name].is_null());
        for name in &inherited {
            options[name] = earlier[name].clone();
        }

        *self = serde_json::from_value(options).map_err(Problem::internal)?;
        self.for_files = for_files;
        Ok(inherited)
    }

    pub fn for_pedigree(&self) -> PedigreeOptions {
        PedigreeOptions {
            columns: NamedColumns {
                animal: self.animal_column.clone(),
                sire: self.sire_column.clone(),
                dam: self.dam_column.clone(),
                sex: self.sex_column.clone(),
                born: self.birth_column.clone(),
            },
            dates: self.dates,
            repair: self.repair.unwrap_or_default(),
            unknown_codes: self.unknown_codes.as_deref().map(listed),
            whole_numbers: self.whole_numbers,
            monoecious: self.monoecious.unwrap_or(false),
        }
    }
}

/// The items of an option that takes a list.
pub(super) fn listed(text: &str) -> Vec<String> {
    if text == "none" {
        return Vec::new();
    }
    text.split(',')
        .map(str::trim)
        .filter(|item| !item.is_empty())
        .map(String::from)
        .collect()
}
