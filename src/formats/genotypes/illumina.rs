//! Illumina's FinalReport: a row per sample and SNP (long), or a row per SNP and a column per sample (matrix).

use super::Samples;
use super::letters::LetterCalls;
use crate::formats::lines::Lines;
use crate::formats::table::delimited::Delimiter;
use crate::formats::{ReadOptions, Source};
use crate::genetics::data::{Names, Texts};
use crate::genetics::genotypes::{Chip, Snp};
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

    let mut header = Vec::from_iter(joined.split_whitespace().map(|heading| heading.replace(KEPT_BLANK, " ")));
    // A matrix has no heading above its SNP names.
    if line.starts_with(' ') && !line.contains("Allele1") {
        header.insert(0, String::new());
    }
    header
}

pub(super) fn read(source: &Source, map: Option<Chip>, options: &ReadOptions) -> Result<Samples> {
    let mut lines = Lines::open(source, options)?;
    let (mut in_header, mut announced) = (false, None);
    loop {
        if !lines.next_filled()? {
            return Err(lines.fault("the report has no [Data] section"));
        }
        let text = lines.text().trim_start_matches('"');
        announced = text
            .strip_prefix("Num SNPs")
            .and_then(|count| count.trim_matches([',', '\t', ';', ' ']).parse::<usize>().ok())
            .or(announced);
        in_header = (in_header || text.starts_with("[Header]")) && !text.starts_with("[Data]");
        if !in_header && !text.starts_with("[Data]") {
            break;
        }
    }
    let has_mark = lines.text().contains(['\t', ',', ';', '|']);
    let detected = if has_mark { Delimiter::detect(&[lines.text().replace(' ', "_")]) } else { Delimiter::Blanks };
    let delimiter = options.delimiter.unwrap_or(detected);
    let header = match delimiter {
        Delimiter::Blanks => blank_separated_header(lines.text()),
        _ => delimiter.split(lines.text()).map(String::from).collect(),
    };

    let mut report =
        Report { lines, delimiter, calls: LetterCalls::default(), chip: Chip::default(), notes: Notes::default() };
    let ids = if header.iter().any(|name| name.starts_with("Allele1") || name == "Sample ID") {
        report.long(&header)?
    } else {
        report.matrix(&header)?
    };

    let Report { lines, calls, mut chip, mut notes, .. } = report;
    notes.append(lines.into_notes());
    if let Some(map) = map {
        chip.place_by(&map);
    }
    if let Some(count) = announced.filter(|&count| count != chip.len()) {
        let detail = format!("{} announces {count} SNPs but has {}", source.name, chip.len());
        notes.warnings.push(Warning::new("snp_count_differs", detail));
    }
    Ok(calls.finish(ids, chip, notes))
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
        _ => Err(Problem::file("this is not a call of two alleles").with_value(&format!("{first}{second}"))),
    }
}

impl Report {
    fn long(&mut self, header: &[String]) -> Result<Texts> {
        let find = |name: &str| header.iter().position(|own| own.eq_ignore_ascii_case(name));
        let alleles = CODINGS.iter().find_map(|coding| {
            Some((*coding, find(&format!("Allele1 - {coding}"))?, find(&format!("Allele2 - {coding}"))?))
        });
        let (Some(snp_column), Some(id_column), Some((coding, first, second))) =
            (find("SNP Name"), find("Sample ID").or(find("Sample Name")), alleles)
        else {
            return Err(self.lines.fault(
                "a report needs the columns SNP Name, Sample ID, and Allele1 and Allele2 as AB, Top or Forward",
            ));
        };
        self.calls.illumina = coding == "AB";
        let (mut ids, mut latest) = (Texts::default(), (Names::default(), Vec::<usize>::new()));
        let (mut sample, mut snp, mut rows_of) = (0, 0, Vec::<usize>::new());
        while self.lines.next_filled()? {
            // A blank in a name would shift every later field.
            if self.delimiter == Delimiter::Blanks && self.delimiter.split(self.lines.text()).count() > header.len() {
                return Err(self.lines.fault("this row has more fields than the header; export the report with tabs"));
            }
            let mut fields = [None; 4];
            let columns = [snp_column, id_column, first, second];
            for (at, field) in self
                .delimiter
                .split(self.lines.text())
                .enumerate()
                .take(1 + snp_column.max(id_column).max(second).max(first))
            {
                columns
                    .iter()
                    .zip(&mut fields)
                    .filter(|(column, _)| **column == at)
                    .for_each(|(_, own)| *own = Some(field));
            }
            let [Some(name), Some(id), Some(first), Some(second)] = fields else {
                return Err(self.lines.fault("this row has fewer fields than the header"));
            };
            // Rows mostly repeat the last sample with the next SNP, which saves looking both up.
            snp = match snp + 1 {
                next if next < self.chip.len() && self.chip.names.get(next) == name => next,
                _ => match self.chip.names.find(name) {
                    Some(known) => known as usize,
                    None => self
                        .chip
                        .push(name, Snp::default())
                        .map(|()| self.chip.len() - 1)
                        .map_err(|problem| self.lines.here(problem))?,
                },
            };
            if sample >= ids.len() || ids.get(sample) != id || rows_of[sample] >= self.chip.len() {
                let named = latest.0.intern(id) as usize;
                // An identifier that already has a row for every SNP starts a second sample.
                if latest.1.get(named).is_none_or(|&last| rows_of[last] >= self.chip.len()) {
                    latest.1.resize(latest.0.len(), 0);
                    latest.1[named] = ids.len();
                    ids.push(id);
                    rows_of.push(0);
                }
                sample = latest.1[named];
            }
            rows_of[sample] += 1;
            pair(first, second)
                .and_then(|pair| self.calls.set((sample, id), (snp, name), pair))
                .map_err(|problem| self.lines.here(problem.about([id])))?;
        }
        let short = (0..ids.len()).filter(|&sample| rows_of[sample] < self.chip.len());
        let short = short.map(|sample| {
            Finding::new(ids.get(sample)).noting(format!("{} of {} SNPs", rows_of[sample], self.chip.len()))
        });
        self.notes.list("incomplete_sample", "Samples without a row for every SNP; the rest is missing", short);
        Ok(ids)
    }

    fn matrix(&mut self, header: &[String]) -> Result<Texts> {
        let ids: Texts = header.iter().skip(1).collect();
        while self.lines.next_filled()? {
            let fields: Vec<&str> = self.delimiter.split(self.lines.text()).collect();
            if fields.len() != header.len() {
                return Err(self.lines.fault(format!(
                    "{} has {} calls, but there are {} samples",
                    excerpt(fields[0]),
                    fields.len() - 1,
                    ids.len()
                )));
            }
            let snp = (self.chip.len(), fields[0]);
            self.chip.push(fields[0], Snp::default()).map_err(|problem| self.lines.here(problem))?;
            for (sample, (field, id)) in fields[1..].iter().zip(ids.iter()).enumerate() {
                // A score may follow the call.
                let call = pair(field.split('|').next().unwrap_or_default(), "");
                call.and_then(|pair| self.calls.set((sample, id), snp, pair))
                    .map_err(|problem| self.lines.here(problem.about([id])))?;
            }
        }
        Ok(ids)
    }
}
