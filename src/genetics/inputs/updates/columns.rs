//! An update's columns beside its dataset's. A month's file may come from another program, so its
//! cells are brought to the dataset's spelling, and what cannot be is refused.

use crate::genetics::inputs::data::{Date, DateOrder, Decimal, Table, Texts, is_missing};
use crate::genetics::inputs::identifiers::whole_number;
use crate::guess::Notes;
use crate::problem::{Problem, Result, excerpt, some_of};
use crate::warning::Finding;

/// For each of the dataset's columns, the update's of that name. Where only one of the two has a
/// header, they match by position.
fn matching(header: &[String], has_header: bool, update: &Table) -> Result<Vec<Option<usize>>> {
    if has_header != update.has_header {
        if header.len() == update.header.len() {
            return Ok((0..header.len()).map(Some).collect());
        }
        let detail = format!(
            "without a header on both sides columns match by position, but this file has {} and \
             the dataset {}",
            update.header.len(),
            header.len()
        );
        return Err(Problem::file(detail).in_file(&update.file));
    }

    let mut found = Vec::new();
    for name in header {
        let is_free = |at: &usize| !found.contains(&Some(*at));
        let mut same = (0..update.header.len()).filter(|&at| update.header[at] == *name);
        let column = same.find(is_free).or(update.find(name).filter(is_free));
        found.push(column);
    }
    Ok(found)
}

fn lacking<'a>(header: &'a [String], matched: &[Option<usize>]) -> Vec<&'a String> {
    let columns = header.iter().zip(matched);
    columns
        .filter(|(_, found)| found.is_none())
        .map(|(name, _)| name)
        .collect()
}

fn unmatched(update: &Table, matched: &[Option<usize>]) -> Vec<usize> {
    (0..update.header.len())
        .filter(|&at| !matched.contains(&Some(at)))
        .collect()
}

/// What can be told of an update of records from the dataset's header alone. A column that has
/// been renamed would leave all new records without its values.
pub fn check_columns(
    header: &[String],
    has_header: bool,
    update: &Table,
    key: &[String],
) -> Result<()> {
    let matched = matching(header, has_header, update)?;
    let absent = lacking(header, &matched);
    let unknown = unmatched(update, &matched);
    let refuse = |detail: String| Err(Problem::file(detail).in_file(&update.file).on_line(1u32));
    if !absent.is_empty() && !unknown.is_empty() {
        let unknown = Vec::from_iter(unknown.iter().map(|&at| &update.header[at]));
        return refuse(format!(
            "this file lacks the dataset's columns {}, and has the new ones {}; head them as the \
             dataset does",
            some_of(&absent),
            some_of(&unknown)
        ));
    }

    let dataset = Table::new("the dataset", header);
    for name in key {
        if matched[dataset.column(name, "key")?].is_none() {
            return refuse(format!(
                "this file lacks the key's column {}",
                excerpt(name)
            ));
        }
    }
    Ok(())
}

/// The update's cells under the dataset's columns, and then under any new ones.
pub(super) struct Matched {
    pub header: Vec<String>,
    /// `None` for a column that the update lacks.
    pub cells: Vec<Option<Texts>>,
}

impl Matched {
    pub fn new(dataset: &Table, update: Option<&Table>, notes: &mut Notes) -> Result<Self> {
        let mut header = dataset.header.clone();
        let Some(update) = update else {
            let cells = vec![None; header.len()];
            return Ok(Self { header, cells });
        };

        let mut matched = matching(&header, dataset.has_header, update)?;
        let what = "Columns that the update lacks: replaced rows keep their cells there, and new \
            rows have none";
        let absent = lacking(&dataset.header, &matched);
        notes.list(
            "columns_lacking",
            what,
            absent.into_iter().map(Finding::new),
        );
        for at in unmatched(update, &matched) {
            header.push(update.header[at].clone());
            matched.push(Some(at));
        }
        let added = header[dataset.header.len()..].iter().map(Finding::new);
        let what = "New columns, which are empty in the earlier rows";
        notes.list("columns_added", what, added);

        let mut cells = Vec::new();
        let mut respelt = Vec::new();
        for (at, found) in matched.into_iter().enumerate() {
            let sent = found.map(|found| &update.columns[found]);
            let spelling = Spelling::of(dataset, at, update.decimal);
            let written = sent.map(|sent| spelling.apply(sent));
            if written.as_ref() != sent {
                respelt.push(Finding::new(&header[at]));
            }
            cells.push(written);
        }
        let what = "Columns whose numbers were rewritten as the dataset writes its own";
        notes.list("numbers_respelt", what, respelt);
        Ok(Self { header, cells })
    }
}

