//! VCF: the GT field of every record with one alternative allele, which is the one counted.

use super::Samples;
use crate::formats::lines::Lines;
use crate::formats::{ReadOptions, Source, limits};
use crate::genetics::inputs::data::Texts;
use crate::genetics::inputs::genotypes::{Chip, Snp};
use crate::numerics::packed::{ColumnWriter, MISSING};
use crate::numerics::vectorised;
use crate::problem::{Problem, Result, excerpt};
use crate::warning::Finding;

const INVALID: u8 = 0x80;

/// An allele's copies, with a missing one large enough to make the sum missing. Written without
/// branches, so that it runs on many calls at once.
#[inline]
fn allele(byte: u8) -> u8 {
    let digit = byte.wrapping_sub(b'0');
    let missing = byte == b'.';
    if digit <= 1 {
        digit
    } else if missing {
        MISSING
    } else {
        INVALID
    }
}

#[inline]
fn diploid(first: u8, mark: u8, second: u8) -> u8 {
    let [a, b] = [first, second].map(allele);
    a.wrapping_add(b).min(MISSING)
        | (a | b) & INVALID
        | if (mark == b'/') | (mark == b'|') {
            0
        } else {
            INVALID
        }
}

struct RecordCalls {
    calls: Vec<u8>,
    /// Whether any had only one allele. Those count as homozygous, as in PLINK.
    has_haploid: bool,
}

#[inline(always)]
fn is_valid(calls: &[u8]) -> bool {
    calls.iter().fold(0, |all, call| all | call) & INVALID == 0
}

#[inline(always)]
fn calls(text: &str, samples: usize) -> RecordCalls {
    // Most files have nothing but GT, in four bytes a sample.
    if let (fields, &[first, mark, second]) = text.as_bytes().as_chunks::<4>()
        && fields.len() + 1 == samples
    {
        let mut calls = Vec::with_capacity(samples);
        calls.extend(fields.iter().map(|&[first, mark, second, tab]| {
            diploid(first, mark, second) | if tab == b'\t' { 0 } else { INVALID }
        }));
        calls.push(diploid(first, mark, second));
        if is_valid(&calls) {
            return RecordCalls {
                calls,
                has_haploid: false,
            };
        }
    }

    let mut haploid = false;
    // Since VCF 4.4 the first allele may have a phase mark too.
    let call = |field: &str| match *field
        .trim_start_matches(['|', '/'])
        .split(':')
        .next()
        .unwrap_or_default()
        .as_bytes()
    {
        [first, mark, second] => diploid(first, mark, second),
        [only] => {
            haploid |= only != b'.';
            diploid(only, b'/', only)
        }
        _ => INVALID,
    };

    let calls = text.split('\t').map(call).collect();
    RecordCalls {
        calls,
        has_haploid: haploid,
    }
}

/// A line's fields.
struct Record<'a> {
    chromosome: &'a str,
    position: &'a str,
    /// A dot where it has none.
    name: &'a str,
    reference: &'a str,
    alternative: &'a str,
    format: &'a str,
    /// With tabs between them.
    samples: &'a str,
}

impl<'a> Record<'a> {
    fn split(line: &'a str) -> Option<Self> {
        let fields = Vec::from_iter(line.trim_end().splitn(10, '\t'));
        let [
            chromosome,
            position,
            name,
            reference,
            alternative,
            _,
            _,
            _,
            format,
            samples,
        ] = fields[..]
        else {
            return None;
        };

        Some(Self {
            chromosome,
            position,
            name,
            reference,
            alternative,
            format,
            samples,
        })
    }

    fn label(&self) -> String {
        match self.name {
            "." => format!("{}:{}", self.chromosome, self.position),
            name => name.into(),
        }
    }

    fn calls(&self, ids: &Texts) -> Result<RecordCalls> {
        if self.format.split(':').next() != Some("GT") {
            return Err(Problem::file("this record has no GT field")
                .in_column("FORMAT")
                .with_value(self.format));
        }

        let found = vectorised(
            #[inline(always)]
            || calls(self.samples, ids.len()),
        );
        if found.calls.len() != ids.len() {
            let detail = format!(
                "{} has {} calls, but there are {} samples",
                excerpt(self.name),
                found.calls.len(),
                ids.len()
            );
            return Err(Problem::file(detail));
        }

        if is_valid(&found.calls) {
            return Ok(found);
        }

        let sample = found
            .calls
            .iter()
            .position(|call| call & INVALID != 0)
            .unwrap_or_default();
        let id = ids.get(sample);
        let field = self.samples.split('\t').nth(sample).unwrap_or_default();
        let detail = format!("the call of {} is not made of 0, 1 and dots", excerpt(id));
        Err(Problem::file(detail)
            .in_column(id)
            .with_value(field)
            .about([id]))
    }

    fn add_to(&self, chip: &mut Chip) -> Result<()> {
        let Self {
            chromosome,
            reference,
            alternative,
            ..
        } = *self;
        let not_a_number = |_| {
            Problem::file("this position is not a number")
                .in_column("POS")
                .with_value(self.position)
        };

        let position = self.position.parse().map_err(not_a_number)?;
        let letters = |allele: &str| {
            if matches!(allele, "." | "N" | "n") {
                String::new()
            } else {
                allele.to_uppercase()
            }
        };

        let snp = Snp {
            chromosome: chromosome.into(),
            position: Some(position),
            alleles: [alternative, reference].map(letters),
        };

        // Two records without a name may share a position, and then their alleles tell them apart.
        if self.name == "."
            && chip
                .names
                .find(&format!("{chromosome}:{position}"))
                .is_some()
        {
            return chip.push(
                &format!("{chromosome}:{position}:{reference}:{alternative}"),
                snp,
            );
        }
        chip.push(self.name, snp)
    }
}

fn read_header(lines: &mut Lines) -> Result<Texts> {
    while lines.next_filled()? && lines.text().starts_with("##") {}
    let ids: Texts = lines.text().trim_end().split('\t').skip(9).collect();
    if !lines.text().starts_with("#CHROM") || ids.len() == 0 {
        let detail = "expected the line that starts with #CHROM and names the samples, with tabs \
            between them";
        return Err(lines.fault(detail));
    }
    Ok(ids)
}

pub(super) fn read(source: &Source, options: &ReadOptions) -> Result<Samples> {
    let mut lines = Lines::open(source, options)?;
    let ids = read_header(&mut lines)?;

    let mut chip = Chip::default();
    let mut writer = ColumnWriter::new(ids.len(), &source.shelf)?;
    let mut multiallelic = Vec::new();
    let mut haploid = Vec::new();
    while lines.next_filled()? {
        let record =
            Record::split(lines.text()).ok_or_else(|| lines.fault("this record has no samples"))?;
        let finding = || Finding::new(record.label()).on_line(lines.number);
        if record.alternative.contains(',') {
            multiallelic.push(finding());
            continue;
        }

        let here = |problem| lines.here(problem);
        let found = record.calls(&ids).map_err(here)?;
        if found.has_haploid {
            haploid.push(finding());
        }
        record.add_to(&mut chip).map_err(here)?;
        limits::check_calls(ids.len(), chip.len(), &source.shelf).map_err(here)?;
        writer.push(&found.calls)?;
    }

    let mut notes = lines.into_notes();
    notes.list(
        "multiallelic_snp",
        "Records with more than two alleles, left out",
        multiallelic,
    );
    notes.list(
        "haploid_calls",
        "SNPs with calls of one allele, taken as homozygous",
        haploid,
    );

    Ok(Samples {
        ids,
        lines: Vec::new(),
        chip,
        calls: writer.finish()?,
        notes,
    })
}
