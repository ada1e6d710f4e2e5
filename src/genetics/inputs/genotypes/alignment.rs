//! How one file's SNPs and alleles match another's.
//!
//! SNPs match by name, and alleles by letter, on either strand. A/T and C/G SNPs read the same on
//! both strands: they follow the letters where the files show no change of strand, and else their
//! frequencies or nothing. Where a side has no letters, the files are taken to count the same
//! allele, and the frequencies must not speak against that.

use super::alleles::{Match, frequencies_mirror, match_letters};
use super::flips::WAYS_OUT;
use super::{Chip, FlipEvidence, Snp, Tally};
use crate::numerics::packed::{Column, MISSING};
use crate::problem::{Problem, Result};
use crate::warning::{Finding, Warning};

#[derive(Clone, Copy)]
pub struct Side<'a> {
    pub chip: &'a Chip,
    pub tallies: &'a [Tally],
}

#[derive(Default)]
pub struct Alignment {
    /// For each SNP of the target: where the other file has it, and whether that file counts the
    /// other allele.
    pub columns: Vec<Option<Column>>,
    /// The target's SNPs, rising, that the other file has but whose alleles cannot be matched.
    pub unmatched: Vec<usize>,
    /// Those at which it is the target's own calls, of fewer animals, that cannot be placed.
    pub unsettled_in_target: Vec<usize>,
    /// Whether neither letters nor the user say that the same alleles are counted.
    pub is_unconfirmed: bool,
    pub warnings: Vec<Warning>,
}

impl Side<'_> {
    /// Of two letters the later is counted, and a C or G that a file shows alone may be either. Its
    /// calls then depend on which other animals are in the file. So do those of a lone A in a
    /// dataset that 0.1.0 read.
    fn is_unsettled(self, snp: usize) -> bool {
        let mut alleles = self.chip.snps[snp].alleles.each_ref().map(String::as_str);
        alleles.sort_unstable();
        matches!(alleles, ["", "A" | "C" | "G"]) && self.tallies[snp].frequency() == Some(1.0)
    }
}

fn check_lengths(target: &Chip, source: &Chip) -> Result<()> {
    if !(target.named && source.named) && target.len() != source.len() {
        let detail = format!(
            "{} SNPs do not match {}, and without names on both sides they match only by \
             position; add a map",
            source.len(),
            target.len()
        );
        return Err(Problem::data(detail));
    }
    Ok(())
}

fn check_letters(target: &Chip, source: &Chip) -> Result<()> {
    if (target.uses_ab_letters() && source.uses_bases())
        || (target.uses_bases() && source.uses_ab_letters())
    {
        let detail = "one file has alleles as A/B and the other as bases, which cannot be \
            matched; export both alike";
        return Err(Problem::data(detail));
    }
    Ok(())
}

#[derive(Default)]
struct Findings {
    swapped: Vec<Finding>,
    turned: Vec<Finding>,
    unsettled_strand: Vec<Finding>,
    foreign: Vec<Finding>,
    unsettled_letter: Vec<Finding>,
}

impl Findings {
    fn into_warnings(self) -> Vec<Warning> {
        let warnings = [
            Warning::listing(
                "alleles_swapped",
                "SNPs that counted the other allele, put right",
                self.swapped,
            ),
            Warning::listing(
                "strand_turned",
                "SNPs on the other strand, put right",
                self.turned,
            ),
            Warning::listing(
                "strand_unsettled",
                "A/T and C/G SNPs whose strand cannot be settled, left out",
                self.unsettled_strand,
            ),
            Warning::listing(
                "alleles_differ",
                "SNPs whose alleles do not match, left out",
                self.foreign,
            ),
            Warning::listing(
                "allele_unsettled",
                "SNPs that show only one letter in one file and no letters in the other, left out \
                 for the smaller file",
                self.unsettled_letter,
            ),
        ];
        warnings.into_iter().flatten().collect()
    }
}

/// A SNP that both sides have.
struct Pair<'a> {
    target: Side<'a>,
    source: Side<'a>,
    /// Its positions in the target and in the source.
    snp: usize,
    position: usize,
    file: &'a str,
}

