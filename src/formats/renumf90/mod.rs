//! A RENUMF90 set-up, unchanged, as datasets and a request, with that program's defaults.

mod effects;
mod options;
mod parameters;

use std::collections::HashMap;

pub use parameters::is_parameter_file;

use self::effects::{Block, DAM, column_name};
use self::parameters::Entry;
use super::dataset::describe_table;
use super::table::delimited::Delimiter;
use super::table::{self, HeaderRule, Layout};
use super::{Dataset, DatasetKind, Loaded, ReadOptions, Source, read_dataset};
use crate::genetics::data::{Decimal, Table, Texts, is_unknown};
use crate::genetics::identifiers::is_negative_integer;
use crate::genetics::plan::{Data, Plan};
use crate::genetics::request::{EvaluationRequest, GroupModel, GroupRule, GroupSplit, Model, UnknownParents};
use crate::problem::{Problem, Result};
use crate::warning::{Finding, Warning};

pub struct Setup {
    /// With file names where the datasets' ids go.
    pub request: EvaluationRequest,
    pub datasets: Vec<(DatasetKind, Source, Loaded)>,
    pub notes: Vec<Warning>,
}

impl Setup {
    /// Checks the request against the data, within so many bytes.
    pub fn plan(&self, memory: u64) -> Result<Plan> {
        let (mut book, mut records, mut batches) = (None, None, Vec::new());
        for (_, _, loaded) in &self.datasets {
            match &loaded.dataset {
                Dataset::Pedigree(own) => book = Some(own),
                Dataset::Table(own) => records = Some(own),
                Dataset::Genotypes(own, _) => batches.push((own.ids.len(), own.chip.len())),
            }
        }
        let data = Data { herdbook: book, phenotypes: records.expect("every set-up has its DATAFILE"), batches };
        Ok(Plan::unmeasured(&self.request, &data, memory)?.0)
    }
}

type Read = (Table, Layout, Vec<Warning>);

struct Translation<'a> {
    /// Gives the file that the parameters name.
    find: &'a dyn Fn(&str) -> Option<Source>,
    options: &'a ReadOptions,
    notes: Vec<Finding>,
}

pub fn read(parameters: &Source, find: &dyn Fn(&str) -> Option<Source>, options: &ReadOptions) -> Result<Setup> {
    let entries = parameters::read(parameters)?;
    Translation { find, options, notes: Vec::new() }.run(&entries).map_err(|problem| problem.in_file(&parameters.name))
}

