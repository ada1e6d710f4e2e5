//! Which column of a pedigree table holds what: as the options say, else by the headings, else by
//! position. What is not given is held against the cells.

use std::collections::HashSet;

use super::headings::{self, Role};
use super::{ROLES, Sex};
use crate::genetics::inputs::data::{Date, DateOrder, Decimal, Table};
use crate::genetics::inputs::identifiers::{is_word_for_unknown, whole_number};
use crate::guess::Notes;
use crate::problem::{Problem, Result, excerpt, some_of};
use crate::warning::Warning;

/// Cells of a column that are looked at, spread over the file.
const SAMPLE: usize = 500;
/// Fewer rows than this cannot show what a column is.
const FEWEST_ROWS: usize = 8;
const YEARS: std::ops::RangeInclusive<u32> = 1940..=2050;

/// Each a heading, a number from 1, or `none`.
#[derive(Clone, Default)]
pub struct NamedColumns {
    pub animal: Option<String>,
    pub sire: Option<String>,
    pub dam: Option<String>,
    pub sex: Option<String>,
    pub born: Option<String>,
}

pub struct Columns {
    pub animal: usize,
    /// Sire and dam. One of them may be absent.
    pub parents: [Option<usize>; 2],
    pub sex: Option<usize>,
    pub born: Option<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum Basis {
    Given,
    Heading,
    Position,
}

/// The roles that are settled so far. A role that is settled without a column is absent from the
/// file.
struct Assignment<'a> {
    table: &'a Table,
    settled: Vec<(Role, Option<usize>, Basis)>,
}

impl Columns {
    pub fn new(table: &Table, named: &NamedColumns, notes: &mut Notes) -> Result<Self> {
        let mut assignment = Assignment {
            table,
            settled: Vec::new(),
        };
        assignment.take_given(named)?;
        if table.has_header {
            assignment.take_by_heading();
        }
        assignment.take_by_position()?;

        let parents = [Role::Sire, Role::Dam].map(|role| assignment.column(role));
        let (Some(animal), [Some(_), _] | [_, Some(_)]) =
            (assignment.column(Role::Animal), parents)
        else {
            return Err(assignment
                .refusal("a pedigree needs columns for animal, sire and dam, or for one parent"));
        };
        assignment.report(animal, notes);
        Ok(Self {
            animal,
            parents,
            sex: assignment.column(Role::Sex),
            born: assignment.column(Role::Born),
        })
    }

    pub fn of(&self, role: Role) -> Option<usize> {
        match role {
            Role::Animal => Some(self.animal),
            Role::Sire => self.parents[0],
            Role::Dam => self.parents[1],
            Role::Sex => self.sex,
            Role::Born => self.born,
        }
    }
}

impl<'a> Assignment<'a> {
    fn column(&self, role: Role) -> Option<usize> {
        self.settled
            .iter()
            .find(|(settled, ..)| *settled == role)
            .and_then(|(_, column, _)| *column)
    }

    fn is_open(&self, role: Role) -> bool {
        self.settled.iter().all(|(settled, ..)| *settled != role)
    }

    fn free_columns(&self) -> Vec<usize> {
        let is_free = |at: &usize| {
            self.settled
                .iter()
                .all(|(_, column, _)| *column != Some(*at))
        };
        (0..self.table.header.len()).filter(is_free).collect()
    }

    fn refusal(&self, why: &str) -> Problem {
        let detail = format!(
            "{why}; the columns are {}. Name them with the options animal_column, sire_column and \
             dam_column",
            some_of(&self.table.header)
        );
        Problem::file(detail)
            .in_file(&self.table.file)
            .on_line(self.table.lines.first().copied().unwrap_or(1))
    }

    fn take_given(&mut self, named: &NamedColumns) -> Result<()> {
        let names = [
            &named.animal,
            &named.sire,
            &named.dam,
            &named.sex,
            &named.born,
        ];

        for (role, name) in Role::ALL.into_iter().zip(names) {
            let Some(name) = name else { continue };
            let by_number = name
                .parse::<usize>()
                .ok()
                .filter(|number| (1..=self.table.header.len()).contains(number));
            let column = match (self.table.find(name), by_number) {
                (None, None) if name == "none" => None,
                (None, Some(number)) => Some(number - 1),
                _ => Some(self.table.column(name, role.option())?),
            };

            if column.is_some_and(|column| !self.free_columns().contains(&column)) {
                let detail = "this column has another role already";
                return Err(Problem::request(role.option(), detail));
            }
            self.settled.push((role, column, Basis::Given));
        }

        Ok(())
    }

