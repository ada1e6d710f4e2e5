//! An update's files, read as its dataset was; and the dataset that they make of it.

use serde_json::Value;

use super::dataset::{describe_herdbook, describe_table, only_file};
use super::genotypes::{ReadBatches, ReadGenotypes, read_batches};
use super::table::{self, HeaderRule, Layout, ReadTable};
use super::{Dataset, DatasetKind, DatasetReport, Loaded, ReadOptions, Source, describe_genotypes};
use crate::genetics::inputs::data::{Table, is_missing};
use crate::genetics::inputs::genotypes::{Genotypes, merge};
use crate::genetics::inputs::pedigree::{Herdbook, is_animal_heading, usual_rows};
use crate::genetics::inputs::request::Qc;
use crate::genetics::inputs::updates::{
    Changes, RowUpdate, UpdatedPedigree, UpdatedRows, check_columns, is_same_chip, update_pedigree,
    update_rows,
};
use crate::genetics::model::quality::GenotypeTables;
use crate::guess::Notes;
use crate::problem::{Problem, Result, some_of};

/// The dataset that is updated.
pub struct Earlier<'a> {
    pub kind: DatasetKind,
    /// `None` for a routine's first genotypes.
    pub report: Option<&'a DatasetReport>,
    /// Those that it was read with.
    pub options: &'a Value,
    /// Of records: the columns that tell one from another.
    pub key: &'a [String],
}

#[derive(Default)]
pub struct UpdateFiles {
    pub rows: Vec<Source>,
    pub removed: Vec<Source>,
}

pub struct ReadUpdate {
    /// Of a pedigree, with the usual headings; or of records.
    pub rows: Option<Table>,
    /// Of genotypes: one for each chip.
    pub batches: Vec<Genotypes>,
    /// The keys of what is to go.
    pub removed: Option<Table>,
    pub layout: Layout,
    pub notes: Notes,
    /// With what they took over from the dataset's.
    pub options: ReadOptions,
}

