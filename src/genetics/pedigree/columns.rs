//! Which column of a pedigree table holds what.

use crate::genetics::data::{Date, DateOrder, Table, is_unknown};
use crate::problem::{Problem, Result, excerpt, some_of};

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Animal,
    Sire,
    Dam,
    Sex,
    Born,
}

/// In order of preference, in lower case, without punctuation and without a closing "id", "no" or "number".
const NAMES: [(Role, &[&str]); 5] = [
    (
        Role::Animal,
        &[
            "animal",
            "id",
            "iid",
            "individual",
            "indiv",
            "ind",
            "progeny",
            "offspring",
            "calf",
            "self",
            "tier",
            "cow",
            "tag",
            "eartag",
        ],
    ),
    (Role::Sire, &["sire", "father", "pat", "paternal", "dad", "vater", "pere", "père", "padre", "sid", "fid"]),
    (Role::Dam, &["dam", "mother", "mid", "did", "mat", "maternal", "mum", "mom", "mutter", "mere", "mère", "madre"]),
    (Role::Sex, &["sex", "gender", "geschlecht", "sexe", "sexo"]),
    (
        Role::Born,
        &[
            "birthdate",
            "dateofbirth",
            "dob",
            "bdate",
            "born",
            "birth",
            "birthday",
            "birthyear",
            "yearofbirth",
            "yob",
            "byear",
            "geburtsdatum",
        ],
    ),
];

/// What a heading stands for, and how strongly (0 is the strongest).
fn role_of(heading: &str) -> Option<(Role, usize)> {
    let plain: String = heading.to_lowercase().chars().filter(|letter| letter.is_alphanumeric()).collect();
    let stems = ["", "id", "no", "number"].map(|ending| plain.strip_suffix(ending));
    let mut stems = stems.into_iter().chain([plain.strip_prefix("id")]).flatten();
    stems.find_map(|stem| {
        NAMES.iter().find_map(|(role, names)| Some((*role, names.iter().position(|name| *name == stem)?)))
    })
}

pub fn is_pedigree_heading(heading: &str) -> bool {
    role_of(heading).is_some()
}

pub struct Columns {
    /// Animal, sire and dam.
    pub identities: [usize; 3],
    pub sex: Option<usize>,
    pub born: Option<usize>,
}

impl Columns {
    /// Columns that the header does not name are taken by position, from those left over.
    pub fn new(table: &Table) -> Result<Self> {
        let named = |role: Role| {
            let found = table.header.iter().enumerate().filter_map(|(at, heading)| Some((role_of(heading)?, at)));
            found.filter(|((own, _), _)| *own == role).min_by_key(|((_, rank), _)| *rank).map(|(_, at)| at)
        };
        let [animal, sire, dam, sex, born] = NAMES.map(|(role, _)| named(role));
        // A first column without a heading holds row numbers.
        let first = usize::from(table.has_header && table.header.len() > 3 && table.header[0] == "1");
        let mut free = (first..table.header.len()).filter(|&at| ![animal, sire, dam, sex, born].contains(&Some(at)));
        match [animal, sire, dam].map(|named| named.or_else(|| free.next())) {
            [Some(animal), Some(sire), Some(dam)] => Ok(Self { identities: [animal, sire, dam], sex, born }),
            _ => {
                let detail =
                    format!("a pedigree needs columns for animal, sire and dam; found {}", some_of(&table.header));
                Err(Problem::file(detail).in_file(&table.file).on_line(table.lines.first().copied().unwrap_or(1)))
            }
        }
    }
}

/// The dates of a column. Unless the order of day and month is given, the column's own dates must settle it.
pub fn read_dates(table: &Table, column: usize, order: Option<DateOrder>) -> Result<Vec<Option<Date>>> {
    let texts = &table.columns[column];
    let read = |order| -> Result<Vec<Option<Date>>, usize> {
        let date =
            |(row, text)| if is_unknown(text) { Ok(None) } else { Date::parse(text, order).map(Some).ok_or(row) };
        texts.iter().enumerate().map(date).collect()
    };
    let refuse = |row: usize, why: &str| {
        table.place(Problem::file(format!("\"{}\" {why}", excerpt(texts.get(row)))), row, column)
    };
    let unreadable = |row| refuse(row, "is not a date; write it as 2020-04-03, with four digits for the year");
    if let Some(order) = order {
        return read(order).map_err(unreadable);
    }
    match (read(DateOrder::Dmy), read(DateOrder::Mdy)) {
        (Ok(day_first), Ok(month_first)) => match day_first.iter().zip(&month_first).position(|(a, b)| a != b) {
            Some(row) => Err(refuse(row, "is ambiguous; read the file again with the option dates=dmy or dates=mdy")),
            None => Ok(day_first),
        },
        (Ok(dates), Err(_)) | (Err(_), Ok(dates)) => Ok(dates),
        (Err(a), Err(b)) => Err(unreadable(a.max(b))),
    }
}
