//! VCF: the GT field of every record with one alternative allele, which is the one counted.

use super::Samples;
use crate::formats::lines::Lines;
use crate::formats::{ReadOptions, Source, limits};
use crate::genetics::data::Texts;
use crate::genetics::genotypes::{Chip, Snp};
use crate::numerics::packed::{Builder, MISSING};
use crate::problem::{Result, excerpt};
use crate::warning::Finding;

const INVALID: u8 = 0x80;

/// An allele's copies, with a missing one large enough to make the sum missing. Written without branches, so
/// that it runs on many calls at once.
fn allele(byte: u8) -> u8 {
    let (digit, missing) = (byte.wrapping_sub(b'0'), byte == b'.');
    if digit <= 1 {
        digit
    } else if missing {
        MISSING
    } else {
        INVALID
    }
}

fn diploid(first: u8, mark: u8, second: u8) -> u8 {
    let [a, b] = [first, second].map(allele);
    a.wrapping_add(b).min(MISSING) | (a | b) & INVALID | if (mark == b'/') | (mark == b'|') { 0 } else { INVALID }
}

/// The calls of a record, and whether any had only one allele. Those count as homozygous, as in PLINK.
#[inline(always)]
fn calls(text: &str, samples: usize) -> (Vec<u8>, bool) {
    // Most files have nothing but GT, in four bytes a sample.
    if let (fields, &[first, mark, second]) = text.as_bytes().as_chunks::<4>()
        && fields.len() + 1 == samples
    {
        let mut calls = Vec::with_capacity(samples);
        calls.extend(
            fields.iter().map(|&[first, mark, second, tab]| {
                diploid(first, mark, second) | if tab == b'\t' { 0 } else { INVALID }
            }),
        );
        calls.push(diploid(first, mark, second));
        if calls.iter().fold(0, |all, call| all | call) & INVALID == 0 {
            return (calls, false);
        }
    }
    let mut haploid = false;
    // Since VCF 4.4 the first allele may have a phase mark too.
    let call =
        |field: &str| match *field.trim_start_matches(['|', '/']).split(':').next().unwrap_or_default().as_bytes() {
            [first, mark, second] => diploid(first, mark, second),
            [only] => {
                haploid |= only != b'.';
                diploid(only, b'/', only)
            }
            _ => INVALID,
        };
    (text.split('\t').map(call).collect(), haploid)
}

pub(super) fn read(source: &Source, options: &ReadOptions) -> Result<Samples> {
    let mut lines = Lines::open(source, options)?;
    while lines.next_filled()? && lines.text().starts_with("##") {}
    let ids: Texts = lines.text().trim_end().split('\t').skip(9).collect();
    if !lines.text().starts_with("#CHROM") || ids.len() == 0 {
        return Err(
            lines.fault("expected the line that starts with #CHROM and names the samples, with tabs between them")
        );
    }
    let (mut chip, mut builder, mut skipped, mut single) =
        (Chip::default(), Builder::new(ids.len()), Vec::new(), Vec::new());
    while lines.next_filled()? {
        let fields: Vec<&str> = lines.text().trim_end().splitn(10, '\t').collect();
        let [chromosome, position, name, reference, alternative, _, _, _, format, rest] = fields[..] else {
            return Err(lines.fault("this record has no samples"));
        };
        let finding = || {
            Finding::new(if name == "." { format!("{chromosome}:{position}") } else { name.into() })
                .on_line(lines.number)
        };
        if alternative.contains(',') {
            skipped.push(finding());
            continue;
        }
        if format.split(':').next() != Some("GT") {
            return Err(lines.fault("this record has no GT field").in_column("FORMAT").with_value(format));
        }
        let (calls, haploid) = crate::numerics::vectorised(
            #[inline(always)]
            || calls(rest, ids.len()),
        );
        if calls.len() != ids.len() {
            return Err(lines.fault(format!(
                "{} has {} calls, but there are {} samples",
                excerpt(name),
                calls.len(),
                ids.len()
            )));
        }
        if calls.iter().fold(0, |all, call| all | call) & INVALID != 0 {
            let (id, field) = ids
                .iter()
                .zip(rest.split('\t'))
                .zip(&calls)
                .find(|(_, call)| **call & INVALID != 0)
                .map(|found| found.0)
                .unwrap_or_default();
            return Err(lines
                .fault(format!("the call of {} is not made of 0, 1 and dots", excerpt(id)))
                .in_column(id)
                .with_value(field)
                .about([id]));
        }
        single.extend(haploid.then(finding));
        let position = position
            .parse()
            .map_err(|_| lines.fault("this position is not a number").in_column("POS").with_value(position))?;
        let alleles = [alternative, reference]
            .map(|allele| if matches!(allele, "." | "N" | "n") { String::new() } else { allele.to_uppercase() });
        // Two records without a name may share a place, and then their alleles tell them apart.
        let mut name = name.to_string();
        if name == "." && chip.names.find(&format!("{chromosome}:{position}")).is_some() {
            name = format!("{chromosome}:{position}:{reference}:{alternative}");
        }
        let added = chip.push(&name, Snp { chromosome: chromosome.into(), position: Some(position), alleles });
        added.and_then(|()| limits::check_calls(ids.len(), chip.len())).map_err(|problem| lines.here(problem))?;
        builder.push(&calls);
    }

    let mut notes = lines.into_notes();
    notes.list("multiallelic_snp", "Records with more than two alleles, left out", skipped);
    notes.list("haploid_calls", "SNPs with calls of one allele, taken as homozygous", single);
    Ok(Samples { ids, lines: Vec::new(), chip, calls: builder.finish().into_transposed(), notes })
}
