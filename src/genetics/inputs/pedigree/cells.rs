//! The cells of a pedigree table that need a guess to be read: dates, and identifiers written as
//! 101.0.

use std::borrow::Cow;

use super::columns::Columns;
use crate::genetics::inputs::data::{Date, DateOrder, Names, Table, Texts, is_unknown};
use crate::genetics::inputs::identifiers::{find_respelt, is_word_for_unknown, whole_number};
use crate::genetics::inputs::request::name_of;
use crate::guess::Notes;
use crate::problem::{Problem, Result, excerpt};
use crate::warning::Finding;

/// The identifiers in each row, with one spelling for each animal.
pub struct Identities<'a> {
    pub animals: Cow<'a, Texts>,
    parents: [Option<Cow<'a, Texts>>; 2],
}

impl<'a> Identities<'a> {
    /// Unless `whole_numbers` says otherwise, a parent is spelt as in its own row.
    pub fn new(
        table: &'a Table,
        columns: &Columns,
        whole_numbers: Option<bool>,
        notes: &mut Notes,
    ) -> Self {
        let column = |at: usize| Cow::Borrowed(&table.columns[at]);
        let mut identities = Self {
            animals: column(columns.animal),
            parents: columns.parents.map(|at| at.map(column)),
        };
        let has_fractions = |texts: &Texts| texts.iter().any(|id| whole_number(id).is_some());
        let animals_have_fractions = has_fractions(&identities.animals);

        if !animals_have_fractions
            && !identities
                .parents
                .iter()
                .flatten()
                .any(|texts| has_fractions(texts))
        {
            return identities;
        }

        if let Some(given) = whole_numbers {
            notes.given(&table.file, "whole_numbers", given);
        }
        if whole_numbers == Some(false) {
            return identities;
        }

        let keeps_fractions = animals_have_fractions && whole_numbers.is_none();
        if !keeps_fractions {
            identities.animals = Cow::Owned(
                identities
                    .animals
                    .iter()
                    .map(|id| whole_number(id).unwrap_or(id))
                    .collect(),
            );
        }

        let respelt = identities.respell_parents(table, keeps_fractions);
        if whole_numbers.is_none() && !respelt.is_empty() {
            notes.guessed(
                &table.file,
                "whole_numbers",
                true,
                "the column of animals writes these numbers otherwise",
            );
        }

        notes.list(
            "identifier_respelt",
            "Parents written with another ending than in the column of animals",
            respelt,
        );
        identities
    }

    /// Returns each parent that was changed, once.
    fn respell_parents(&mut self, table: &Table, keeps_fractions: bool) -> Vec<Finding> {
        let mut animals = Names::default();
        for id in self.animals.iter() {
            animals.intern(id);
        }

        let mut changed = Names::default();
        let mut findings = Vec::new();
        for parents in self.parents.iter_mut().flatten() {
            let mut column = Texts::default();
            for (id, &line) in parents.iter().zip(&table.lines) {
                let whole = whole_number(id).filter(|whole| {
                    !keeps_fractions || is_unknown(whole) || whole.starts_with('-')
                });
                let own_row = find_respelt(&animals, id).map(|at| animals.get(at as usize));
                let spelling = own_row.or(whole).unwrap_or(id);
                if spelling != id && changed.intern(id) as usize == findings.len() {
                    findings.push(
                        Finding::new(id)
                            .on_line(line)
                            .noting(format!("read as {spelling}")),
                    );
                }
                column.push(spelling);
            }

            *parents = Cow::Owned(column);
        }

        findings
    }

    /// Empty where the file has no such column.
    pub fn parents(&self, row: usize) -> [&str; 2] {
        self.parents
            .each_ref()
            .map(|column| column.as_ref().map_or("", |column| column.get(row)))
    }
}

/// The dates of a column. Unless the order of day and month is given, the column's own dates must
/// settle it.
pub fn read_dates(
    table: &Table,
    column: usize,
    order: Option<DateOrder>,
    notes: &mut Notes,
) -> Result<Vec<Option<Date>>> {
    let texts = &table.columns[column];
    // Fails with the first row that cannot be read.
    let read = |order: DateOrder| -> Result<Vec<Option<Date>>, usize> {
        let date = |(row, text): (usize, &str)| {
            let text = whole_number(text).unwrap_or(text);
            match Date::parse(text, order).filter(|_| !is_unknown(text)) {
                None if !is_word_for_unknown(text) => Err(row),
                date => Ok(date),
            }
        };
        texts.iter().enumerate().map(date).collect()
    };

    let refuse = |row: usize, why: &str| {
        let detail = format!("\"{}\" {why}", excerpt(texts.get(row)));
        table.locate(Problem::file(detail), row, column)
    };
    let unreadable = |row| {
        refuse(
            row,
            "is not a date; write it as 2020-04-03, with four digits for the year",
        )
    };

    if let Some(order) = order {
        notes.given(&table.file, "dates", name_of(order));
        return read(order).map_err(unreadable);
    }

    let mut only = |order: DateOrder, dates| {
        notes.guessed(
            &table.file,
            "dates",
            name_of(order),
            "some dates can be read in no other way",
        );
        Ok(dates)
    };

    match (read(DateOrder::Dmy), read(DateOrder::Mdy)) {
        (Ok(day_first), Ok(month_first)) => {
            match day_first.iter().zip(&month_first).position(|(a, b)| a != b) {
                Some(row) => Err(refuse(
                    row,
                    "is ambiguous; read the file again with the option dates=dmy or dates=mdy",
                )),
                None => Ok(day_first),
            }
        }
        (Ok(dates), Err(_)) => only(DateOrder::Dmy, dates),
        (Err(_), Ok(dates)) => only(DateOrder::Mdy, dates),
        (Err(one), Err(other)) => Err(unreadable(one.max(other))),
    }
}