    /// The free columns whose headings fit, the best first.
    fn candidates(&self, rank: impl Fn(&str) -> Option<usize>) -> Vec<usize> {
        let ranked = self
            .free_columns()
            .into_iter()
            .filter_map(|at| Some((rank(&self.table.header[at])?, at)));
        let mut ranked = Vec::from_iter(ranked);
        ranked.sort_unstable();
        ranked.into_iter().map(|(_, at)| at).collect()
    }

    fn parent_candidates(&self, role: Role) -> Vec<usize> {
        let mut named = self.candidates(|heading| headings::rank(heading, role));
        // Beside IID, PLINK's FID is the family.
        if self.table.find("iid").is_some() && self.table.header.len() > 3 {
            named.retain(|&at| Some(at) != self.table.find("fid"));
        }
        if named.is_empty() {
            self.candidates(|heading| headings::species_rank(heading, role))
        } else {
            named
        }
    }

    fn take_by_heading(&mut self) {
        for role in [Role::Sex, Role::Born] {
            let best = self
                .candidates(|heading| headings::rank(heading, role))
                .first()
                .copied();
            if best.is_some() && self.is_open(role) {
                self.settled.push((role, best, Basis::Heading));
            }
        }

        if self.is_open(Role::Animal) {
            let parents = [Role::Sire, Role::Dam].map(|role| {
                self.column(role)
                    .into_iter()
                    .chain(self.parent_candidates(role))
            });
            let parents = Vec::from_iter(parents.into_iter().flatten());
            let links = |animal: usize| {
                parents
                    .iter()
                    .map(|&parent| self.share_with_rows(parent, animal))
                    .sum()
            };

            if let Some(animal) = best_linked(&self.animal_candidates(), links) {
                self.settled
                    .push((Role::Animal, Some(animal), Basis::Heading));
            }
        }

        for role in [Role::Sire, Role::Dam] {
            let animal = self.column(Role::Animal);
            let links =
                |parent: usize| animal.map_or(0.0, |animal| self.share_with_rows(parent, animal));
            let best = best_linked(&self.parent_candidates(role), links);
            if best.is_some() && self.is_open(role) {
                self.settled.push((role, best, Basis::Heading));
            }
        }
    }

    /// Without a word for the animal, a ewe or a bull is the animal itself where it comes first, or
    /// is not needed as a parent.
    fn animal_candidates(&self) -> Vec<usize> {
        let named = self.candidates(|heading| headings::rank(heading, Role::Animal));
        if !named.is_empty() {
            return named;
        }

        let mut by_species = Vec::new();
        for role in [Role::Dam, Role::Sire] {
            let as_parent = self.parent_candidates(role);
            let is_animal =
                |at: &usize| !as_parent.contains(at) || (*at == 0 && self.is_distinct(0));
            by_species.extend(
                self.candidates(|heading| headings::species_rank(heading, role))
                    .into_iter()
                    .filter(is_animal),
            );
        }
        by_species
    }

    fn take_by_position(&mut self) -> Result<()> {
        let mut free = self.free_columns();
        if self.table.has_header {
            free.retain(|&at| !headings::names_something_else(&self.table.header[at]));
        }
        let open_parents = Vec::from_iter(
            [Role::Sire, Role::Dam]
                .into_iter()
                .filter(|&role| self.is_open(role)),
        );

        if self.is_open(Role::Animal) && !free.is_empty() {
            if self.precedes_the_animal(&free, open_parents.len()) {
                free.remove(0);
            }
            self.settled
                .push((Role::Animal, Some(free.remove(0)), Basis::Position));
        }

        let Some(animal) = self.column(Role::Animal) else {
            return Ok(());
        };
        // What stands before a named animal's column is a row number or a family.
        if free.first().is_some_and(|&first| first < animal)
            && self.share_with_rows(free[0], animal) == 0.0
        {
            free.remove(0);
        }
        free.retain(|&at| self.table.columns[at] != self.table.columns[animal]);

        let mut free = free.into_iter();
        for (at, &role) in open_parents.iter().enumerate() {
            let column = self.next_parent(role, animal, &mut free, open_parents.len() - 1 - at)?;
            self.settled.push((role, column, Basis::Position));
        }
        Ok(())
    }

