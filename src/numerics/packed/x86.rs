//! The kernels in AVX2 and in AVX-512 VNNI. Each step of an integer one spreads two-bit codes to
//! bytes, four inputs to an output lane, and multiplies them by four digits that are the same in
//! every lane.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::block::Codes;
use super::kernel::{DIGITS, Digits, LANES, Lanes, Sums};
use super::tables::{Tables, Totals};

/// Sixteen lanes of 32 bits.
type Sixteen = [__m256i; 2];

/// Turns four rows of four bytes, so that each lane holds one byte of four rows.
const TURN: [u8; 16] = [0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15];

#[inline(always)]
fn tile<const TRANSPOSED: bool>(codes: &Codes, output: usize, input: usize) -> &[u8; 64] {
    &codes.0.as_chunks().0[if TRANSPOSED {
        16 * input + output
    } else {
        16 * output + input
    }]
}

#[inline(always)]
fn four_rows(tile: &[u8; 64], step: usize) -> __m128i {
    bytemuck::cast(tile.as_chunks::<16>().0[step])
}

#[inline]
#[target_feature(enable = "sse")]
fn prefetch(codes: &Codes, line: usize) {
    _mm_prefetch::<_MM_HINT_T1>(codes.0[64 * line..].as_ptr().cast());
}

/// A tile's four steps, each for sixteen outputs.
#[inline]
#[target_feature(enable = "avx2")]
fn spread<const TRANSPOSED: bool>(tile: &[u8; 64]) -> [Sixteen; 4] {
    let three = _mm256_set1_epi8(3);
    let turn = _mm256_broadcastsi128_si256(bytemuck::cast(TURN));
    let shifts = [
        _mm256_setr_epi32(0, 0, 0, 0, 2, 2, 2, 2),
        _mm256_setr_epi32(4, 4, 4, 4, 6, 6, 6, 6),
    ];

    let rows: Sixteen = bytemuck::cast(*tile);
    let mut steps = [rows; 4];
    for (step, bytes) in steps.iter_mut().enumerate() {
        for half in 0..2 {
            let moved = if TRANSPOSED {
                let four = _mm256_broadcastsi128_si256(four_rows(tile, step));
                _mm256_srlv_epi32(_mm256_shuffle_epi8(four, turn), shifts[half])
            } else {
                _mm256_srl_epi32(rows[half], _mm_cvtsi32_si128(2 * step as i32))
            };
            bytes[half] = _mm256_and_si256(moved, three);
        }
    }
    steps
}

/// The sums take twelve of the sixteen registers. Inlined, this loop would spill them.
#[inline(never)]
#[target_feature(enable = "avx2")]
fn add_steps<const USED: usize>(
    steps: &[Sixteen],
    digits: &[[[i8; 4]; DIGITS]],
    sums: &mut Sums,
    output: usize,
) {
    let mut short = [[_mm256_setzero_si256(); 2]; USED];
    for (bytes, digits) in steps.iter().zip(digits) {
        for (short, digits) in short.iter_mut().zip(digits) {
            let digits = _mm256_set1_epi32(bytemuck::cast(*digits));
            short[0] = _mm256_add_epi16(short[0], _mm256_maddubs_epi16(bytes[0], digits));
            short[1] = _mm256_add_epi16(short[1], _mm256_maddubs_epi16(bytes[1], digits));
        }
    }

    let ones = _mm256_set1_epi16(1);
    for (sums, short) in sums.0.iter_mut().zip(short) {
        let sums = &mut sums.as_chunks_mut::<16>().0[output];
        let mut wide: Sixteen = bytemuck::cast(*sums);
        for half in 0..2 {
            wide[half] = _mm256_add_epi32(wide[half], _mm256_madd_epi16(short[half], ones));
        }
        *sums = bytemuck::cast(wide);
    }
}

/// The codes of sixteen outputs are spread to bytes once, and then serve all the digits.
#[target_feature(enable = "avx2")]
pub fn avx2<const TRANSPOSED: bool>(
    codes: &Codes,
    next: &Codes,
    digits: &[Digits],
    columns: usize,
    sums: &mut [Sums],
) {
    // A step adds at most 2·3·128 to a 16-bit lane, so this many tiles fit before widening.
    const TILES: usize = 8;

    let mut bytes = [[[_mm256_setzero_si256(); 2]; 4]; TILES];
    for output in 0..16 {
        for first in [0, TILES] {
            for (input, bytes) in (first..first + TILES).zip(&mut bytes) {
                prefetch(next, 16 * output + input);
                *bytes = spread::<TRANSPOSED>(tile::<TRANSPOSED>(codes, output, input));
            }

            let steps = bytes.as_flattened();
            for (call, (digits, sums)) in digits.iter().zip(&mut *sums).enumerate() {
                let digits = &digits[4 * first..];
                match columns - call * DIGITS {
                    ..=2 => add_steps::<2>(steps, digits, sums, output),
                    3..=4 => add_steps::<4>(steps, digits, sums, output),
                    _ => add_steps::<DIGITS>(steps, digits, sums, output),
                }
            }
        }
    }
}

