//! Tables of allele counts: PLINK's raw, and a plain table with a row per animal or a row per SNP.

use super::Samples;
use crate::formats::lines::Lines;
use crate::formats::options::{DosageCoding, Orientation};
use crate::formats::table::delimited::{Delimiter, sample};
use crate::formats::{ReadOptions, Source, limits};
use crate::genetics::inputs::data::{Decimal, Texts, is_missing};
use crate::genetics::inputs::genotypes::{Chip, Snp};
use crate::genetics::inputs::pedigree::is_animal_heading;
use crate::genetics::inputs::request::name_of;
use crate::guess::Notes;
use crate::numerics::packed::{MISSING, Packed, RowWriter, Shelf};
use crate::problem::{Problem, Result, excerpt};

const LOOKED_AT: usize = 12;
/// FID, IID, PAT, MAT, SEX and PHENOTYPE.
const RAW_LEADING: usize = 6;

const SNP_HEADINGS: [&str; 9] = [
    "snp", "snps", "snpid", "snpname", "marker", "markerid", "locus", "rs", "rsid",
];
/// How the names on the usual chips start, in lower case.
const SNP_PREFIXES: [&str; 12] = [
    "snp", "rs", "ax-", "ars-", "bta-", "btb-", "hapmap", "bovinehd", "oar", "alga", "asga",
    "marker",
];

fn number(field: &str) -> Option<f64> {
    Decimal::Point.parse(&field.replace(',', "."))
}

#[inline]
fn call(field: &str, coding: Option<DosageCoding>) -> Option<u8> {
    let is_centred = coding == Some(DosageCoding::Centred);
    match field.as_bytes() {
        &[digit @ b'0'..=b'2'] if !is_centred => Some(digit - b'0'),
        b"5" | b"9" | b"-9" | b"-" => Some(MISSING),
        _ if is_missing(field) => Some(MISSING),
        _ => match number(field)? + f64::from(is_centred) {
            -1.0 if coding == Some(DosageCoding::Counts) => Some(MISSING),
            copies @ (0.0 | 1.0 | 2.0) => Some(copies as u8),
            _ => None,
        },
    }
}

fn cure(field: &str, coding: Option<DosageCoding>) -> &'static str {
    match number(field) {
        Some(-1.0) if coding.is_none() => {
            "give the option coding=centred if the calls are -1, 0 and 1, or coding=counts if -1 \
             is a missing call"
        }
        Some(value) if value.fract() != 0.0 => "round imputed dosages first",
        Some(_) if coding == Some(DosageCoding::Centred) => "centred calls are -1, 0 and 1",
        _ => {
            "a table of dosages has at most one row of headings, and only calls after its \
             identifiers"
        }
    }
}

/// The table as it lies in the file.
struct Grid {
    /// `None` without a header.
    corner: Option<String>,
    headings: Texts,
    row_names: Texts,
    lines: Vec<u32>,
    calls: Packed,
    notes: Notes,
}

struct GridReader<'a> {
    shelf: &'a Shelf,
    lines: Lines,
    delimiter: Delimiter,
    /// The fields before the calls, and which of them names the row.
    leading: usize,
    name_field: usize,
    options: &'a ReadOptions,
}

/// Moves past any titles. Returns the number of fields in a row of data.
fn skip_titles(lines: &mut Lines, first_lines: &[String], delimiter: Delimiter) -> Result<usize> {
    let filled = |line: &String| {
        delimiter
            .split(line)
            .filter(|field| !field.is_empty())
            .count()
    };
    let width = first_lines
        .last()
        .map_or(0, |line| delimiter.split(line).count());
    let widest = first_lines.iter().map(filled).max().unwrap_or(0);

    for line in first_lines
        .iter()
        .take_while(|line| 2 * filled(line) <= widest && filled(line) + 1 < widest)
    {
        // A row of calls that is cut short is a fault, and no title.
        if filled(line) > 1
            && delimiter
                .split(line)
                .skip(1)
                .all(|field| call(field, None).is_some())
        {
            break;
        }
        lines.next_filled()?;
        lines.skip("above the table");
    }

    Ok(width)
}

