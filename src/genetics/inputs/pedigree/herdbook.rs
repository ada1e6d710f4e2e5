//! A pedigree as it was uploaded: checked, and ordered so that parents come first. Which codes are
//! groups is still open.

use std::collections::BTreeMap;
use std::ops::Range;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::cells::{Identities, read_dates};
use super::checks::Checks;
use super::columns::{Columns, NamedColumns};
use super::headings::Role;
use super::{NONE, Parents, known, prefetch_ahead, renumbered, renumbering};
use crate::genetics::inputs::data::{Date, DateOrder, Names, Table, Texts, is_missing, is_unknown};
use crate::genetics::inputs::identifiers::whole_number;
use crate::guess::Notes;
use crate::problem::{Problem, Result};
use crate::warning::Finding;

/// Rows whose parents are looked up together.
const ROWS_AHEAD: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Sex {
    Male,
    Female,
}

impl Sex {
    pub const OF_ROLE: [Self; 2] = [Self::Male, Self::Female];

    pub fn name(self) -> &'static str {
        if self == Self::Male { "male" } else { "female" }
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let text = whole_number(text).unwrap_or(text);
        let among = |names: &[&str]| names.iter().any(|name| name.eq_ignore_ascii_case(text));
        let male = among(&[
            "m", "1", "male", "bull", "boar", "ram", "steer", "buck", "stallion", "gelding",
        ]);
        let female = among(&[
            "f", "2", "female", "w", "cow", "heifer", "sow", "ewe", "gilt", "doe", "mare",
        ]);
        male.then_some(Self::Male)
            .or(female.then_some(Self::Female))
    }
}

/// What to do with links that contradict the rest of a pedigree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Repair {
    /// Refuse the file, with every fault.
    #[default]
    Refuse,
    /// Make those parents unknown, and list each cut.
    Cut,
}

#[derive(Clone, Default)]
pub struct PedigreeOptions {
    pub columns: NamedColumns,
    pub dates: Option<DateOrder>,
    pub repair: Repair,
    /// In place of the usual words for an unknown parent.
    pub unknown_codes: Option<Vec<String>>,
    pub whole_numbers: Option<bool>,
    pub monoecious: bool,
}

#[derive(Clone, Default)]
pub struct Herdbook {
    pub file: String,
    pub ids: Names,
    pub parents: Vec<Parents>,
    /// Each animal's line in the file; 0 for a parent without a row.
    pub lines: Vec<u32>,
    pub sex: Vec<Option<Sex>>,
    pub born: Vec<Option<Date>>,
    /// The file's other columns.
    pub columns: Vec<(String, Texts)>,
    /// The positions, rising, of the identifiers that stand for an unknown parent.
    pub unknown_codes: Vec<u32>,
    pub unknown_codes_given: bool,
    /// Whether an animal may be both a sire and a dam.
    pub monoecious: bool,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct PedigreeReport {
    /// With the parents that have no row of their own.
    pub animals: usize,
    pub founders: usize,
    pub sires: usize,
    pub dams: usize,
    /// The longest chain of ancestors.
    pub generations: u32,
    /// The columns that were taken as `animal`, `sire`, `dam`, `sex` and `birth_date`.
    pub roles: BTreeMap<String, String>,
}

impl Herdbook {
    pub fn new(
        table: &Table,
        options: &PedigreeOptions,
        notes: &mut Notes,
    ) -> Result<(Self, PedigreeReport)> {
        let columns = Columns::new(table, &options.columns, notes)?;
        let mut book = Self {
            file: table.file.clone(),
            monoecious: options.monoecious,
            ids: Names::with_capacity(table.rows()),
            ..Self::default()
        };
        let mut checks = Checks::new(options.repair);

        let identities = Identities::new(table, &columns, options.whole_numbers, notes);
        let animal_of_row = book.add_links(table, &columns, &identities, &mut checks);
        if let Some(column) = columns.born {
            book.add_birth_dates(
                &animal_of_row,
                read_dates(table, column, options.dates, notes)?,
            );
        }
        if let Some(column) = columns.sex {
            book.add_sexes(&animal_of_row, table, column, notes);
        }
        book.settle_unknown_codes(options.unknown_codes.as_deref(), notes)?;

        let order = checks.run(&mut book, notes)?;
        book.add_other_columns(table, &columns, &order);
        let book = book.reordered(&order);

        let heading =
            |role: Role| Some((role.name().into(), table.header[columns.of(role)?].clone()));
        let report = book.report(Role::ALL.into_iter().filter_map(heading).collect());
        Ok((book, report))
    }