    /// Whether the first free column holds R's row names or PLINK's families.
    fn precedes_the_animal(&self, free: &[usize], open_parents: usize) -> bool {
        if free.len() < 2 + open_parents {
            return false;
        }
        let has_no_heading = self.table.has_header
            && free[0] == 0
            && matches!(&*self.table.header[0], "1" | "column_1");
        let first_parent = self
            .column(Role::Sire)
            .or(self.column(Role::Dam))
            .or(free.get(2).copied());
        let links_second =
            first_parent.is_some_and(|parent| self.share_with_rows(parent, free[1]) >= 0.5);
        has_no_heading || (links_second && self.is_distinct(free[1]))
    }

    /// A column that holds something else is passed over, but only for one that is evidently a
    /// parent's, and that leaves a column for each of the `later_parents`.
    fn next_parent(
        &self,
        role: Role,
        animal: usize,
        free: &mut impl ExactSizeIterator<Item = usize>,
        later_parents: usize,
    ) -> Result<Option<usize>> {
        let mut doubt = None;
        while let Some(column) = free.next() {
            let is_evident =
                || free.len() >= later_parents && self.share_with_rows(column, animal) > 0.0;
            match self.other_content(column, animal) {
                None if doubt.is_none() || is_evident() => return Ok(Some(column)),
                None => break,
                Some(content) => _ = doubt.get_or_insert((column, content)),
            }
        }

        let Some((column, content)) = doubt else {
            return Ok(None);
        };
        let why = format!(
            "column {} would be the {} by its position, but it seems to hold {content}, such as \
             \"{}\". Give {}=none if the file has no such column",
            excerpt(&self.table.header[column]),
            role.name(),
            excerpt(self.known_cells(column).next().unwrap_or_default()),
            role.option()
        );
        Err(self.refusal(&why).in_column(&self.table.header[column]))
    }

    fn sample(&self, column: usize) -> impl Iterator<Item = &'a str> + use<'a> {
        self.table.columns[column]
            .iter()
            .step_by(self.table.rows().div_ceil(SAMPLE).max(1))
    }

    fn known_cells(&self, column: usize) -> impl Iterator<Item = &'a str> + use<'a> {
        let known = self
            .sample(column)
            .filter(|cell| !is_word_for_unknown(cell));
        known.map(|cell| whole_number(cell).unwrap_or(cell))
    }

    /// Whether a column has an identifier of its own in nearly every row.
    fn is_distinct(&self, column: usize) -> bool {
        let distinct: HashSet<&str> = self.known_cells(column).collect();
        10 * distinct.len() >= 9 * self.sample(column).count()
    }

    /// The share of a column's different identifiers that the column of animals has too.
    fn share_with_rows(&self, parent: usize, animal: usize) -> f64 {
        let mut unseen: hashbrown::HashSet<&str> = self.known_cells(parent).collect();
        let all = unseen.len();
        for id in self.table.columns[animal].iter() {
            unseen.remove(whole_number(id).unwrap_or(id));
        }
        (all - unseen.len()) as f64 / all.max(1) as f64
    }

    /// What a column seems to hold, if that is not parents.
    fn other_content(&self, column: usize, animal: usize) -> Option<&'static str> {
        let cells = Vec::from_iter(self.known_cells(column));
        if cells.len() < FEWEST_ROWS {
            return None;
        }

        let is_year = |cell: &str| cell.parse().is_ok_and(|year| YEARS.contains(&year));
        let has_digit = |cell: &str| cell.bytes().any(|byte| byte.is_ascii_digit());
        let is_date = |cell: &str| {
            let is_read = [DateOrder::Dmy, DateOrder::Mdy]
                .iter()
                .any(|&order| Date::parse(cell, order).is_some());
            cell.len() >= 8 && is_read
        };

        let is_fraction = |cell: &str| {
            Decimal::Point
                .parse(cell)
                .is_some_and(|value| value.fract() != 0.0)
        };
        let all = |holds: &dyn Fn(&str) -> bool| cells.iter().all(|cell| holds(cell));
        let animals_are = |holds: &dyn Fn(&str) -> bool| self.known_cells(animal).all(holds);

