//! BLUPF90's genotypes: an identifier, blanks, then a digit per SNP, with 5 for a missing call.

use std::io::Write;

use super::Samples;
use crate::formats::lines::Lines;
use crate::formats::{ReadOptions, Source, limits};
use crate::genetics::inputs::data::Texts;
use crate::genetics::inputs::genotypes::{Chip, Genotypes};
use crate::numerics::packed::{MISSING, Packed, RowWriter};
use crate::problem::{Problem, Result, excerpt};

/// The identifier may have blanks in it; the calls have none.
fn split(line: &str) -> Option<(&str, &str)> {
    let line = line.trim();
    let gap = memchr::memrchr3(b' ', b'\t', b',', line.as_bytes()).or_else(|| line.rfind(';'))?;
    Some((
        line[..gap].trim_end().trim_matches('"'),
        line[gap + 1..].trim_matches('"'),
    ))
}

pub(super) fn is_row(line: &str) -> bool {
    split(line).is_some_and(|(id, calls)| {
        let digits = calls.bytes().filter(u8::is_ascii_digit).count();
        (calls.len() > 20 || (calls.len() > 1 && !id.contains([' ', '\t', ',', ';'])))
            && 4 * digits >= 3 * calls.len()
    })
}

/// Digits as calls, or the position of the first character that is not one.
pub fn parse_calls(digits: &str) -> Result<Vec<u8>, (usize, char)> {
    let calls: Vec<u8> = digits
        .bytes()
        .map(|digit| digit.wrapping_sub(b'0'))
        .collect();
    if calls
        .iter()
        .fold(true, |valid, &call| valid & (call <= 2 || call == 5))
    {
        return Ok(calls.into_iter().map(|call| call.min(MISSING)).collect());
    }
    Err(digits
        .chars()
        .enumerate()
        .find(|(_, digit)| !"0125".contains(*digit))
        .unwrap_or_default())
}

pub(super) fn read(source: &Source, map: Option<Chip>, options: &ReadOptions) -> Result<Samples> {
    let mut lines = Lines::open(source, options)?;
    let mut ids = Texts::default();
    let mut numbers = Vec::new();
    let mut rows = None;
    let mut faults = Vec::new();
    while faults.len() < 100 && lines.next_filled()? {
        let Some((id, digits)) = split(lines.text()) else {
            faults.push(
                lines
                    .fault("expected an identifier, blanks and then the calls")
                    .about([excerpt(lines.text())]),
            );
            continue;
        };

        let fault = |detail: String| lines.fault(detail).about([id]);
        let calls = match parse_calls(digits) {
            Ok(calls) => calls,
            Err((at, digit)) => {
                let detail = format!(
                    "SNP {} of {} is \"{digit}\"; a call is 0, 1, 2, or 5 for missing",
                    at + 1,
                    excerpt(id)
                );
                faults.push(
                    fault(detail)
                        .in_column(at + 1)
                        .with_value(&digit.to_string()),
                );
                continue;
            }
        };

        let (snps, writer) = rows.get_or_insert_with(|| {
            let snps = map.as_ref().map_or(calls.len(), Chip::len);
            (snps, RowWriter::new(snps, &source.shelf))
        });
        if calls.len() != *snps {
            let against = if map.is_some() {
                "the map".into()
            } else {
                format!("{} on line {}", excerpt(ids.get(0)), numbers[0])
            };
            faults.push(fault(format!(
                "{} has {} calls, but {against} has {snps}",
                excerpt(id),
                calls.len()
            )));
            continue;
        }

        limits::check_calls(ids.len() + 1, *snps, &source.shelf)
            .map_err(|problem| lines.here(problem))?;
        writer.push(&calls)?;
        ids.push(id);
        numbers.push(lines.number);
    }

    Problem::all(faults)?;
    let calls = rows.map_or(Ok(Packed::default()), |(_, writer)| writer.finish())?;
    Ok(Samples {
        ids,
        lines: numbers,
        chip: map.unwrap_or_else(|| Chip::unnamed(calls.cols())),
        calls,
        notes: lines.into_notes(),
    })
}

pub fn digits(calls: &[u8]) -> String {
    calls
        .iter()
        .map(|&call| char::from(b"0125"[usize::from(call)]))
        .collect()
}

/// Identifiers are padded with blanks to `width`.
pub fn write(genotypes: &Genotypes, width: usize, out: &mut impl Write) -> std::io::Result<()> {
    for (row, id) in genotypes.ids.iter().enumerate() {
        writeln!(out, "{id:width$} {}", digits(&genotypes.calls.row(row)))?;
    }
    Ok(())
}

pub fn write_map(chip: &Chip, out: &mut impl Write) -> std::io::Result<()> {
    writeln!(out, "SNP_ID CHR POS")?;
    for (name, snp) in chip.names.iter().zip(&chip.snps) {
        writeln!(
            out,
            "{name} {} {}",
            super::writing::chromosome(snp),
            snp.position.unwrap_or(0)
        )?;
    }
    Ok(())
}