impl Earlier<'_> {
    /// A month's few dates may not show the order of day and month, which the dataset's did.
    fn options_with_dates(&self) -> Value {
        let mut options = self.options.clone();
        let mut guesses = self.report.iter().flat_map(|report| &report.guesses);
        if let Some(guess) = guesses.find(|guess| guess.option == "dates") {
            options["dates"] = guess.value.clone().into();
        }
        options
    }

    fn header(&self) -> Vec<String> {
        let table = self.report.and_then(|report| report.table.as_ref());
        let columns = table.iter().flat_map(|table| &table.columns);
        columns.map(|column| column.name.clone()).collect()
    }

    fn has_header(&self) -> bool {
        let table = self.report.and_then(|report| report.table.as_ref());
        table.is_some_and(|table| table.has_header)
    }

    /// A few rows say little about their columns, so the dataset's headings keep their roles.
    fn with_roles(&self, table: &Table, mut options: ReadOptions) -> ReadOptions {
        let pedigree = self.report.and_then(|report| report.pedigree.as_ref());
        for (role, heading) in pedigree.iter().flat_map(|pedigree| &pedigree.roles) {
            let option = match role.as_str() {
                "animal" => &mut options.animal_column,
                "sire" => &mut options.sire_column,
                "dam" => &mut options.dam_column,
                "sex" => &mut options.sex_column,
                _ => &mut options.birth_column,
            };
            if table.find(heading).is_some() {
                option.get_or_insert_with(|| heading.clone());
            }
        }
        options
    }

    fn read_rows(&self, source: &Source, update: &mut ReadUpdate) -> Result<Table> {
        let options = update.options.of(source)?;
        let rule = match self.kind {
            DatasetKind::Pedigree => HeaderRule::Pedigree,
            _ => HeaderRule::Records,
        };
        let mut read = table::read(source, &options, rule)?;
        if options.header.is_none() && self.is_header_taken_for_row(&read.table) {
            let with_header = ReadOptions {
                header: Some(true),
                ..options.clone()
            };
            read = table::read(source, &with_header, rule)?;
        }
        update.layout = read.layout;
        update.notes.append(read.notes);

        if self.kind == DatasetKind::Phenotypes {
            check_columns(&self.header(), self.has_header(), &read.table, self.key)?;
            return Ok(read.table);
        }
        let options = self.with_roles(&read.table, options).for_pedigree();
        usual_rows(&read.table, &options, &mut update.notes)
    }

    fn is_header_taken_for_row(&self, table: &Table) -> bool {
        let mut known = self.header();
        let pedigree = self.report.and_then(|report| report.pedigree.as_ref());
        known.extend(
            pedigree
                .iter()
                .flat_map(|pedigree| pedigree.roles.values().cloned()),
        );
        let is_heading = |cell: &str| {
            cell.contains(char::is_alphabetic) && known.iter().any(|heading| heading == cell)
        };
        let first_row = table.columns.iter().map(|column| column.get(0));
        !table.has_header && first_row.filter(|cell| is_heading(cell)).count() >= 2
    }

    /// The key's columns: by their headings where the first row has them, and else by position. No
    /// rule for headers would do, as a list of identifiers is all words.
    fn read_removed(&self, source: &Source, options: &ReadOptions) -> Result<Table> {
        let options = ReadOptions {
            header: Some(false),
            ..options.of(source)?
        };
        let mut table = table::read(source, &options, HeaderRule::Records)?.table;
        let first_row = Vec::from_iter(table.columns.iter().map(|column| column.get(0)));
        let by_heading = self.key_by_heading(&first_row);
        if by_heading.is_some() {
            table.retain_rows(|row| row > 0);
        }

        let columns = by_heading.or_else(|| self.key_by_position(table.columns.len()));
        let columns = columns.ok_or_else(|| {
            let detail = format!(
                "a list of records to remove has the columns {}",
                some_of(self.key)
            );
            Problem::file(detail).in_file(&source.name).on_line(1u32)
        })?;
        table.header = Vec::from_iter(columns.iter().map(|&at| table.header[at].clone()));
        table.columns = Vec::from_iter(columns.iter().map(|&at| table.columns[at].clone()));
        let is_blank = Vec::from_iter(
            (0..table.rows())
                .map(|row| table.columns.iter().all(|cells| is_missing(cells.get(row)))),
        );
        table.retain_rows(|row| !is_blank[row]);
        Ok(table)
    }

    fn key_by_heading(&self, first_row: &[&str]) -> Option<Vec<usize>> {
        let headed = Table::new("", first_row);
        if self.kind == DatasetKind::Phenotypes {
            let columns = self.key.iter().map(|name| headed.find(name));
            return columns.collect::<Option<_>>().filter(|_| self.has_header());
        }

        let pedigree = self.report.and_then(|report| report.pedigree.as_ref());
        let as_before = pedigree
            .and_then(|pedigree| pedigree.roles.get("animal"))
            .filter(|heading| heading.contains(char::is_alphabetic))
            .and_then(|heading| headed.find(heading));
        let is_usual = |cell: &&str| is_animal_heading(cell) || cell.eq_ignore_ascii_case("sample");
        as_before
            .or(first_row.iter().position(is_usual))
            .map(|at| vec![at])
    }

    fn key_by_position(&self, columns: usize) -> Option<Vec<usize>> {
        if self.kind != DatasetKind::Phenotypes {
            return Some(vec![0]);
        }
        if columns == self.key.len() {
            return Some((0..columns).collect());
        }
        let dataset = Table::new("", &self.header());
        let whole_rows = self.key.iter().map(|name| dataset.find(name));
        whole_rows
            .collect::<Option<_>>()
            .filter(|_| columns == dataset.header.len())
    }

    pub fn check_key(&self, path: &str) -> Result<()> {
        if self.key.is_empty() {
            let detail = "name the columns that tell one record from another, such as the animal \
                and the date";
            return Err(Problem::request(path, detail));
        }
        let dataset = Table::new("the records", &self.header());
        for name in self.key {
            dataset.column(name, path)?;
        }
        Ok(())
    }

    pub fn read(&self, files: &UpdateFiles, given: &ReadOptions) -> Result<ReadUpdate> {
        let mut options = given.clone();
        let inherited = options.inherit(&self.options_with_dates())?;
        let mut update = ReadUpdate {
            rows: None,
            batches: Vec::new(),
            removed: None,
            layout: Layout::of_format("text"),
            notes: Notes::default(),
            options,
        };

        if !files.removed.is_empty() {
            update.removed = Some(self.read_removed(only_file(&files.removed)?, &update.options)?);
        }
        if self.kind == DatasetKind::Genotypes && !files.rows.is_empty() {
            read_by_chip(&files.rows, &mut update)?;
        } else if !files.rows.is_empty() {
            update.rows = Some(self.read_rows(only_file(&files.rows)?, &mut update)?);
        }

        // From here on they are the whole table's, and no longer any one file's.
        if let [only] = &files.rows[..] {
            update.options = update.options.of(only)?;
        }
        update.options.for_files.clear();

        let was_given = |option: &str| {
            let is_role = option.ends_with("_column");
            let is_named =
                !serde_json::json!(given)[option].is_null() || !given.for_files.is_empty();
            is_named || !(is_role || inherited.contains(&option))
        };
        for guess in &mut update.notes.guesses {
            if guess.given && !was_given(&guess.option) {
                guess.given = false;
                guess.evidence = "as the dataset was read".into();
            }
        }
        Ok(update)
    }
}

