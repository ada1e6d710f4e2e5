//! Illumina's FinalReport: a row per sample and SNP (long), or a row per SNP and a column per
//! sample (matrix).

use super::Samples;
use super::letters::{Call, LetterCalls};
use crate::formats::lines::Lines;
use crate::formats::table::delimited::Delimiter;
use crate::formats::{ReadOptions, Source};
use crate::genetics::inputs::data::{Names, Texts};
use crate::genetics::inputs::genotypes::{Chip, Snp};
use crate::guess::Notes;
use crate::problem::{Problem, Result, excerpt};
use crate::warning::{Finding, Warning};

/// In order of preference: A/B needs no strand.
const CODINGS: [&str; 5] = ["AB", "Top", "Forward", "Plus", "Design"];

/// The headings that have blanks of their own, besides those of the alleles.
const SPACED_HEADINGS: [&str; 20] = [
    "SNP Name",
    "SNP Index",
    "SNP Aux",
    "Sample ID",
    "Sample Name",
    "Sample Index",
    "Sample Group",
    "GC Score",
    "GT Score",
    "Cluster Sep",
    "X Raw",
    "Y Raw",
    "B Allele Freq",
    "Log R Ratio",
    "ILMN Strand",
    "Customer Strand",
    "Plus/Minus Strand",
    "Top Genomic Sequence",
    "CNV Value",
    "CNV Confidence",
];

/// The headings of a report with blanks between its fields.
fn blank_separated_header(line: &str) -> Vec<String> {
    const KEPT_BLANK: &str = "\u{1f}";
    let mut joined = line.replace(" - ", &format!("{KEPT_BLANK}-{KEPT_BLANK}"));
    for heading in SPACED_HEADINGS {
        joined = joined.replace(heading, &heading.replace(' ', KEPT_BLANK));
    }

    let mut header = Vec::from_iter(
        joined
            .split_whitespace()
            .map(|heading| heading.replace(KEPT_BLANK, " ")),
    );
    // A matrix has no heading above its SNP names.
    if line.starts_with(' ') && !line.contains("Allele1") {
        header.insert(0, String::new());
    }
    header
}

pub(super) fn read(source: &Source, map: Option<Chip>, options: &ReadOptions) -> Result<Samples> {
    let mut lines = Lines::open(source, options)?;
    let mut in_header = false;
    let mut announced = None;
    loop {
        if !lines.next_filled()? {
            return Err(lines.fault("the report has no [Data] section"));
        }
        let text = lines.text().trim_start_matches('"');
        announced = text
            .strip_prefix("Num SNPs")
            .and_then(|count| {
                count
                    .trim_matches([',', '\t', ';', ' '])
                    .parse::<usize>()
                    .ok()
            })
            .or(announced);

        in_header = (in_header || text.starts_with("[Header]")) && !text.starts_with("[Data]");
        if !in_header && !text.starts_with("[Data]") {
            break;
        }
    }

    let has_mark = lines.text().contains(['\t', ',', ';', '|']);
    let detected = if has_mark {
        Delimiter::detect(&[lines.text().replace(' ', "_")])
    } else {
        Delimiter::Blanks
    };
    let delimiter = options.delimiter.unwrap_or(detected);
    let header = match delimiter {
        Delimiter::Blanks => blank_separated_header(lines.text()),
        _ => delimiter.split(lines.text()).map(String::from).collect(),
    };

    let mut report = Report {
        lines,
        delimiter,
        calls: LetterCalls::new(&source.shelf),
        chip: Chip::default(),
        notes: Notes::default(),
    };
    let ids = if header
        .iter()
        .any(|name| name.starts_with("Allele1") || name == "Sample ID")
    {
        report.long(&header)?
    } else {
        report.matrix(&header)?
    };

    let Report {
        lines,
        calls,
        mut chip,
        mut notes,
        ..
    } = report;
    notes.append(lines.into_notes());
    if let Some(map) = map {
        chip.locate_by(&map);
    }

    if let Some(count) = announced.filter(|&count| count != chip.len()) {
        let detail = format!(
            "{} announces {count} SNPs but has {}",
            source.name,
            chip.len()
        );
        notes
            .warnings
            .push(Warning::new("snp_count_differs", detail));
    }
    calls.finish(ids, chip, notes)
}

struct Report {
    lines: Lines,
    delimiter: Delimiter,
    calls: LetterCalls,
    chip: Chip,
    notes: Notes,
}

fn pair(first: &str, second: &str) -> Result<[u8; 2]> {
    match [first, second].map(str::as_bytes) {
        [[], []] | [b"NC" | b"NA" | b"NoCall", []] => Ok(*b"--"),
        [&[a], &[b]] | [&[a, b], []] => Ok([a, b]),
        _ => Err(Problem::file("this is not a call of two alleles")
            .with_value(&format!("{first}{second}"))),
    }
}

/// Where a long report has what is needed.
struct LongColumns {
    /// Of the SNP, the sample and the two alleles.
    positions: [usize; 4],
    coding: &'static str,
}