    /// Returns each row's animal, or `NONE`.
    fn add_links(
        &mut self,
        table: &Table,
        columns: &Columns,
        identities: &Identities,
        checks: &mut Checks,
    ) -> Vec<u32> {
        let mut animal_of_row = Vec::with_capacity(table.rows());
        let mut found = Vec::new();
        for (row, &line) in table.lines.iter().enumerate() {
            if row % ROWS_AHEAD == 0 {
                found = self.find_parents(identities, row..table.rows().min(row + ROWS_AHEAD));
            }

            let animal = self.intern(identities.animals.get(row));
            animal_of_row.push(animal);
            if animal == NONE {
                let parents = identities
                    .parents(row)
                    .into_iter()
                    .filter(|id| !is_unknown(id));
                checks.refuse(table.locate(
                    Problem::file("this row has no animal").about(parents),
                    row,
                    columns.animal,
                ));
                continue;
            }

            let parents = [0, 1].map(|role| {
                found[row % ROWS_AHEAD][role]
                    .unwrap_or_else(|| self.intern(identities.parents(row)[role]))
            });
            if self.lines[animal as usize] == 0 {
                self.parents[animal as usize] = parents;
                self.lines[animal as usize] = line;
            } else {
                checks.merge_repeated_row(self, animal as usize, parents, line);
            }
        }

        animal_of_row
    }

    /// Those of some rows' parents that have a position already. A look-up among millions mostly waits
    /// for memory, and these can wait side by side.
    fn find_parents(&self, identities: &Identities, rows: Range<usize>) -> Vec<[Option<u32>; 2]> {
        let of_row = |row: usize| identities.parents(row).map(|id| self.ids.find(id));
        rows.into_par_iter()
            .with_min_len(ROWS_AHEAD / 16)
            .map(of_row)
            .collect()
    }

    /// The position of an identifier, which is added as a parent without a row if it is new.
    fn intern(&mut self, id: &str) -> u32 {
        if is_unknown(id) {
            return NONE;
        }
        let position = self.ids.intern(id);
        self.parents.resize(self.ids.len(), [NONE; 2]);
        self.lines.resize(self.ids.len(), 0);
        self.sex.resize(self.ids.len(), None);
        self.born.resize(self.ids.len(), None);
        position
    }

    fn add_birth_dates(&mut self, animal_of_row: &[u32], dates: Vec<Option<Date>>) {
        for (&animal, date) in animal_of_row.iter().zip(dates) {
            if let Some(born) = self.born.get_mut(animal as usize) {
                *born = born.or(date);
            }
        }
    }

    fn add_sexes(
        &mut self,
        animal_of_row: &[u32],
        table: &Table,
        column: usize,
        notes: &mut Notes,
    ) {
        let mut not_understood = Vec::new();
        for (row, text) in table.columns[column].iter().enumerate() {
            let animal = animal_of_row[row] as usize;
            let Some(sex) = self.sex.get_mut(animal) else {
                continue;
            };
            let parsed = Sex::parse(text);
            *sex = sex.or(parsed);
            if parsed.is_none() && !is_missing(text) {
                not_understood.push(
                    Finding::new(self.ids.get(animal))
                        .on_line(table.lines[row])
                        .noting(text),
                );
            }
        }

        notes.list(
            "unknown_sex",
            "Sex codes that were not understood and count as unknown",
            not_understood,
        );
    }

    /// From each animal's first row, and in the animals' final order.
    fn add_other_columns(&mut self, table: &Table, columns: &Columns, order: &[u32]) {
        let has_role = |at: usize| Role::ALL.iter().any(|&role| columns.of(role) == Some(at));
        let others = Vec::from_iter((0..table.header.len()).filter(|&at| !has_role(at)));
        if others.is_empty() {
            return;
        }

        let row_of = |&animal: &u32| match self.lines[animal as usize] {
            0 => None,
            line => Some(table.row_on_line(line)),
        };
        let rows = Vec::from_iter(order.iter().map(row_of));
        for at in others {
            let cells = rows
                .iter()
                .map(|row| row.map_or("", |row| table.columns[at].get(row)));
            self.columns
                .push((table.header[at].clone(), cells.collect()));
        }
    }