impl Pair<'_> {
    fn snps(&self) -> [&Snp; 2] {
        [
            &self.target.chip.snps[self.snp],
            &self.source.chip.snps[self.position],
        ]
    }

    fn tallies(&self) -> [Tally; 2] {
        [
            self.target.tallies[self.snp],
            self.source.tallies[self.position],
        ]
    }

    fn finding(&self) -> Finding {
        let [wanted, found] = self.snps().map(|snp| snp.alleles.join("/"));
        Finding::new(self.target.chip.names.get(self.snp))
            .noting(format!("{found} in {}, against {wanted}", self.file))
    }

    fn matched(&self) -> Match {
        let [wanted, found] = self.snps();
        let lacks_calls = self.tallies().iter().any(|tally| tally.called == 0.0);
        match match_letters(wanted, found) {
            // A SNP without calls has nothing to contradict, whatever its letters.
            Match::Foreign if lacks_calls => Match::SameStrand { is_swapped: false },
            other => other,
        }
    }

    /// `None` where the alleles cannot be matched.
    fn is_swapped(&self, strands_differ: bool, findings: &mut Findings) -> Option<bool> {
        match self.matched() {
            Match::Palindrome { .. } if strands_differ => {
                let [wanted, found] = self.tallies();
                let mirror = frequencies_mirror(wanted, found);
                if mirror.is_none() {
                    findings.unsettled_strand.push(self.finding());
                }
                mirror
            }
            Match::SameStrand { is_swapped } | Match::Palindrome { is_swapped } => Some(is_swapped),
            Match::OtherStrand { is_swapped } => {
                findings.turned.push(self.finding());
                Some(is_swapped)
            }
            Match::Foreign => {
                findings.foreign.push(self.finding());
                None
            }
        }
    }

    fn is_source_larger(&self) -> bool {
        let [wanted, found] = self.tallies();
        found.called > wanted.called
    }

    fn is_unsettled_in_source(&self) -> bool {
        let [wanted, _] = self.snps();
        !wanted.has_letters() && self.source.is_unsettled(self.position) && !self.is_source_larger()
    }

    fn is_unsettled_in_target(&self) -> bool {
        let [_, found] = self.snps();
        !found.has_letters() && self.target.is_unsettled(self.snp) && self.is_source_larger()
    }
}

impl Alignment {
    pub fn identity(snps: usize) -> Self {
        let columns = (0..snps as u32).map(|position| {
            Some(Column {
                position,
                is_swapped: false,
            })
        });
        Self {
            columns: columns.collect(),
            ..Self::default()
        }
    }

    /// With `is_trusted`, frequencies that speak against the match are reported and not refused.
    pub fn new(target: Side, source: Side, file: &str, is_trusted: bool) -> Result<Self> {
        check_lengths(target.chip, source.chip).map_err(|problem| problem.in_file(file))?;
        let by_name = target.chip.named && source.chip.named;
        let position = |(snp, name): (usize, &str)| {
            if by_name {
                source.chip.names.find(name)
            } else {
                Some(snp as u32)
            }
        };
        let positions = Vec::from_iter(target.chip.names.iter().enumerate().map(position));
        Self::at_columns(target, source, &positions, file, is_trusted)
    }

    /// `positions` has the other file's SNP for each of the target's.
    pub fn at_columns(
        target: Side,
        source: Side,
        positions: &[Option<u32>],
        file: &str,
        is_trusted: bool,
    ) -> Result<Self> {
        check_letters(target.chip, source.chip).map_err(|problem| problem.in_file(file))?;
        let mut alignment = Self::by_letters(target, source, positions, file);
        alignment.check_frequencies(target, source, file, is_trusted)?;
        Ok(alignment)
    }

    fn by_letters(target: Side, source: Side, positions: &[Option<u32>], file: &str) -> Self {
        let pair = |(snp, position): (usize, &Option<u32>)| {
            Some(Pair {
                target,
                source,
                snp,
                position: (*position)? as usize,
                file,
            })
        };
        let pairs = || positions.iter().enumerate().filter_map(pair);
        let strands_differ =
            pairs().any(|pair| matches!(pair.matched(), Match::OtherStrand { .. }));

        let mut alignment = Self {
            columns: vec![None; positions.len()],
            ..Self::default()
        };
        let mut findings = Findings::default();
        for pair in pairs() {
            let mut is_swapped = pair.is_swapped(strands_differ, &mut findings);
            if pair.is_unsettled_in_source() {
                findings.unsettled_letter.push(pair.finding());
                is_swapped = None;
            } else if pair.is_unsettled_in_target() {
                findings.unsettled_letter.push(pair.finding());
                alignment.unsettled_in_target.push(pair.snp);
            }

            let Some(is_swapped) = is_swapped else {
                alignment.unmatched.push(pair.snp);
                continue;
            };

            alignment.columns[pair.snp] = Some(Column {
                position: pair.position as u32,
                is_swapped,
            });
            if is_swapped {
                findings
                    .swapped
                    .push(Finding::new(target.chip.names.get(pair.snp)).noting(file));
            }
        }

        alignment.warnings = findings.into_warnings();
        alignment
    }

