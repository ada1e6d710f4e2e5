//! The choice of kernel, and the portable integer ones: a block, or its transpose, times
//! columns of signed bytes; and bytes times bytes.

use std::sync::LazyLock;

use super::SIDE;
use super::block::Codes;
use super::tables::{self, Tables, Totals};

/// Columns of bytes that are multiplied together. Six of them carry a real number to 47 bits.
pub const DIGITS: usize = 6;

/// For each four inputs, each column's four bytes.
pub type Digits = [[[i8; 4]; DIGITS]; SIDE / 4];

pub const LANES: usize = 64;
/// The vectors on the other side of the lanes that the byte kernel is quickest with.
pub const GROUP: usize = 6;

/// Four entries, from −127 to 127, of each of 64 vectors.
pub type Lanes = [[i8; 4]; LANES];

/// For each column, the sum at each output.
#[derive(Clone)]
#[repr(C, align(64))]
pub struct Sums(pub [[i32; SIDE]; DIGITS]);

impl Sums {
    pub const ZERO: Self = Self([[0; SIDE]; DIGITS]);
}

/// The position of a block's column among the kernel's inputs or outputs. A mask takes every fourth
/// code of a word at once, so each 16 columns come as a transposed 4 × 4 square. Rows keep their
/// order.
#[inline(always)]
pub fn slot(column: usize) -> usize {
    column & !15 | (column & 3) << 2 | column >> 2 & 3
}

/// An implementation that this processor can run; there is no other way to make one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Kernel(Path);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Path {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Kernel {
    /// From the slowest to the fastest.
    pub fn available() -> Vec<Self> {
        let paths = [
            Some(Path::Portable),
            #[cfg(target_arch = "x86_64")]
            is_x86_feature_detected!("avx2").then_some(Path::Avx2),
            #[cfg(target_arch = "x86_64")]
            (is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("avx512vnni"))
                .then_some(Path::Avx512),
        ];
        paths.into_iter().flatten().map(Self).collect()
    }

    pub fn fastest() -> Self {
        static FASTEST: LazyLock<Kernel> =
            LazyLock::new(|| Kernel::available().pop().unwrap_or(Kernel(Path::Portable)));
        *FASTEST
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            Path::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Path::Avx2 => "AVX2",
            #[cfg(target_arch = "x86_64")]
            Path::Avx512 => "AVX-512 VNNI",
        }
    }

    /// The dot product of each lane with each of the others, whose entries go up to 128; at most
    /// 32,768 steps.
    #[allow(unsafe_code)]
    pub fn multiply<const COUNT: usize>(
        self,
        lanes: &[Lanes],
        others: &[[[u8; 4]; COUNT]],
    ) -> [[i32; LANES]; COUNT] {
        match self.0 {
            Path::Portable => {
                let mut sums = [[0; LANES]; COUNT];
                for (lanes, others) in lanes.iter().zip(others) {
                    for (sums, other) in sums.iter_mut().zip(others) {
                        let dot = |lane: &[i8; 4]| {
                            (0..4)
                                .map(|k| i32::from(lane[k]) * i32::from(other[k]))
                                .sum::<i32>()
                        };
                        for (sum, lane) in sums.iter_mut().zip(lanes) {
                            *sum += dot(lane);
                        }
                    }
                }
                sums
            }
            // SAFETY: `available` makes this path only after finding its instructions.
            #[cfg(target_arch = "x86_64")]
            Path::Avx2 => unsafe { super::x86::multiply_avx2(lanes, others) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Path::Avx512 => unsafe { super::x86::multiply_avx512(lanes, others) },
        }
    }

    /// Up to this many columns, one by one, are quicker than the tables for four.
    pub(super) fn most_columns_in_integers(self) -> usize {
        match self.0 {
            Path::Portable => 0,
            #[cfg(target_arch = "x86_64")]
            Path::Avx2 => 1,
            #[cfg(target_arch = "x86_64")]
            Path::Avx512 => 3,
        }
    }

    /// Adds a stripe of inputs to `totals`, while the same part of `next` is fetched into the
    /// cache.
    #[allow(unsafe_code)]
    #[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
    pub(super) fn look_up<const TRANSPOSED: bool>(
        self,
        codes: &Codes,
        next: &Codes,
        stripe: usize,
        tables: &Tables,
        totals: &mut Totals,
    ) {
        match self.0 {
            Path::Portable => tables::look_up::<TRANSPOSED>(codes, stripe, tables, totals),
            // SAFETY: `available` makes these paths only after finding AVX2, or AVX-512, which
            // includes it.
            #[cfg(target_arch = "x86_64")]
            Path::Avx2 | Path::Avx512 => unsafe {
                super::x86::look_up::<TRANSPOSED>(codes, next, stripe, tables, totals)
            },
        }
    }

    /// Adds the product with so many columns of digits to `sums`, while `next` is fetched into the
    /// cache. Both lists go by sixes, and the rest of the last six may be multiplied too.
    #[allow(unsafe_code)]
    #[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
    pub(super) fn add<const TRANSPOSED: bool>(
        self,
        codes: &Codes,
        next: &Codes,
        digits: &[Digits],
        columns: usize,
        sums: &mut [Sums],
    ) {
        let digits = &digits[..columns.div_ceil(DIGITS)];
        match self.0 {
            Path::Portable => {
                for (digits, sums) in digits.iter().zip(sums) {
                    portable::<TRANSPOSED>(codes, digits, sums);
                }
            }
            // SAFETY: `available` makes this path only after finding its instructions.
            #[cfg(target_arch = "x86_64")]
            Path::Avx2 => unsafe {
                super::x86::avx2::<TRANSPOSED>(codes, next, digits, columns, sums)
            },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Path::Avx512 => unsafe {
                super::x86::avx512::<TRANSPOSED>(codes, next, digits, columns, sums)
            },
        }
    }
}

fn portable<const TRANSPOSED: bool>(codes: &Codes, digits: &Digits, sums: &mut Sums) {
    let columns: [[i16; SIDE]; DIGITS] = std::array::from_fn(|digit| {
        std::array::from_fn(|input| digits[input / 4][digit][input % 4].into())
    });
    for output in 0..SIDE {
        let line: [i16; SIDE] = std::array::from_fn(|input| {
            let (row, col) = if TRANSPOSED {
                (input, slot(output))
            } else {
                (output, slot(input))
            };
            (codes.word(row, col / 16) >> (2 * (col % 16)) & 3) as i16
        });
        for (sums, column) in sums.0.iter_mut().zip(&columns) {
            sums[output] += line
                .iter()
                .zip(column)
                .map(|(&a, &b)| i32::from(a) * i32::from(b))
                .sum::<i32>();
        }
    }
}
