//! Tables of allele counts: PLINK's raw, and a plain table with a row per animal or, if its first heading says so,
//! a row per SNP.

use super::Samples;
use crate::formats::lines::Lines;
use crate::formats::table::delimited::{Delimiter, sample};
use crate::formats::{ReadOptions, Source, limits};
use crate::genetics::data::{Decimal, Texts, is_missing};
use crate::genetics::genotypes::{Chip, Snp};
use crate::numerics::packed::{Builder, MISSING};
use crate::problem::{Problem, Result, excerpt};

fn call(field: &str) -> Option<u8> {
    match field.as_bytes() {
        &[digit @ b'0'..=b'2'] => Some(digit - b'0'),
        b"5" | b"9" | b"-9" | b"-" => Some(MISSING),
        _ if is_missing(field) => Some(MISSING),
        _ => Decimal::Point
            .parse(&field.replace(',', "."))
            .filter(|copies| [0.0, 1.0, 2.0].contains(copies))
            .map(|copies| copies as u8),
    }
}

/// A raw file heads each column with the SNP's name and its counted allele, as `rs1_A` or `rs1_A(/G)`.
fn raw_heading(heading: &str) -> (&str, Snp) {
    let (name, alleles) = heading.rsplit_once('_').unwrap_or((heading, ""));
    let (counted, other) = alleles.trim_end_matches(')').split_once("(/").unwrap_or((alleles, ""));
    (
        name,
        Snp {
            alleles: [counted, other].map(|allele| if allele == "0" { String::new() } else { allele.to_uppercase() }),
            ..Snp::default()
        },
    )
}

pub(super) fn read(source: &Source, is_raw: bool, options: &ReadOptions) -> Result<Samples> {
    let first = sample(source, options, 5)?;
    let delimiter = options.delimiter.unwrap_or_else(|| Delimiter::detect(&first));
    let (leading, counts) =
        (if is_raw { 6 } else { 1 }, Vec::from_iter(first.iter().map(|line| delimiter.split(line).count())));
    let mut lines = Lines::open(source, options.encoding.as_deref())?;
    lines.next_filled()?;
    let mut header: Vec<String> = delimiter.split(lines.text()).map(String::from).collect();
    let by_snp =
        !is_raw && ["snp", "snp_id", "snp name", "marker", "locus"].contains(&header[0].to_lowercase().as_str());
    let has_header = options.header.unwrap_or(
        by_snp || header[1..].iter().any(|heading| call(heading).is_none() && !heading.contains(['.', ','])),
    );
    // R leaves the column of row names without a heading.
    if has_header && counts.len() > 1 && counts[1..].iter().all(|&count| count == header.len() + 1) {
        header.insert(0, String::new());
    }
    let ends_in_delimiter = has_header && header.pop_if(|last| last.is_empty()).is_some();
    if header.len() <= leading {
        return Err(lines.fault("this is not a genotype file in any format that is read: BLUPF90, PLINK, VCF, FinalReport or a table of dosages"));
    }
    if !has_header {
        lines.hold();
    }
    let (headings, mut names, mut numbers) = (&header[leading..], Texts::default(), Vec::new());
    let mut builder = Builder::new(headings.len());
    while lines.next_filled()? {
        let mut fields = delimiter.split(lines.text());
        let name = fields
            .by_ref()
            .take(leading)
            .enumerate()
            .fold("", |name, (at, field)| if at == usize::from(is_raw) { field } else { name });
        let refuse = |at: usize, field: &str| {
            let animal = if by_snp { headings.get(at).map_or("", String::as_str) } else { name };
            let cure = match Decimal::Point.parse(field) {
                Some(_) => "round imputed dosages first",
                None => "a table of dosages has at most one row of headings, and only calls after its identifiers",
            };
            let detail = format!("a call of {} is not 0, 1, 2 or missing; {cure}", excerpt(animal));
            lines.fault(detail).in_column(at + leading + 1).with_value(field).about([animal])
        };
        let mut calls = fields
            .enumerate()
            .map(|(at, field)| call(field).ok_or_else(|| refuse(at, field)))
            .collect::<Result<Vec<u8>>>()?;
        if ends_in_delimiter && calls.len() > headings.len() {
            calls.pop_if(|last| *last == MISSING);
        }
        if name.is_empty() && calls.iter().all(|&call| call == MISSING) {
            continue;
        }
        if calls.len() != headings.len() {
            return Err(lines
                .fault(format!(
                    "{} has {} calls, but the first line has {}",
                    excerpt(name),
                    calls.len(),
                    headings.len()
                ))
                .about([name]));
        }
        let [animals, snps] = if by_snp { [calls.len(), names.len() + 1] } else { [names.len() + 1, calls.len()] };
        limits::check_calls(animals, snps).map_err(|problem| lines.here(problem))?;
        builder.push(&calls);
        names.push(name);
        numbers.push(lines.number);
    }
    let (headings, mut chip): (Texts, _) = (headings.iter().collect(), Chip::default());
    let (snps, ids, calls) = if by_snp {
        (names, headings, builder.finish().into_transposed())
    } else {
        (headings, names, builder.finish())
    };
    if has_header {
        let mut snps = snps.iter().map(|heading| if is_raw { raw_heading(heading) } else { (heading, Snp::default()) });
        snps.try_for_each(|(name, snp)| chip.push(name, snp))
            .map_err(|problem: Problem| problem.in_file(&source.name))?;
    } else {
        chip = Chip::unnamed(snps.len());
    }
    Ok(Samples { ids, lines: if by_snp { Vec::new() } else { numbers }, chip, calls, warnings: lines.warnings })
}