#[target_feature(enable = "avx512bw,avx512vnni")]
pub fn avx512<const TRANSPOSED: bool>(
    codes: &Codes,
    next: &Codes,
    digits: &[Digits],
    columns: usize,
    sums: &mut [Sums],
) {
    for (call, (digits, sums)) in digits.iter().zip(sums).enumerate() {
        match columns - call * DIGITS {
            ..=2 => add_block::<TRANSPOSED, 2>(codes, next, digits, sums),
            3..=4 => add_block::<TRANSPOSED, 4>(codes, next, digits, sums),
            _ => add_block::<TRANSPOSED, DIGITS>(codes, next, digits, sums),
        }
    }
}

#[inline(never)]
#[target_feature(enable = "avx512bw,avx512vnni")]
fn add_block<const TRANSPOSED: bool, const USED: usize>(
    codes: &Codes,
    next: &Codes,
    digits: &Digits,
    sums: &mut Sums,
) {
    const TILES: usize = 4;
    let three = _mm512_set1_epi8(3);
    let turn = _mm512_broadcast_i32x4(bytemuck::cast(TURN));
    let shifts = _mm512_setr_epi32(0, 0, 0, 0, 2, 2, 2, 2, 4, 4, 4, 4, 6, 6, 6, 6);
    for first in (0..16).step_by(TILES) {
        let mut wide = [[_mm512_setzero_si512(); TILES]; USED];
        for input in 0..16 {
            for step in 0..4 {
                prefetch(next, 16 * first + 4 * input + step);
                let mut bytes = [three; TILES];
                for (at, bytes) in bytes.iter_mut().enumerate() {
                    let tile = tile::<TRANSPOSED>(codes, first + at, input);
                    let moved = if TRANSPOSED {
                        _mm512_srlv_epi32(
                            _mm512_shuffle_epi8(
                                _mm512_broadcast_i32x4(four_rows(tile, step)),
                                turn,
                            ),
                            shifts,
                        )
                    } else {
                        // SAFETY: the reference covers the 64 bytes that are read.
                        let rows = unsafe { _mm512_loadu_si512(tile.as_ptr().cast()) };
                        _mm512_srl_epi32(rows, _mm_cvtsi32_si128(2 * step as i32))
                    };
                    *bytes = _mm512_and_si512(moved, three);
                }

                for (wide, digits) in wide.iter_mut().zip(&digits[4 * input + step]) {
                    let digits = _mm512_set1_epi32(bytemuck::cast(*digits));
                    for at in 0..TILES {
                        wide[at] = _mm512_dpbusd_epi32(wide[at], bytes[at], digits);
                    }
                }
            }
        }

        for (sums, wide) in sums.0.iter_mut().zip(wide) {
            for (sums, wide) in sums.as_chunks_mut::<16>().0[first..].iter_mut().zip(wide) {
                let target: *mut __m512i = sums.as_mut_ptr().cast();
                // SAFETY: the reference covers the 64 bytes that are read and written.
                unsafe {
                    _mm512_storeu_si512(target, _mm512_add_epi32(_mm512_loadu_si512(target), wide))
                };
            }
        }
    }
}

#[target_feature(enable = "avx2")]
pub fn multiply_avx2<const COUNT: usize>(
    lanes: &[Lanes],
    others: &[[[u8; 4]; COUNT]],
) -> [[i32; LANES]; COUNT] {
    let mut sums = [[0; LANES]; COUNT];
    let ones = _mm256_set1_epi16(1);
    for quarter in 0..4 {
        let mut wide = [[_mm256_setzero_si256(); 2]; COUNT];
        for (lanes, others) in lanes.iter().zip(others) {
            let signed: [__m256i; 2] = bytemuck::cast(lanes.as_chunks::<16>().0[quarter]);
            for (wide, other) in wide.iter_mut().zip(others) {
                let other = _mm256_set1_epi32(bytemuck::cast(*other));
                for half in 0..2 {
                    wide[half] = _mm256_add_epi32(
                        wide[half],
                        _mm256_madd_epi16(_mm256_maddubs_epi16(other, signed[half]), ones),
                    );
                }
            }
        }

        for (sums, wide) in sums.iter_mut().zip(wide) {
            sums.as_chunks_mut::<16>().0[quarter] = bytemuck::cast(wide);
        }
    }

    sums
}