    fn reordered(self, order: &[u32]) -> Self {
        fn pick<T: Copy>(values: &[T], order: &[u32]) -> Vec<T> {
            order.iter().map(|&at| values[at as usize]).collect()
        }
        let numbers = renumbering(order, order.len());
        let mut unknown_codes = pick(&numbers, &self.unknown_codes);
        unknown_codes.sort_unstable();
        Self {
            unknown_codes,
            ids: Names::from_distinct(order.iter().map(|&at| self.ids.get(at as usize)).collect()),
            parents: order
                .iter()
                .map(|&at| renumbered(self.parents[at as usize], &numbers))
                .collect(),
            lines: pick(&self.lines, order),
            sex: pick(&self.sex, order),
            born: pick(&self.born, order),
            ..self
        }
    }

    fn report(&self, roles: BTreeMap<String, String>) -> PedigreeReport {
        let mut depth = vec![0; self.parents.len()];
        for (animal, parents) in self.known_parents().into_iter().enumerate() {
            prefetch_ahead(&self.parents, animal, &depth, 1);
            depth[animal] = known(parents)
                .map(|parent| depth[parent] + 1)
                .max()
                .unwrap_or(0);
        }

        let uses = self.uses();
        let animals = (0..self.ids.len()).filter(|&at| !self.is_unknown_code(at));
        PedigreeReport {
            animals: animals.clone().count(),
            founders: animals.clone().filter(|&at| depth[at] == 0).count(),
            sires: animals.clone().filter(|&at| uses[at][0] > 0).count(),
            dams: animals.filter(|&at| uses[at][1] > 0).count(),
            generations: depth.into_iter().max().unwrap_or(0),
            roles,
        }
    }

    /// Each animal's parents, without the codes for an unknown one.
    pub fn known_parents(&self) -> Vec<Parents> {
        let unless_code = |parent: u32| {
            if self.is_unknown_code(parent as usize) {
                NONE
            } else {
                parent
            }
        };
        self.parents
            .iter()
            .map(|parents| parents.map(unless_code))
            .collect()
    }

    /// How often each animal stands as a sire and as a dam.
    pub fn uses(&self) -> Vec<[u32; 2]> {
        let mut uses = vec![[0; 2]; self.parents.len()];
        for (animal, parents) in self.parents.iter().enumerate() {
            prefetch_ahead(&self.parents, animal, &uses, 1);
            for (role, &parent) in parents.iter().enumerate() {
                if parent != NONE {
                    uses[parent as usize][role] += 1;
                }
            }
        }
        uses
    }

    /// One of the other columns, which the request names at `path`.
    pub fn column(&self, name: &str, path: &str) -> Result<&Texts> {
        let names: Vec<&String> = self.columns.iter().map(|(name, _)| name).collect();
        Table::new(&self.file, &names)
            .column(name, path)
            .map(|at| &self.columns[at].1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parents_are_found_before_and_after_their_progeny_in_a_long_file() {
        let count = 2 * ROWS_AHEAD + 100;
        let id = |animal: usize| format!("A{animal}");
        let parents_of = |animal: usize| [animal / 4 * 2, (animal / 2 - 1) | 1].map(id);

        let mut table = Table::new("pedigree.csv", &["animal", "sire", "dam"]);
        for animal in (0..count).map(|row| 4 + row * 7919 % count) {
            let [sire, dam] = parents_of(animal);
            table.push(&[id(animal), sire, dam]);
        }
        let (book, _) =
            Herdbook::new(&table, &PedigreeOptions::default(), &mut Notes::default()).unwrap();

        for animal in 4..4 + count {
            let parents = book.parents[book.ids.find(&id(animal)).unwrap() as usize];
            assert_eq!(
                parents.map(|parent| book.ids.get(parent as usize)),
                parents_of(animal)
            );
        }
    }
}
