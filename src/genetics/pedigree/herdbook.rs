//! A pedigree as it was uploaded: checked, and ordered so that parents come first. Which codes are groups is
//! still open.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::checks::Checks;
use super::columns::{Columns, read_dates};
use super::{NONE, Parents, known, renumbered, renumbering};
use crate::genetics::data::{Date, DateOrder, Names, Table, Texts, is_missing, is_unknown};
use crate::problem::{Problem, Result};
use crate::warning::{Finding, Warning};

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

    fn parse(text: &str) -> Option<Self> {
        let among = |names: &[&str]| names.iter().any(|name| name.eq_ignore_ascii_case(text));
        let male = among(&["m", "1", "male", "bull", "boar", "ram", "steer"]);
        let female = among(&["f", "2", "female", "w", "cow", "heifer", "sow", "ewe"]);
        male.then_some(Self::Male).or(female.then_some(Self::Female))
    }
}

/// What to do with links that contradict the rest of a pedigree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Repair {
    /// Refuse the file, with every fault.
    #[default]
    Refuse,
    /// Make those parents unknown, and list each cut.
    Cut,
}

#[derive(Clone, Copy, Default)]
pub struct PedigreeOptions {
    pub dates: Option<DateOrder>,
    pub repair: Repair,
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
}

#[derive(Serialize, Deserialize, ToSchema)]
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
    pub fn new(table: &Table, options: PedigreeOptions) -> Result<(Self, PedigreeReport, Vec<Warning>)> {
        let columns = Columns::new(table)?;
        let dates = columns.born.map(|column| read_dates(table, column, options.dates)).transpose()?;
        let mut book = Self { file: table.file.clone(), ..Self::default() };
        let mut checks = Checks::new(options.repair);
        let (mut rows, mut odd_sexes) = (Vec::new(), Vec::new());
        for (row, &line) in table.lines.iter().enumerate() {
            let texts = columns.identities.map(|column| table.columns[column].get(row));
            if is_unknown(texts[0]) {
                let problem =
                    Problem::file("this row has no animal").about(texts[1..].iter().filter(|id| !is_unknown(id)));
                checks.refuse(table.place(problem, row, columns.identities[0]));
                continue;
            }
            let [animal, sire, dam] = texts.map(|id| if is_unknown(id) { NONE } else { book.ids.intern(id) });
            let count = book.ids.len();
            book.parents.resize(count, [NONE; 2]);
            book.lines.resize(count, 0);
            book.sex.resize(count, None);
            book.born.resize(count, None);
            rows.resize(count, NONE);
            let at = animal as usize;
            if book.lines[at] == 0 {
                (book.parents[at], book.lines[at], rows[at]) = ([sire, dam], line, row as u32);
            } else {
                checks.merge_repeated_row(&mut book, at, [sire, dam], line);
            }
            book.born[at] = book.born[at].or(dates.as_ref().and_then(|dates| dates[row]));
            let sex = columns.sex.map_or("", |column| table.columns[column].get(row));
            book.sex[at] = book.sex[at].or(Sex::parse(sex));
            if !is_missing(sex) && Sex::parse(sex).is_none() {
                odd_sexes.push(Finding::new(texts[0]).on_line(line).noting(sex));
            }
        }
        let (order, mut warnings) = checks.run(&mut book)?;
        warnings.extend(Warning::listing(
            "unknown_sex",
            "Sex codes that were not understood and count as unknown",
            odd_sexes,
        ));
        let used = |at: &usize| columns.identities.contains(at) || [columns.sex, columns.born].contains(&Some(*at));
        for at in (0..table.header.len()).filter(|at| !used(at)) {
            let cell = |&animal: &u32| match rows[animal as usize] {
                NONE => "",
                row => table.columns[at].get(row as usize),
            };
            book.columns.push((table.header[at].clone(), order.iter().map(cell).collect()));
        }
        let book = book.reordered(&order);
        let places = columns.identities.map(Some).into_iter().chain([columns.sex, columns.born]);
        let roles = ["animal", "sire", "dam", "sex", "birth_date"].into_iter().zip(places);
        let report =
            book.report(roles.filter_map(|(role, at)| Some((role.into(), table.header[at?].clone()))).collect());
        Ok((book, report, warnings))
    }

    fn reordered(self, order: &[u32]) -> Self {
        fn pick<T: Copy>(values: &[T], order: &[u32]) -> Vec<T> {
            order.iter().map(|&at| values[at as usize]).collect()
        }
        let numbers = renumbering(order, order.len());
        Self {
            ids: Names::from_distinct(order.iter().map(|&at| self.ids.get(at as usize)).collect()),
            parents: order.iter().map(|&at| renumbered(self.parents[at as usize], &numbers)).collect(),
            lines: pick(&self.lines, order),
            sex: pick(&self.sex, order),
            born: pick(&self.born, order),
            ..self
        }
    }

    fn report(&self, roles: BTreeMap<String, String>) -> PedigreeReport {
        let mut depth = vec![0; self.parents.len()];
        for (animal, &parents) in self.parents.iter().enumerate() {
            depth[animal] = known(parents).map(|parent| depth[parent] + 1).max().unwrap_or(0);
        }
        let uses = self.uses();
        PedigreeReport {
            animals: self.ids.len(),
            founders: depth.iter().filter(|&&depth| depth == 0).count(),
            sires: uses.iter().filter(|uses| uses[0] > 0).count(),
            dams: uses.iter().filter(|uses| uses[1] > 0).count(),
            generations: depth.into_iter().max().unwrap_or(0),
            roles,
        }
    }

    /// How often each animal stands as a sire and as a dam.
    pub fn uses(&self) -> Vec<[u32; 2]> {
        let mut uses = vec![[0; 2]; self.parents.len()];
        for (role, &parent) in self.parents.iter().flat_map(|parents| parents.iter().enumerate()) {
            if parent != NONE {
                uses[parent as usize][role] += 1;
            }
        }
        uses
    }

    /// One of the other columns, which the request names at `path`.
    pub fn column(&self, name: &str, path: &str) -> Result<&Texts> {
        let names: Vec<&String> = self.columns.iter().map(|(name, _)| name).collect();
        Table::new(&self.file, &names).column(name, path).map(|at| &self.columns[at].1)
    }
}