    /// Letters may be wrong too, so the frequencies are always looked at.
    fn check_frequencies(
        &mut self,
        target: Side,
        source: Side,
        file: &str,
        is_trusted: bool,
    ) -> Result<()> {
        let mut pairs = Vec::new();
        let mut without_letters = 0;
        for (snp, column) in self.columns.iter().enumerate() {
            let Some(Column {
                position,
                is_swapped,
            }) = *column
            else {
                continue;
            };
            let found = source.tallies[position as usize];
            let has_letters = target.chip.snps[snp].has_letters()
                && source.chip.snps[position as usize].has_letters();
            without_letters +=
                usize::from(!has_letters && found.called > 0.0 && target.tallies[snp].called > 0.0);

            if self.unsettled_in_target.binary_search(&snp).is_err() {
                pairs.push([
                    target.tallies[snp],
                    if is_swapped { found.mirrored() } else { found },
                ]);
            }
        }

        let evidence = FlipEvidence::of_batches(&pairs);
        let mirrored = format!(
            "about {}% of its allele frequencies mirror those of the other genotypes",
            evidence.percent()
        );
        let is_wrong = if without_letters > 0 {
            evidence.is_evident()
        } else {
            evidence.exceeds(0.25)
        };
        if is_wrong && !is_trusted {
            let detail = format!("{mirrored}, so the files count different alleles. {WAYS_OUT}");
            return Err(Problem::data(detail).in_file(file));
        }

        self.is_unconfirmed = without_letters > 0 && !is_trusted;
        if without_letters > 0 || is_wrong {
            let verdict = if evidence.exceeds(0.0) {
                format!("that is doubtful, as {mirrored}")
            } else if evidence.stays_below(0.25) {
                "the allele frequencies as a whole agree with that, but cannot show it for each SNP"
                    .into()
            } else {
                "the allele frequencies are too few, or too near one half, to check that".into()
            };
            let detail = format!(
                "The counted alleles of {file} cannot be verified by their letters, and are taken \
                 to be those of the other genotypes; {verdict}"
            );
            self.warnings
                .push(Warning::new("alleles_not_verified", detail));
        }

        Ok(())
    }

    /// A row of the other file as the target counts it, missing where that file has nothing.
    pub fn apply(&self, calls: &[u8]) -> Vec<u8> {
        let call = |column: &Option<Column>| {
            let Some(Column {
                position,
                is_swapped,
            }) = *column
            else {
                return MISSING;
            };
            match calls[position as usize] {
                copies if is_swapped && copies != MISSING => 2 - copies,
                call => call,
            }
        };
        self.columns.iter().map(call).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chip<'a>(letters: impl Iterator<Item = &'a str>) -> Chip {
        let mut chip = Chip::default();
        for (name, letters) in letters.enumerate() {
            let (counted, other) = letters.split_once('/').unwrap();
            let snp = Snp {
                alleles: [counted.into(), other.into()],
                ..Snp::default()
            };
            chip.push(&name.to_string(), snp).unwrap();
        }
        chip
    }

    /// For each pair of letters, whether the second is swapped.
    fn align(pairs: &[(&str, &str)], frequencies: [f64; 2]) -> Vec<Option<bool>> {
        let tallies = frequencies.map(|p| {
            vec![
                Tally {
                    called: 100.0,
                    copies: 200.0 * p
                };
                pairs.len()
            ]
        });

        let target = Side {
            chip: &chip(pairs.iter().map(|pair| pair.0)),
            tallies: &tallies[0],
        };
        let source = Side {
            chip: &chip(pairs.iter().map(|pair| pair.1)),
            tallies: &tallies[1],
        };

        let alignment = Alignment::new(target, source, "b", false).unwrap();
        alignment
            .columns
            .into_iter()
            .map(|column| column.map(|column| column.is_swapped))
            .collect()
    }

    #[test]
    fn letters_settle_swaps_and_strands() {
        let pairs = [
            ("A/G", "A/G"),
            ("A/G", "G/A"),
            ("A/G", "T/C"),
            ("A/G", "C/T"),
            ("A/G", "A/C"),
            ("A/G", "/A"),
            ("/G", "G/A"),
            ("A/G", "/"),
        ];

        let expected = [
            Some(false),
            Some(true),
            Some(false),
            Some(true),
            None,
            Some(true),
            Some(true),
            Some(false),
        ];
        assert_eq!(align(&pairs, [0.5; 2]), expected);
    }

    #[test]
    fn palindromes_follow_letters_only_while_no_strand_differs() {
        assert_eq!(
            align(&[("A/G", "G/A"), ("A/T", "T/A")], [0.5; 2])[1],
            Some(true)
        );
        assert_eq!(align(&[("A/G", "T/C"), ("A/T", "T/A")], [0.5; 2])[1], None);
        assert_eq!(
            align(&[("A/G", "T/C"), ("A/T", "T/A")], [0.2, 0.25])[1],
            Some(false)
        );
        assert_eq!(
            align(&[("A/G", "T/C"), ("C/G", "C/G")], [0.2, 0.75])[1],
            Some(true)
        );
    }

    #[test]
    fn a_lone_c_cannot_be_placed_against_a_file_without_letters() {
        assert_eq!(
            align(&[("/", "C/"), ("/", "T/")], [0.5, 1.0]),
            [None, Some(false)]
        );
    }
}