/// Files of one chip are merged, as an upload's are.
fn read_by_chip(sources: &[Source], update: &mut ReadUpdate) -> Result<()> {
    let ReadBatches {
        batches,
        format,
        notes,
    } = read_batches(sources, &update.options)?;
    update.layout = Layout::of_format(format);
    update.notes.append(notes);

    let mut chips = Vec::<Vec<Genotypes>>::new();
    for batch in batches {
        let same = chips
            .iter_mut()
            .find(|others| is_same_chip(&others[0].chip, &batch.chip));
        match same {
            Some(others) => others.push(batch),
            None => chips.push(vec![batch]),
        }
    }
    for batches in chips {
        let merged = merge(batches, Qc::default().min_chip_overlap)?;
        update.notes.warnings.extend(merged.warnings);
        update.batches.push(merged.genotypes);
    }
    Ok(())
}

/// A dataset after an update.
pub struct Updated {
    pub loaded: Loaded,
    pub changes: Changes,
}

impl ReadUpdate {
    fn of_rows(&self) -> RowUpdate<'_> {
        RowUpdate {
            rows: self.rows.as_ref(),
            removed: self.removed.as_ref(),
        }
    }

    pub fn apply_to_pedigree(self, book: &Herdbook, earlier: &DatasetReport) -> Result<Updated> {
        let roles = earlier.pedigree.iter().flat_map(|pedigree| &pedigree.roles);
        let has_sexes = roles.clone().any(|(role, _)| role == "sex");
        let mut notes = self.notes.clone();
        let options = self.options.for_pedigree();
        let UpdatedPedigree {
            book,
            mut report,
            table,
            changes,
        } = update_pedigree(book, has_sexes, self.of_rows(), &options, &mut notes)?;

        // Next month's file is headed as the association's were, and not as our own table is.
        for (role, heading) in roles {
            if let Some(usual) = report.roles.get_mut(role) {
                usual.clone_from(heading);
            }
        }
        let loaded = describe_herdbook(book, report, &table, self.layout, notes);
        Ok(Updated { loaded, changes })
    }

    pub fn apply_to_records(self, records: &Table, key: &[String]) -> Result<Updated> {
        let mut notes = self.notes.clone();
        let UpdatedRows { table, changes, .. } =
            update_rows(records, key, self.of_rows(), &mut notes)?;
        let read = ReadTable {
            table,
            layout: self.layout,
            notes,
            other_sheets: Vec::new(),
        };
        let loaded = describe_table(DatasetKind::Phenotypes, read, &self.options)?;
        Ok(Updated { loaded, changes })
    }
}

/// The report of all the batches together. Each sample's own figures are from its own batch, so
/// that they change only with the sample.
pub fn describe_batches(
    batches: Vec<Genotypes>,
    layout: Layout,
    mut notes: Notes,
) -> Result<Loaded> {
    let mut samples = Vec::new();
    for batch in &batches {
        samples.extend(GenotypeTables::new(batch)?.samples);
    }
    let merged = merge(batches, 0.0)?;
    notes.warnings.extend(merged.warnings);

    let mut loaded = describe_genotypes(ReadGenotypes {
        genotypes: merged.genotypes,
        format: "",
        notes,
    })?;
    loaded.report.layout = layout;
    if let Dataset::Genotypes(_, tables) = &mut loaded.dataset {
        tables.samples = samples;
    }
    Ok(loaded)
}
