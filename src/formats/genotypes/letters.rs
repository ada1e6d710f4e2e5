//! Calls that come as pairs of letters, in any order of samples and SNPs.
//!
//! The counted allele is the later in the alphabet: B of A and B, and 2 of 1 and 2. That holds
//! where a file shows only one of the two as well, so that a calf reads the same alone as in a
//! herd. Only a lone C or G cannot be placed.

use std::collections::{BTreeMap, BTreeSet};

use super::Samples;
use super::letter_rows::LetterRows;
use crate::formats::limits;
use crate::genetics::inputs::data::Texts;
use crate::genetics::inputs::genotypes::Chip;
use crate::guess::Notes;
use crate::numerics::packed::{MISSING, RowWriter, Shelf};
use crate::problem::{Problem, Result, excerpt};
use crate::warning::Finding;

pub struct LetterCalls {
    shelf: Shelf,
    samples: usize,
    /// Each SNP's letters in the order they were met, 0 for none yet. The first is counted until
    /// the end.
    alleles: Vec<[u8; 2]>,
    rows: LetterRows,
    half_missing: BTreeMap<usize, usize>,
    /// Whether the letters are Illumina's A and B, so that both are known before both are met.
    pub illumina: bool,
}

/// Whose call it is, and at which SNP.
pub struct Call<'a> {
    pub sample: usize,
    pub id: &'a str,
    pub snp: usize,
    pub name: &'a str,
}

impl LetterCalls {
    pub fn new(shelf: &Shelf) -> Self {
        Self {
            shelf: shelf.clone(),
            samples: 0,
            alleles: Vec::new(),
            rows: LetterRows::new(shelf),
            half_missing: BTreeMap::new(),
            illumina: false,
        }
    }

    pub fn set(
        &mut self,
        Call {
            sample,
            id,
            snp,
            name,
        }: Call,
        pair: [u8; 2],
    ) -> Result<()> {
        if sample >= self.samples || snp >= self.alleles.len() {
            self.samples = self.samples.max(sample + 1);
            self.alleles.resize(
                self.alleles.len().max(snp + 1),
                if self.illumina { *b"BA" } else { [0; 2] },
            );
            limits::check_calls(self.samples, self.alleles.len(), &self.shelf)?;
        }

        match pair
            .iter()
            .filter(|letter| matches!(letter, b'0' | b'-' | b'N' | b'.'))
            .count()
        {
            0 => {}
            1 => {
                *self.half_missing.entry(sample).or_default() += 1;
                return Ok(());
            }
            _ => return Ok(()),
        }

        let mut copies = 0;
        for letter in pair.map(|letter| letter.to_ascii_uppercase()) {
            let known = &mut self.alleles[snp];
            let Some(at) = known
                .iter()
                .position(|&allele| allele == letter || allele == 0)
                .filter(|_| letter.is_ascii_alphanumeric())
            else {
                let letter = char::from(letter).to_string();
                let seen = String::from_utf8_lossy(known).replace('\0', "");
                let detail = format!(
                    "{} has the allele \"{letter}\" at {}, whose two alleles are {seen}",
                    excerpt(id),
                    excerpt(name)
                );
                return Err(Problem::file(detail)
                    .in_column(name)
                    .with_value(&letter)
                    .about([id]));
            };
            known[at] = letter;
            copies += u8::from(at == 0);
        }

        let word = self
            .rows
            .word(sample, snp / 16, self.alleles.len().div_ceil(16))?;
        let shift = 2 * (snp % 16);
        let before = (*word >> shift & 3) as u8;
        if before != MISSING && before != copies {
            let detail = format!(
                "{} has two different calls at {}",
                excerpt(id),
                excerpt(name)
            );
            return Err(Problem::file(detail).about([id]));
        }

        *word &= !(u32::from(MISSING ^ copies) << shift);
        Ok(())
    }

    /// A and B, or 1 and 2, where the whole file has both and no others.
    fn two_letter_alphabet(&self) -> Option<[u8; 2]> {
        let met: BTreeSet<u8> = self
            .alleles
            .iter()
            .flatten()
            .copied()
            .filter(|&letter| letter != 0)
            .collect();
        [*b"AB", *b"12"]
            .into_iter()
            .find(|pair| met.iter().eq(pair))
    }

    pub(super) fn finish(
        mut self,
        ids: Texts,
        mut chip: Chip,
        mut notes: Notes,
    ) -> Result<Samples> {
        let alphabet = self.two_letter_alphabet();
        let mut flips = vec![0u32; chip.len().div_ceil(16)];
        for (at, (snp, mut letters)) in chip.snps.iter_mut().zip(self.alleles).enumerate() {
            if let (Some(pair), 1..) = (alphabet, letters[0]) {
                letters[1] = pair[usize::from(letters[0] == pair[0])];
            }
            if letters[1] > letters[0] || matches!(letters, [b'A' | b'1', 0]) {
                letters.reverse();
                flips[at / 16] |= 1 << (2 * (at % 16));
            }
            snp.alleles = letters.map(|letter| {
                if letter == 0 {
                    String::new()
                } else {
                    char::from(letter).into()
                }
            });
        }

        let mut writer = RowWriter::new(chip.len(), &self.shelf);
        for sample in 0..ids.len() {
            let mut row = self.rows.take(sample, flips.len())?;
            // 0 and 2 differ in their high bit, and are the codes whose low bit is clear.
            for (word, flip) in row.iter_mut().zip(&flips) {
                *word ^= (!*word & flip) << 1;
            }
            writer.push_words(row)?;
        }

        let halves = self
            .half_missing
            .iter()
            .map(|(&sample, count)| Finding::new(ids.get(sample)).noting(format!("{count} calls")));
        notes.list(
            "half_missing_calls",
            "Samples with calls that have only one allele, taken as missing",
            halves,
        );

        Ok(Samples {
            ids,
            lines: Vec::new(),
            chip,
            calls: writer.finish()?,
            notes,
        })
    }
}