impl GridReader<'_> {
    fn has_header(&self, first_row: &[String], file: &str, notes: &mut Notes) -> bool {
        let could_be_call = |field: &String| {
            call(field, None).is_some()
                || number(field).is_some_and(|value| (-1.0..=2.0).contains(&value))
        };
        let has_names = !first_row[1..].iter().all(could_be_call);
        let is_headed = is_snp_heading(&first_row[0]) || is_animal_heading(&first_row[0]);
        let found = self.options.header.unwrap_or(has_names || is_headed);

        let evidence = if found {
            "the first row has names"
        } else {
            "the first row has only calls"
        };
        notes.settled(
            file,
            "header",
            found,
            self.options.header.is_some(),
            evidence,
        );
        found
    }

    fn read(mut self, source: &Source, width: usize, mut notes: Notes) -> Result<Grid> {
        self.lines.next_filled()?;
        let mut header: Vec<String> = self
            .delimiter
            .split(self.lines.text())
            .map(String::from)
            .collect();
        let has_header = !header.is_empty() && self.has_header(&header, &source.name, &mut notes);

        // R leaves the column of row names without a heading.
        if has_header && header.len() + 1 == width {
            header.insert(0, String::new());
        }

        let ends_in_delimiter = has_header && header.pop_if(|last| last.is_empty()).is_some();
        if header.len() <= self.leading {
            let detail = "this is not a genotype file in any format that is read: BLUPF90, PLINK, \
                VCF, FinalReport or a table of dosages";
            return Err(self.lines.fault(detail));
        }

        if !has_header {
            self.lines.hold();
        }

        let headings: Texts = header[self.leading..].iter().collect();
        let mut row_names = Texts::default();
        let mut lines = Vec::new();
        let mut writer = RowWriter::new(headings.len(), self.shelf);
        while self.lines.next_filled()? {
            let (name, mut calls) = self.row(has_header.then_some(&headings))?;
            if ends_in_delimiter && calls.len() > headings.len() {
                calls.pop_if(|last| *last == MISSING);
            }

            if name.is_empty() && calls.iter().all(|&call| call == MISSING) {
                continue;
            }
            if calls.len() != headings.len() {
                let detail = format!(
                    "{} has {} calls, but the first line has {}",
                    excerpt(name),
                    calls.len(),
                    headings.len()
                );
                return Err(self.lines.fault(detail).about([name]));
            }

            let sides = [row_names.len() + 1, calls.len()];
            let checked =
                limits::check_calls(sides[0].max(sides[1]), sides[0].min(sides[1]), self.shelf);
            checked.map_err(|problem| self.lines.here(problem))?;
            writer.push(&calls)?;
            row_names.push(name);
            lines.push(self.lines.number);
        }

        notes.append(self.lines.into_notes());
        let corner = has_header.then(|| header.swap_remove(0));
        Ok(Grid {
            corner,
            headings,
            row_names,
            lines,
            calls: writer.finish()?,
            notes,
        })
    }

    fn row(&self, headings: Option<&Texts>) -> Result<(&str, Vec<u8>)> {
        let mut fields = self.delimiter.split(self.lines.text());
        let leading: Vec<&str> = fields.by_ref().take(self.leading).collect();
        let name = leading.get(self.name_field).copied().unwrap_or_default();

        let refusal = |at: usize, field: &str| {
            let heading = headings
                .filter(|headings| at < headings.len())
                .map(|headings| headings.get(at));
            let under = heading.map_or(String::new(), |heading| {
                format!(" under {}", excerpt(heading))
            });
            let detail = format!(
                "\"{}\" in the row of {}{under} is not 0, 1, 2 or missing; {}",
                excerpt(field),
                excerpt(name),
                cure(field, self.options.coding)
            );

            let animal = heading
                .filter(|_| looks_like_snp(name) || self.options.rows == Some(Orientation::Snps));
            self.lines
                .fault(detail)
                .in_column(at + self.leading + 1)
                .with_value(field)
                .about([animal.unwrap_or(name)])
        };

        let calls = fields
            .enumerate()
            .map(|(at, field)| call(field, self.options.coding).ok_or_else(|| refusal(at, field)));
        Ok((name, calls.collect::<Result<_>>()?))
    }
}

fn read_grid(
    source: &Source,
    leading: usize,
    name_field: usize,
    options: &ReadOptions,
) -> Result<Grid> {
    let mut notes = Notes::default();
    let first_lines = sample(source, options, LOOKED_AT)?;
    let delimiter = Delimiter::settle(source, &first_lines, options, &mut notes);

    let mut lines = Lines::open(source, options)?;
    let announcements = usize::from(
        first_lines
            .first()
            .is_some_and(|line| Delimiter::announced_by(line).is_some()),
    );
    if announcements > 0 {
        lines.next_filled()?;
    }

    let width = skip_titles(&mut lines, &first_lines[announcements..], delimiter)?;
    GridReader {
        shelf: &source.shelf,
        lines,
        delimiter,
        leading,
        name_field,
        options,
    }
    .read(source, width, notes)
}

fn is_snp_heading(heading: &str) -> bool {
    let plain: String = heading
        .to_lowercase()
        .chars()
        .filter(|letter| letter.is_alphanumeric())
        .collect();
    SNP_HEADINGS.contains(&plain.as_str())
}