        // Parents that have rows have unknown parents at the top, and a year or a sex is never
        // unknown there.
        let is_full = cells.len() == self.sample(column).count();
        let has_rows = !is_full && self.share_with_rows(column, animal) > 0.0;
        let is_few = HashSet::<&&str>::from_iter(&cells).len() <= cells.len() / 4;
        if has_rows {
            None
        } else if all(&is_year) && !animals_are(&is_year) {
            Some("years")
        } else if all(&is_date) && !self.known_cells(animal).any(is_date) {
            Some("dates")
        } else if is_full && all(&|cell| Sex::parse(cell).is_some()) {
            Some("sexes")
        } else if is_few
            && all(&|cell| !has_digit(cell) && cell.len() <= 3)
            && animals_are(&has_digit)
        {
            Some("breeds or other codes")
        } else if cells.iter().any(|cell| is_fraction(cell))
            && !self.known_cells(animal).any(is_fraction)
        {
            Some("measurements")
        } else {
            None
        }
    }

    fn report(&self, animal: usize, notes: &mut Notes) {
        let file = &self.table.file;
        for role in Role::ALL {
            let Some(&(_, column, basis)) =
                self.settled.iter().find(|(settled, ..)| *settled == role)
            else {
                continue;
            };
            let mut evidence = String::from(if basis == Basis::Heading {
                "its heading"
            } else {
                "its position"
            });

            match (column, role) {
                (None, _) => evidence = "no column is left for it".into(),
                (Some(parent), Role::Sire | Role::Dam) => {
                    evidence += &format!(
                        "; {:.0}% of these have a row",
                        100.0 * self.share_with_rows(parent, animal)
                    );
                }
                _ => {}
            }
            let value = column.map_or("none", |at| &self.table.header[at]);
            notes.settled(file, role.option(), value, basis == Basis::Given, &evidence);
        }

        notes.warnings.extend(self.doubts(animal));
    }

    fn doubts(&self, animal: usize) -> Vec<Warning> {
        let basis = |role: Role| {
            self.settled
                .iter()
                .find(|(settled, ..)| *settled == role)
                .map(|(.., basis)| *basis)
        };
        let parents = [Role::Sire, Role::Dam];
        let mut doubts = Vec::new();

        for (at, role) in parents
            .into_iter()
            .enumerate()
            .filter(|(_, role)| basis(*role) != Some(Basis::Given))
        {
            let Some(column) = self.column(role) else {
                let detail = format!(
                    "The pedigree has one parent column, taken as the {}; every {} is unknown. \
                     The options sire_column and dam_column say otherwise",
                    ROLES[1 - at],
                    ROLES[at]
                );
                doubts.push(Warning::new("one_parent_column", detail));
                continue;
            };

            if let Some(content) = self.other_content(column, animal) {
                let heading = excerpt(&self.table.header[column]);
                let detail = format!(
                    "The column {heading} seems to hold {content}; if so, give the option {}",
                    role.option()
                );
                doubts.push(Warning::new("parent_column_doubtful", detail));
            }
        }

        if let [Some(sires), Some(dams)] = parents.map(|role| self.column(role)) {
            let family_size = |column: usize| {
                let distinct: HashSet<&str> = self.known_cells(column).collect();
                self.known_cells(column).count() as f64 / distinct.len().max(1) as f64
            };
            if basis(Role::Sire) == Some(Basis::Position)
                && family_size(dams) > 3.0 * family_size(sires).max(1.0)
            {
                let detail = "The dams have far more progeny each than the sires; if the two \
                    columns are the other way round, give the options sire_column and dam_column";
                doubts.push(Warning::new("parent_column_doubtful", detail));
            }
        }
        doubts
    }
}

/// The first candidate, unless a later one is far better linked: a row number may be called ID too.
fn best_linked(candidates: &[usize], links: impl Fn(usize) -> f64) -> Option<usize> {
    if candidates.len() < 2 {
        return candidates.first().copied();
    }
    let linked = candidates.iter().map(|&column| (column, links(column)));
    let best = linked.reduce(|best, next| if next.1 > 2.0 * best.1 { next } else { best });
    best.map(|(column, _)| column)
}