#[target_feature(enable = "avx512bw,avx512vnni")]
pub fn multiply_avx512<const COUNT: usize>(
    lanes: &[Lanes],
    others: &[[[u8; 4]; COUNT]],
) -> [[i32; LANES]; COUNT] {
    let mut wide = [[_mm512_setzero_si512(); 4]; COUNT];
    for (lanes, others) in lanes.iter().zip(others) {
        // SAFETY: both types are 256 bytes, of which any pattern is valid.
        let signed = unsafe { std::mem::transmute::<Lanes, [__m512i; 4]>(*lanes) };
        for (wide, other) in wide.iter_mut().zip(others) {
            let other = _mm512_set1_epi32(bytemuck::cast(*other));
            for quarter in 0..4 {
                wide[quarter] = _mm512_dpbusd_epi32(wide[quarter], other, signed[quarter]);
            }
        }
    }
    // SAFETY: as above.
    wide.map(|wide| unsafe { std::mem::transmute::<[__m512i; 4], [i32; LANES]>(wide) })
}

/// Turns each square of four rows by four codes, so that a byte holds four rows of one column.
#[inline]
#[target_feature(enable = "avx2")]
fn turn_squares(rows: __m256i) -> __m256i {
    let moved = _mm256_and_si256(
        _mm256_xor_si256(rows, _mm256_srli_epi64::<30>(rows)),
        _mm256_set1_epi64x(0xcccc_cccc),
    );
    let rows = _mm256_xor_si256(
        rows,
        _mm256_xor_si256(moved, _mm256_slli_epi64::<30>(moved)),
    );

    let swapped = _mm256_shuffle_epi32::<0x4e>(rows);
    let low = 0x0f0f_0f0f_0f0f_0f0f;
    let moved = _mm256_blend_epi32::<0xcc>(
        _mm256_slli_epi32::<4>(swapped),
        _mm256_srli_epi32::<4>(swapped),
    );
    let kept = _mm256_setr_epi64x(low, !low, low, !low);
    _mm256_or_si256(
        _mm256_and_si256(kept, rows),
        _mm256_andnot_si256(kept, moved),
    )
}

#[target_feature(enable = "avx2")]
pub fn look_up<const TRANSPOSED: bool>(
    codes: &Codes,
    next: &Codes,
    stripe: usize,
    tables: &Tables,
    totals: &mut Totals,
) {
    // For each tile of outputs and each of the stripe's two tiles of inputs, every byte as an
    // offset in its table.
    let offsets_of = |at: usize| {
        let halves: [__m256i; 2] =
            bytemuck::cast(*tile::<TRANSPOSED>(codes, at / 2, 2 * stripe + at % 2));
        let bytes: [__m128i; 4] = bytemuck::cast(if TRANSPOSED {
            [turn_squares(halves[0]), turn_squares(halves[1])]
        } else {
            halves
        });
        let widen = |at: usize| _mm256_slli_epi16::<5>(_mm256_cvtepu8_epi16(bytes[at]));
        bytemuck::cast([widen(0), widen(1), widen(2), widen(3)])
    };

    let mut offsets = [[0u64; 16]; 32];
    for (at, offsets) in offsets.iter_mut().enumerate() {
        *offsets = offsets_of(at);
    }

    // SAFETY: it reads through a reference. Being volatile, one load brings four offsets, and loads
    // are the limit here.
    let four = |offsets: &u64| unsafe { std::ptr::read_volatile(offsets) };
    let entry = |table: usize, offsets: u64, at: usize| {
        let offset = usize::from((offsets >> (16 * at)) as u16);
        // SAFETY: an offset is a byte times the size of an entry, and a table has more than 256
        // entries.
        unsafe { _mm256_loadu_pd(tables.0[table].as_ptr().byte_add(offset).cast()) }
    };

    for (output, totals) in totals.0.as_chunks_mut::<16>().0.iter_mut().enumerate() {
        for line in 0..2 {
            prefetch(next, 32 * stripe + 2 * output + line);
        }
        let offsets = [&offsets[2 * output], &offsets[2 * output + 1]];
        if TRANSPOSED {
            for (quarter, totals) in totals.as_chunks_mut::<4>().0.iter_mut().enumerate() {
                let mut sums: [__m256d; 4] = bytemuck::cast(*totals);
                for table in 0..8 {
                    let offsets = four(&offsets[table / 4][4 * (table % 4) + quarter]);
                    for (at, sum) in sums.iter_mut().enumerate() {
                        *sum = _mm256_add_pd(*sum, entry(table, offsets, at));
                    }
                }
                *totals = bytemuck::cast(sums);
            }
        } else {
            for (row, total) in totals.iter_mut().enumerate() {
                let mut sum = bytemuck::cast(*total);
                let offsets = [four(&offsets[0][row]), four(&offsets[1][row])];
                for table in 0..8 {
                    sum = _mm256_add_pd(sum, entry(table, offsets[table / 4], table % 4));
                }
                *total = bytemuck::cast(sum);
            }
        }
    }
}