fn looks_like_snp(name: &str) -> bool {
    let name = name.to_lowercase();
    SNP_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

impl Grid {
    /// What the rows stand for, and the evidence.
    fn orientation(&self, map: Option<&Chip>) -> (Orientation, &'static str) {
        let mostly = |names: &Texts, holds: &dyn Fn(&str) -> bool| {
            2 * names.iter().filter(|name| holds(name)).count() > names.len()
        };
        let in_map = |name: &str| map.is_some_and(|map| map.names.find(name).is_some());
        let Some(corner) = &self.corner else {
            return (Orientation::Animals, "only the rows have names");
        };

        if mostly(&self.headings, &in_map) {
            (Orientation::Animals, "the map has the headings")
        } else if mostly(&self.row_names, &in_map) {
            (Orientation::Snps, "the map has the rows' names")
        } else if is_snp_heading(corner) && !mostly(&self.headings, &looks_like_snp) {
            (Orientation::Snps, "the first heading")
        } else if is_animal_heading(corner) && !corner.eq_ignore_ascii_case("id") {
            (Orientation::Animals, "the first heading")
        } else if mostly(&self.headings, &looks_like_snp) {
            (Orientation::Animals, "the headings look like SNP names")
        } else if mostly(&self.row_names, &looks_like_snp) {
            (Orientation::Snps, "the rows' names look like SNP names")
        } else {
            (
                Orientation::Animals,
                "the usual layout; an evaluation checks it against the pedigree and the records",
            )
        }
    }
}

fn chip_of<'a>(snps: impl Iterator<Item = (&'a str, Snp)>, map: Option<&Chip>) -> Result<Chip> {
    let mut chip = Chip::default();
    for (name, snp) in snps {
        chip.push(name, snp)?;
    }
    if let Some(map) = map {
        chip.locate_by(map);
    }
    Ok(chip)
}

pub(super) fn read(source: &Source, map: Option<Chip>, options: &ReadOptions) -> Result<Samples> {
    let mut grid = read_grid(source, 1, 0, options)?;
    let (detected, evidence) = grid.orientation(map.as_ref());
    let orientation = options.rows.unwrap_or(detected);
    grid.notes.settled(
        &source.name,
        "rows",
        name_of(orientation),
        options.rows.is_some(),
        evidence,
    );
    if let Some(coding) = options.coding {
        grid.notes.given(&source.name, "coding", name_of(coding));
    }

    let Grid {
        corner,
        headings,
        row_names,
        lines,
        calls,
        notes,
    } = grid;

    let named_chip = |names: &Texts| {
        chip_of(
            names.iter().map(|name| (name, Snp::default())),
            map.as_ref(),
        )
    };
    let samples = match (orientation, corner) {
        (Orientation::Snps, None) => {
            return Err(Problem::file(
                "with a row per SNP, the first row must name the animals",
            ));
        }
        (Orientation::Snps, Some(_)) => Samples {
            chip: named_chip(&row_names)?,
            ids: headings,
            lines: Vec::new(),
            calls: calls.transposed(&source.shelf)?,
            notes,
        },
        (Orientation::Animals, Some(_)) => Samples {
            chip: named_chip(&headings)?,
            ids: row_names,
            lines,
            calls,
            notes,
        },
        (Orientation::Animals, None) => {
            let chip = map.unwrap_or_else(|| Chip::unnamed(headings.len()));
            if chip.len() != headings.len() {
                let detail = format!(
                    "each row has {} calls, but the map has {}",
                    headings.len(),
                    chip.len()
                );
                return Err(Problem::file(detail));
            }

            Samples {
                chip,
                ids: row_names,
                lines,
                calls,
                notes,
            }
        }
    };
    limits::check_calls(samples.ids.len(), samples.chip.len(), &source.shelf)?;
    Ok(samples)
}

/// A raw file heads each column with the SNP's name and its counted allele, as `rs1_A` or
/// `rs1_A(/G)`.
fn raw_heading(heading: &str) -> (&str, Snp) {
    let (name, alleles) = heading.rsplit_once('_').unwrap_or((heading, ""));
    let (counted, other) = alleles
        .trim_end_matches(')')
        .split_once("(/")
        .unwrap_or((alleles, ""));
    let alleles = [counted, other].map(|allele| {
        if allele == "0" {
            String::new()
        } else {
            allele.to_uppercase()
        }
    });

    (
        name,
        Snp {
            alleles,
            ..Snp::default()
        },
    )
}

pub(super) fn read_raw(
    source: &Source,
    map: Option<Chip>,
    options: &ReadOptions,
) -> Result<Samples> {
    let Grid {
        headings,
        row_names,
        lines,
        calls,
        notes,
        ..
    } = read_grid(source, RAW_LEADING, 1, options)?;

    limits::check_calls(row_names.len(), headings.len(), &source.shelf)?;
    let chip = chip_of(headings.iter().map(raw_heading), map.as_ref())?;
    Ok(Samples {
        ids: row_names,
        lines,
        chip,
        calls,
        notes,
    })
}