/// How one column of the dataset writes numbers.
struct Spelling<'a> {
    earlier: Option<&'a Texts>,
    mark: Decimal,
    sent_mark: Option<Decimal>,
}

fn has_mark(cell: &str) -> bool {
    cell.len() > 1 && cell.contains(['.', ','])
}

fn is_numeric(column: &Texts, mark: Decimal) -> bool {
    column
        .iter()
        .all(|cell| is_missing(cell) || mark.parse(cell).is_some())
}

impl<'a> Spelling<'a> {
    fn of(dataset: &'a Table, column: usize, sent_mark: Option<Decimal>) -> Self {
        Self {
            earlier: dataset.columns.get(column),
            // A table without an evident mark is read with the point.
            mark: dataset.decimal.unwrap_or(Decimal::Point),
            sent_mark,
        }
    }

    fn apply(&self, sent: &Texts) -> Texts {
        if !sent.iter().any(has_mark) {
            return sent.clone();
        }

        // The herd 12.0 is the herd 12.
        let is_whole = self
            .earlier
            .is_some_and(|earlier| !earlier.iter().any(has_mark));
        let whole = |cell| whole_number(cell).filter(|_| is_whole).unwrap_or(cell);
        let sent: Texts = sent.iter().map(whole).collect();

        let Some(sent_mark) = self.sent_mark.filter(|&mark| mark != self.mark) else {
            return sent;
        };
        let was_numeric = self.earlier.is_none_or(|earlier| {
            earlier.len() == 0 || earlier.iter().any(|cell| self.is_number(cell))
        });
        if !was_numeric && !is_numeric(&sent, sent_mark) {
            return sent;
        }
        sent.iter()
            .map(|cell| self.with_own_mark(cell, sent_mark))
            .collect()
    }

    fn is_number(&self, cell: &str) -> bool {
        self.mark.parse(cell).is_some()
    }

    fn with_own_mark(&self, cell: &str, sent_mark: Decimal) -> String {
        match sent_mark.parse(cell).filter(|_| has_mark(cell)) {
            None => cell.into(),
            Some(number) if self.mark == Decimal::Comma => number.to_string().replace('.', ","),
            Some(number) => number.to_string(),
        }
    }
}

/// `Y-n-n` for 2020-04-03; `None` for what is no date.
fn date_style(cell: &str) -> Option<String> {
    let orders = [DateOrder::Dmy, DateOrder::Mdy];
    if cell.len() < 8
        || orders
            .iter()
            .all(|&order| Date::parse(cell, order).is_none())
    {
        return None;
    }

    let letters = Vec::from_iter(cell.chars());
    let runs = letters.chunk_by(|a, b| a.is_alphanumeric() && b.is_alphanumeric());
    let sign = |run: &[char]| match run {
        [separator] if !separator.is_alphanumeric() => *separator,
        [_, _, _, _] => 'Y',
        [first, ..] if first.is_alphabetic() => 'm',
        _ => 'n',
    };
    Some(runs.map(sign).collect())
}

/// A corrected record whose date is written otherwise would pass for a new one.
pub(super) fn check_dates(earlier: &Texts, sent: &Texts, update: &Table, name: &str) -> Result<()> {
    let known = earlier.iter().filter(|cell| !is_missing(cell));
    let sample = Vec::from_iter(known.step_by(earlier.len().div_ceil(200).max(1)));
    let styles: Option<Vec<String>> = sample.iter().map(|cell| date_style(cell)).collect();
    let Some(styles) = styles.filter(|styles| !styles.is_empty()) else {
        return Ok(());
    };

    let is_foreign = |cell: &str| date_style(cell).is_some_and(|style| !styles.contains(&style));
    let Some(row) = sent.iter().position(is_foreign) else {
        return Ok(());
    };
    let detail = format!(
        "the dataset writes these dates like {}; write them alike, or the rows cannot be matched",
        excerpt(sample[0])
    );
    Err(Problem::file(detail)
        .in_file(&update.file)
        .on_line(update.lines[row])
        .in_column(name)
        .with_value(sent.get(row)))
}
