//! Rows of packed calls that are filled in any order. Most files finish one sample before the next,
//! so rows that have been left can go to a scratch file when memory is short.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Seek, Write};
use std::os::unix::fs::FileExt;

use crate::formats::limits;
use crate::numerics::packed::{Allowance, Shelf};
use crate::problem::Result;

pub(super) struct LetterRows {
    shelf: Shelf,
    /// Empty for a row that has no call yet, or is in the file.
    rows: Vec<Vec<u32>>,
    /// Those that are not empty.
    held: Vec<usize>,
    held_words: usize,
    allowance: Allowance,
    file: Option<File>,
    /// The offset and the words of each row in the file.
    in_file: HashMap<usize, (u64, usize)>,
    /// Whether a row in the file was needed again. Putting more there would only be slow.
    is_unsorted: bool,
}

impl LetterRows {
    pub fn new(shelf: &Shelf) -> Self {
        Self {
            shelf: shelf.clone(),
            rows: Vec::new(),
            held: Vec::new(),
            held_words: 0,
            allowance: shelf.allowance(),
            file: None,
            in_file: HashMap::new(),
            is_unsorted: false,
        }
    }

    /// One word of a sample's row. Where the row is too short for that, it is filled with missing
    /// calls up to `length` words.
    #[inline]
    pub fn word(&mut self, sample: usize, at: usize, length: usize) -> Result<&mut u32> {
        if self.rows.get(sample).is_none_or(|row| row.len() <= at) {
            self.lengthen(sample, length)?;
        }
        Ok(&mut self.rows[sample][at])
    }

    #[cold]
    fn lengthen(&mut self, sample: usize, length: usize) -> Result<()> {
        self.rows
            .resize(self.rows.len().max(sample + 1), Vec::new());
        let added = length - self.rows[sample].len();
        self.is_unsorted |= self.in_file.contains_key(&sample);
        let row = self.take(sample, length)?;

        self.held_words += added;
        if 16 * self.held_words > limits::UNSORTED_CALLS {
            let what = "calls in a file that is not in the order of its samples";
            return Err(limits::passed(what, limits::UNSORTED_CALLS));
        }
        if added == length {
            self.held.push(sample);
        }
        self.rows[sample] = row;
        if !self.allowance.grow(4 * added) && !self.is_unsorted {
            self.move_to_file_all_but(sample)?;
        }
        Ok(())
    }

    fn move_to_file_all_but(&mut self, current: usize) -> Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(self.shelf.scratch_file()?),
        };
        for sample in self.held.extract_if(.., |sample| *sample != current) {
            let row = std::mem::take(&mut self.rows[sample]);
            self.in_file
                .insert(sample, (file.stream_position()?, row.len()));
            file.write_all(bytemuck::cast_slice(&row))?;
            self.held_words -= row.len();
        }
        self.allowance = self.shelf.allowance();
        Ok(())
    }

    /// A sample's row, filled up with missing calls to so many words.
    pub fn take(&mut self, sample: usize, length: usize) -> Result<Vec<u32>> {
        let mut row = self
            .rows
            .get_mut(sample)
            .map(std::mem::take)
            .unwrap_or_default();
        if let Some((file, (offset, words))) = self.file.as_ref().zip(self.in_file.remove(&sample))
        {
            row.resize(words, 0);
            file.read_exact_at(bytemuck::cast_slice_mut(&mut row), offset)?;
        }
        row.resize(length, u32::MAX);
        Ok(row)
    }
}
