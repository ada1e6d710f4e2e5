//! A pedigree as a table with the usual headings and spellings, in which two of them can be
//! compared.

use super::cells::read_dates;
use super::columns::Columns;
use super::headings::{Role, is_name_heading};
use super::{Herdbook, NONE, PedigreeOptions, Sex};
use crate::genetics::inputs::data::{Date, Table, Texts, is_missing, is_unknown};
use crate::guess::Notes;
use crate::problem::Result;

const UNKNOWN_PARENT: &str = "0";

fn written_date(date: Option<Date>) -> String {
    date.map(|date| date.to_string()).unwrap_or_default()
}

fn table_of(file: &str, columns: Vec<(String, Texts)>, lines: Vec<u32>) -> Table {
    let (header, columns) = columns.into_iter().unzip();
    Table {
        file: file.into(),
        header,
        has_header: true,
        columns,
        lines,
        decimal: None,
    }
}

/// A file's rows, without the checks that need the whole pedigree.
pub fn usual_rows(table: &Table, options: &PedigreeOptions, notes: &mut Notes) -> Result<Table> {
    let roles = Columns::new(table, &options.columns, notes)?;
    let mut columns = Vec::new();
    for role in Role::ALL {
        let Some(at) = roles.of(role) else { continue };
        let cells = table.columns[at].iter();
        let usual: Texts = match role {
            Role::Animal => cells.collect(),
            Role::Sire | Role::Dam => cells
                .map(|id| if is_unknown(id) { UNKNOWN_PARENT } else { id })
                .collect(),
            Role::Sex => cells
                .map(|cell| Sex::parse(cell).map_or(cell, |sex| sex.name()))
                .collect(),
            Role::Born => {
                let dates = read_dates(table, at, options.dates, notes)?;
                dates.into_iter().map(written_date).collect()
            }
        };
        columns.push((role.name().into(), usual));
    }

    for (at, heading) in table.header.iter().enumerate() {
        if Role::ALL.iter().all(|&role| roles.of(role) != Some(at)) {
            columns.push((heading.clone(), table.columns[at].clone()));
        }
    }
    Ok(table_of(&table.file, columns, table.lines.clone()))
}

/// The pedigree's column of names.
pub struct AnimalNames {
    pub heading: String,
    cells: Texts,
}

impl AnimalNames {
    /// By the animal's position in the herd book, which may be `NONE`.
    pub fn of(&self, position: u32) -> Option<&str> {
        let cell = (position != NONE).then(|| self.cells.get(position as usize));
        cell.filter(|cell| !is_missing(cell))
    }
}

impl Herdbook {
    /// The animals that have rows, in the order of their file.
    pub fn rows(&self, with_sexes: bool) -> Table {
        let mut animals = Vec::from_iter((0..self.ids.len()).filter(|&at| self.lines[at] > 0));
        animals.sort_by_key(|&at| self.lines[at]);
        let each = || animals.iter().copied();
        let parent = |at: usize, role: usize| match self.parents[at][role] {
            NONE => UNKNOWN_PARENT,
            parent => self.ids.get(parent as usize),
        };

        let mut of_roles: Vec<(Role, Texts)> = vec![
            (Role::Animal, each().map(|at| self.ids.get(at)).collect()),
            (Role::Sire, each().map(|at| parent(at, 0)).collect()),
            (Role::Dam, each().map(|at| parent(at, 1)).collect()),
        ];
        if with_sexes {
            let sexes = each().map(|at| self.sex[at].map_or("", Sex::name));
            of_roles.push((Role::Sex, sexes.collect()));
        }
        if self.born.iter().any(Option::is_some) {
            let dates = each().map(|at| written_date(self.born[at]));
            of_roles.push((Role::Born, dates.collect()));
        }

        let of_roles = of_roles.into_iter();
        let mut columns = Vec::from_iter(of_roles.map(|(role, cells)| (role.name().into(), cells)));
        for (heading, cells) in &self.columns {
            columns.push((heading.clone(), each().map(|at| cells.get(at)).collect()));
        }
        let lines = Vec::from_iter((2..).take(animals.len()));
        table_of(&self.file, columns, lines)
    }

    /// From the given column, which may be `none`, or else from one with a usual heading.
    pub fn names(&self, column: Option<&str>) -> Result<Option<AnimalNames>> {
        let mut headings = self.columns.iter().map(|(heading, _)| heading.as_str());
        let heading = match column {
            Some("none") => None,
            Some(given) => Some(given),
            None => headings.find(|heading| is_name_heading(heading)),
        };
        let Some(heading) = heading else {
            return Ok(None);
        };
        Ok(Some(AnimalNames {
            heading: heading.into(),
            cells: self.column(heading, "name_column")?.clone(),
        }))
    }
}