impl Translation<'_> {
    fn note(&mut self, entry: &Entry, text: impl Into<String>) {
        self.notes.push(Finding::new(entry.keyword).on_line(entry.line).noting(text));
    }

    fn file(&self, entry: &Entry, ending: &str) -> Result<Source> {
        (self.find)(&(entry.word(0)?.to_string() + ending)).ok_or_else(|| entry.fault("this file is not there"))
    }

    fn table(&self, source: &Source, skip: Option<&Entry>) -> Result<Read> {
        let header = skip.map_or(Ok(0), |skip| {
            skip.number::<u32>(0).and_then(|lines| {
                if lines > 1 { Err(skip.fault("at most one line can be skipped")) } else { Ok(lines) }
            })
        })?;
        let options = ReadOptions {
            delimiter: Some(Delimiter::Blanks),
            decimal: Some(Decimal::Point),
            header: Some(header == 1),
            ..self.options.clone()
        };
        let (mut table, layout, warnings) = table::read(source, &options, HeaderRule::Records)?;
        table.header = (1..=table.header.len()).map(column_name).collect();
        Ok((table, layout, warnings))
    }

    fn run(mut self, entries: &[Entry]) -> Result<Setup> {
        let blocks: Vec<Block> = entries.chunk_by(|_, next| next.keyword != "EFFECT").map(Block).collect();
        let Some((head, effects)) = blocks.split_first() else {
            return Err(Problem::file("the parameter file is empty"));
        };
        let traits: Vec<String> = head.need("TRAITS")?.numbers(..)?.into_iter().map(column_name).collect();
        let mut model =
            Model::new(traits.clone(), Vec::new(), Vec::new(), head.need("RESIDUAL_VARIANCE")?.matrix(traits.len())?);
        model.missing = Some(0.0);
        if let Some(weight) = head.get("WEIGHT(S)").filter(|weight| !weight.words.is_empty()) {
            let positions: Vec<usize> = weight.numbers(..)?;
            if positions.iter().any(|position| *position != positions[0]) {
                return Err(weight.fault("Herdstep has one weight for all of a record's traits"));
            }
            model.weight = (positions[0] > 0).then(|| column_name(positions[0]));
        }
        for (number, block) in (1..).zip(effects) {
            if block.get("RANDOM").is_some() {
                model.random.extend(block.random(number, &traits)?)
            } else {
                model.fixed.extend(block.fixed(&traits)?)
            }
        }
        let [animal] = effects.iter().filter(|block| block.is_animal()).collect::<Vec<_>>()[..] else {
            return Err(head
                .need("TRAITS")?
                .fault("Herdstep is for genetic evaluations, and needs exactly one RANDOM animal effect"));
        };
        if let Some(j) = (0..traits.len())
            .find(|&j| !model.fixed.iter().any(|effect| effect.covariate.is_none() && model.applies(&effect.traits)[j]))
        {
            return Err(head.need("TRAITS")?.fault(format!(
                "{} has no fixed class, and Herdstep would add a mean, which RENUMF90 does not",
                traits[j]
            )));
        }

        let data = self.file(head.need("DATAFILE")?, "")?;
        let (mut records, mut datasets) = (self.table(&data, head.get("SKIP_HEADER"))?, Vec::new());
        entries
            .iter()
            .filter(|entry| entry.keyword == "COMBINE")
            .try_for_each(|entry| combine(&mut records.0, entry))?;
        let mut request = EvaluationRequest::new(None, data.name.clone(), Vec::new(), model);
        if let Some(file) = animal.get("FILE") {
            let source = self.file(file, "")?;
            let (pedigree, dams) = self.pedigree(&source, animal, &mut request.model)?;
            if animal.has_optional("mat") || animal.has_optional("mpe") {
                let ids =
                    animal.columns(traits.len())?.into_iter().flatten().find_map(|[class, _]| records.0.find(&class?));
                let ids = &records.0.columns[ids.ok_or_else(|| animal.0[0].fault("the data have no such column"))?];
                let column: Texts = ids.iter().map(|id| dams.get(id).map_or("0", String::as_str)).collect();
                records.0.columns.push(column);
                records.0.header.push(DAM.into());
            }
            request.pedigree = Some(source.name.clone());
            datasets.push((
                DatasetKind::Pedigree,
                source,
                describe_table(DatasetKind::Pedigree, pedigree, self.options)?,
            ));
        }
        datasets.push((DatasetKind::Phenotypes, data, describe_table(DatasetKind::Phenotypes, records, self.options)?));
        if let Some((entry, endings)) = animal
            .get("SNP_FILE")
            .map(|entry| (entry, &[""][..]))
            .or(animal.get("PLINK_FILE").map(|entry| (entry, &[".bed", ".bim", ".fam"][..])))
        {
            let sources = endings.iter().map(|ending| self.file(entry, ending)).collect::<Result<Vec<_>>>()?;
            (request.genotypes, request.qc.min_maf) = (vec![sources[0].name.clone()], 0.05);
            self.note(entry, "G is tuned and then blended, and genotypes that conflict with the pedigree are reported but kept; BLUPF90's values can differ a little for both reasons");
            datasets.push((
                DatasetKind::Genotypes,
                sources[0].clone(),
                read_dataset(DatasetKind::Genotypes, &sources, self.options)?,
            ));
        }
        for entry in entries {
            let passed_over = matches!(entry.keyword, "REC_SEX" | "FIELDS_PASSED") && !entry.words.is_empty();
            let note = if entry.keyword == "OPTION" {
                options::apply(entry, &mut request)?
            } else {
                passed_over.then(|| "this cannot change the breeding values, and is passed over".into())
            };
            note.into_iter().for_each(|note| self.note(entry, note));
        }
        Ok(Setup {
            request,
            datasets,
            notes: Vec::from_iter(Warning::listing("renumf90_note", "Notes on the parameter file", self.notes)),
        })
    }

    /// The pedigree under our column names, and the dam that raised each animal.
    fn pedigree(
        &mut self,
        source: &Source,
        animal: &Block,
        model: &mut Model,
    ) -> Result<(Read, HashMap<String, String>)> {
        let (given, layout, warnings) = self.table(source, animal.get("SKIP_HEADER"))?;
        let positions: Vec<usize> = animal.get("FILE_POS").map_or(Ok(vec![1, 2, 3]), |entry| entry.numbers(..))?;
        if positions.len() < 3 || positions[0] == 0 || positions.iter().any(|&position| position > given.columns.len())
        {
            return Err(animal
                .get("FILE_POS")
                .unwrap_or(animal.need("FILE")?)
                .fault(format!("the pedigree has {} columns", given.columns.len())));
        }
        let cell = |role: usize, row: usize| {
            positions
                .get(role)
                .filter(|&&position| position > 0)
                .map_or("0", |position| given.columns[position - 1].get(row))
        };
        model.pedigree_depth = animal
            .get("PED_DEPTH")
            .map_or(Ok(3), |depth| depth.number(0))
            .map(|depth| Some(depth).filter(|&depth| depth > 0))?;
        match animal.get("INBREEDING") {
            None => self.note(
                animal.need("FILE")?,
                "inbreeding counts, as in current RENUMF90; for older versions' results add INBREEDING no-inbreeding",
            ),
            Some(entry) if entry.word(0)?.starts_with("ped") => {}
            Some(entry) if entry.word(0)?.starts_with("no") => model.inbreeding = false,
            Some(entry) => {
                return Err(entry.fault(
                    "Herdstep takes inbreeding from the pedigree or leaves it out; this would change the result",
                ));
            }
        }
        let (mut unknown, mut by_code) =
            (UnknownParents { model: GroupModel::Fixed, groups: None, rule: None, covariance: None }, None);
        if let Some(entry) = animal.get("UPG_TYPE") {
            match entry.word(0)? {
                "in_pedigrees" | "in_ped" => {}
                "yob" => {
                    let generation_interval = animal.get("GEN_INT").map_or(Ok(3), |interval| interval.number(1))?;
                    unknown.rule =
                        Some(GroupRule { birth_years: entry.numbers(1..)?, by: GroupSplit::None, generation_interval });
                    self.note(entry, "an unknown parent's group follows its progeny's year of birth, and each year given starts a period");
                }
                kind @ ("group_unisex" | "group" | "group_sex")
                    if positions.len() > 5 + usize::from(kind == "group_sex") =>
                {
                    by_code = Some(kind)
                }
                _ => {
                    return Err(
                        entry.fault("this kind of group has no equal in Herdstep, or FILE_POS lacks its columns")
                    );
                }
            }
            model.unknown_parents = Some(unknown);
        }
        let (mut table, mut dams, mut codes) = (
            Table::new(&source.name, &["animal", "sire", "dam", "birth_year"]),
            HashMap::new(),
            std::collections::BTreeSet::new(),
        );
        for row in 0..given.rows() {
            let [sire, dam] = [1, 2].map(|role| match by_code.filter(|_| is_unknown(cell(role, row))) {
                None => cell(role, row).to_string(),
                Some(kind) => {
                    let (code, side) = (
                        cell(if kind == "group_sex" { 4 + role } else { 5 }, row),
                        if kind == "group_unisex" { "" } else { [" sires", " dams"][role - 1] },
                    );
                    codes.insert(format!("group {code}{side}"));
                    format!("group {code}{side}")
                }
            });
            table.push(&[cell(0, row), &sire, &dam, cell(4, row)]);
            dams.extend(
                [cell(3, row), cell(2, row)]
                    .into_iter()
                    .find(|dam| !is_unknown(dam) && !is_negative_integer(dam))
                    .map(|dam| (cell(0, row).into(), dam.into())),
            );
        }
        model
            .unknown_parents
            .iter_mut()
            .filter(|_| by_code.is_some())
            .for_each(|unknown| unknown.groups = Some(codes.iter().cloned().collect()));
        table.lines = given.lines.clone();
        Ok(((table, layout, warnings), dams))
    }
}

/// COMBINE makes a new column from some others.
fn combine(table: &mut Table, entry: &Entry) -> Result<()> {
    let positions: Vec<usize> = entry.numbers(..)?;
    let parts = positions
        .iter()
        .skip(1)
        .map(|&position| table.find(&column_name(position)).ok_or_else(|| entry.fault("the data have no such column")));
    let (parts, name) = (parts.collect::<Result<Vec<_>>>()?, column_name(entry.number(0)?));
    let column = (0..table.rows())
        .map(|row| parts.iter().map(|&part| table.columns[part].get(row)).collect::<Vec<_>>().join(" "))
        .collect();
    match table.find(&name) {
        Some(at) => table.columns[at] = column,
        None => {
            table.header.push(name);
            table.columns.push(column);
        }
    }
    Ok(())
}
