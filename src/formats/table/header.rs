//! Telling a row of headings from a row of data.

use std::collections::HashSet;

use crate::genetics::inputs::data::{Decimal, is_missing, is_unknown};
use crate::genetics::inputs::pedigree::{is_animal_heading, is_pedigree_heading};

/// Identifiers that follow a scheme, such as a country code and a number, have no more different
/// letterings.
const FEW_LETTERINGS: usize = 5;

pub struct Row {
    pub line: u32,
    pub cells: Vec<String>,
}

/// How a header is told from data.
#[derive(Clone, Copy, PartialEq)]
pub enum HeaderRule {
    /// By the usual names, because identifiers are text too.
    Pedigree,
    /// By words where the other rows have numbers.
    Records,
}

pub fn is_number(text: &str) -> bool {
    Decimal::Point
        .parse(text)
        .or(Decimal::Comma.parse(text))
        .is_some()
}

fn digits(text: &str) -> usize {
    text.bytes().filter(u8::is_ascii_digit).count()
}

fn lettering(text: &str) -> String {
    text.chars()
        .filter(|letter| letter.is_alphabetic())
        .collect()
}

/// The cells of a column that are not missing.
fn column(rows: &[Row], at: usize) -> impl Iterator<Item = &String> {
    rows.iter()
        .filter_map(move |row| row.cells.get(at))
        .filter(|cell| !is_missing(cell))
}

fn has_only_words(cells: &[String]) -> bool {
    cells
        .iter()
        .all(|cell| cell.is_empty() || !(is_number(cell) || is_missing(cell)))
}

fn heads_numbers(cells: &[String], at: usize, below: &[Row]) -> bool {
    let is_word = !is_missing(&cells[at]) && !is_number(&cells[at]);
    is_word && column(below, at).next().is_some() && column(below, at).all(|cell| is_number(cell))
}

/// pandas heads the columns of a frame without names by their numbers.
fn counts_columns(cells: &[String]) -> bool {
    let numbers = cells.iter().skip_while(|cell| cell.is_empty());
    cells.len() >= 3
        && numbers
            .enumerate()
            .all(|(at, cell)| *cell == at.to_string())
}

impl HeaderRule {
    /// The evidence that `cells` name the columns of the rows below, if there is any.
    pub fn evidence(self, cells: &[String], below: &[Row]) -> Option<&'static str> {
        match self {
            Self::Records => records_evidence(cells, below),
            Self::Pedigree => pedigree_evidence(cells, below),
        }
    }

    /// Why a first row is taken as data.
    pub fn evidence_against(self) -> &'static str {
        match self {
            Self::Records => "the first row has numbers like the others",
            Self::Pedigree => "the first row has no usual headings, and looks like the others",
        }
    }
}

fn records_evidence(cells: &[String], below: &[Row]) -> Option<&'static str> {
    if has_only_words(cells) {
        return Some("the first row has only words");
    }
    let few_numbers = 2 * cells.iter().filter(|cell| is_number(cell)).count() <= cells.len();
    let heads_some = (0..cells.len()).any(|at| heads_numbers(cells, at, below));
    (few_numbers && heads_some).then_some("the first row has words above numbers")
}

fn pedigree_evidence(cells: &[String], below: &[Row]) -> Option<&'static str> {
    let usual_headings = cells
        .iter()
        .filter(|cell| is_pedigree_heading(cell))
        .count();
    let recurs = |cell: &String| below.iter().any(|row| row.cells.contains(cell));
    let names_the_animal = cells
        .iter()
        .take(2)
        .any(|cell| is_animal_heading(cell) && !recurs(cell));

    if usual_headings >= 2
        || (names_the_animal && has_only_words(cells) && !cells[1..].iter().any(recurs))
    {
        return Some("the first row has a pedigree's usual headings");
    }

    if counts_columns(cells) {
        return Some("the first row counts the columns");
    }

    let identity_columns = 0..cells.len().min(3);
    let known = |at: usize| column(below, at).filter(|id| !is_unknown(id));
    let letterings: HashSet<String> = identity_columns
        .clone()
        .flat_map(known)
        .map(|id| lettering(id))
        .collect();

    let is_unlike = |at: usize| {
        let cell = &cells[at];
        let has_own_lettering =
            letterings.len() <= FEW_LETTERINGS && !letterings.contains(&lettering(cell));
        let looks_like_word = digits(cell) == 0 || (digits(cell) == 1 && has_own_lettering);
        let is_over_identifiers = looks_like_word && known(at).all(|id| digits(id) > 0);
        (at == 0 && cell.is_empty())
            || (!is_unknown(cell) && (heads_numbers(cells, at, below) || is_over_identifiers))
    };

    let all_unlike =
        cells.len() >= 2 && !below.is_empty() && identity_columns.into_iter().all(is_unlike);
    (has_only_words(cells) && all_unlike)
        .then_some("the first row is unlike the identifiers below it")
}