impl LongColumns {
    fn find(header: &[String]) -> Option<Self> {
        let find = |name: &str| {
            header
                .iter()
                .position(|heading| heading.eq_ignore_ascii_case(name))
        };
        let snp = find("SNP Name")?;
        let sample = find("Sample ID").or(find("Sample Name"))?;
        CODINGS.into_iter().find_map(|coding| {
            let first = find(&format!("Allele1 - {coding}"))?;
            let second = find(&format!("Allele2 - {coding}"))?;
            Some(Self {
                positions: [snp, sample, first, second],
                coding,
            })
        })
    }

    fn pick<'a>(&self, fields: impl Iterator<Item = &'a str>) -> [Option<&'a str>; 4] {
        let last = self.positions.into_iter().max().unwrap_or_default();
        let mut picked = [None; 4];
        for (at, field) in fields.enumerate().take(last + 1) {
            for (position, picked) in self.positions.iter().zip(&mut picked) {
                if *position == at {
                    *picked = Some(field);
                }
            }
        }
        picked
    }
}

/// The samples of a long report so far.
#[derive(Default)]
struct LongSamples {
    ids: Texts,
    rows: Vec<usize>,
    /// That of the last row.
    current: usize,
    /// The different identifiers, and the latest sample of each.
    distinct: Names,
    latest: Vec<usize>,
}

impl LongSamples {
    /// Counts a row, and returns its sample. An identifier that already has a row for every SNP
    /// starts a second one.
    fn add_row(&mut self, id: &str, snps: usize) -> usize {
        let goes_on = self.current < self.ids.len()
            && self.ids.get(self.current) == id
            && self.rows[self.current] < snps;
        if !goes_on {
            let named = self.distinct.intern(id) as usize;
            if self
                .latest
                .get(named)
                .is_none_or(|&last| self.rows[last] >= snps)
            {
                self.latest.resize(self.distinct.len(), 0);
                self.latest[named] = self.ids.len();
                self.ids.push(id);
                self.rows.push(0);
            }
            self.current = self.latest[named];
        }

        self.rows[self.current] += 1;
        self.current
    }
}

/// Rows mostly have the SNP after the last row's, which saves looking it up.
fn find_or_add(chip: &mut Chip, name: &str, expected: usize) -> Result<usize> {
    if expected < chip.len() && chip.names.get(expected) == name {
        return Ok(expected);
    }
    if let Some(known) = chip.names.find(name) {
        return Ok(known as usize);
    }
    chip.push(name, Snp::default())?;
    Ok(chip.len() - 1)
}

impl Report {
    fn long(&mut self, header: &[String]) -> Result<Texts> {
        let needs = "a report needs the columns SNP Name, Sample ID, and Allele1 and Allele2 as \
            AB, Top or Forward";
        let columns = LongColumns::find(header).ok_or_else(|| self.lines.fault(needs))?;
        self.calls.illumina = columns.coding == "AB";

        let mut samples = LongSamples::default();
        let mut snp = 0;
        while self.lines.next_filled()? {
            let fields = || self.delimiter.split(self.lines.text());
            // A blank in a name would shift every later field.
            if self.delimiter == Delimiter::Blanks && fields().count() > header.len() {
                return Err(self.lines.fault(
                    "this row has more fields than the header; export the report with tabs",
                ));
            }
            let [Some(name), Some(id), Some(first), Some(second)] = columns.pick(fields()) else {
                return Err(self
                    .lines
                    .fault("this row has fewer fields than the header"));
            };

            snp = find_or_add(&mut self.chip, name, snp + 1)
                .map_err(|problem| self.lines.here(problem))?;
            let sample = samples.add_row(id, self.chip.len());
            pair(first, second)
                .and_then(|pair| {
                    self.calls.set(
                        Call {
                            sample,
                            id,
                            snp,
                            name,
                        },
                        pair,
                    )
                })
                .map_err(|problem| self.lines.here(problem.about([id])))?;
        }

        let snps = self.chip.len();
        let short = samples
            .ids
            .iter()
            .zip(&samples.rows)
            .filter(|(_, rows)| **rows < snps);
        let short =
            short.map(|(id, rows)| Finding::new(id).noting(format!("{rows} of {snps} SNPs")));
        self.notes.list(
            "incomplete_sample",
            "Samples without a row for every SNP; the rest is missing",
            short,
        );
        Ok(samples.ids)
    }

    fn matrix(&mut self, header: &[String]) -> Result<Texts> {
        let ids: Texts = header.iter().skip(1).collect();
        while self.lines.next_filled()? {
            let fields: Vec<&str> = self.delimiter.split(self.lines.text()).collect();
            if fields.len() != header.len() {
                let detail = format!(
                    "{} has {} calls, but there are {} samples",
                    excerpt(fields[0]),
                    fields.len() - 1,
                    ids.len()
                );
                return Err(self.lines.fault(detail));
            }

            let snp = self.chip.len();
            self.chip
                .push(fields[0], Snp::default())
                .map_err(|problem| self.lines.here(problem))?;
            for (sample, (field, id)) in fields[1..].iter().zip(ids.iter()).enumerate() {
                // A score may follow the call.
                let call = pair(field.split('|').next().unwrap_or_default(), "");
                call.and_then(|pair| {
                    self.calls.set(
                        Call {
                            sample,
                            id,
                            snp,
                            name: fields[0],
                        },
                        pair,
                    )
                })
                .map_err(|problem| self.lines.here(problem.about([id])))?;
            }
        }

        Ok(ids)
    }
}
