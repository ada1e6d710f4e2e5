//! Matrices of many shards, in memory, in files and among ranks, against plain rows of codes.

use proptest::prelude::*;
use rand::RngExt;
use rand::seq::SliceRandom;

use super::tests::{plain, random_codes};
use super::*;
use crate::numerics::matrix::Matrix;
use crate::numerics::{Precision, seeded};
use crate::problem::Code;
use crate::progress::Progress;
use crate::testing::{among_threads, quick};

/// Batches with chips of their own, joined on some columns, of which some rows are taken in another
/// order. Returns the codes that this should come to.
fn joined(sizes: &[usize], cols: usize, seed: u64, shelf: &Shelf) -> (Vec<Vec<u8>>, Packed) {
    let mut random = seeded(seed);
    let mut all_codes = Vec::new();
    let mut parts = Vec::new();
    for &rows in sizes {
        let width = cols + random.random_range(0..400);
        let (codes, batch, _) = random_codes(rows, width, random.random());
        let mut positions = Vec::from_iter(0..width as u32);
        positions.shuffle(&mut random);
        if random.random() {
            positions[..cols].sort_unstable();
        }

        let column = |&position: &u32| {
            let is_swapped = random.random_bool(0.3);
            random.random_bool(0.9).then_some(Column {
                position,
                is_swapped,
            })
        };
        let columns = Vec::from_iter(positions[..cols].iter().map(column));
        for row in codes {
            let code = |column: &Option<Column>| match column {
                None => MISSING,
                Some(Column {
                    position,
                    is_swapped,
                }) => match row[*position as usize] {
                    code @ 0..=2 if *is_swapped => 2 - code,
                    code => code,
                },
            };
            all_codes.push(Vec::from_iter(columns.iter().map(code)));
        }
        parts.push(batch.copied(shelf).unwrap().with_columns(&columns));
    }

    let mut rows = Vec::from_iter(0..all_codes.len() as u32);
    rows.shuffle(&mut random);
    rows.truncate(random.random_range(rows.len().div_ceil(2)..=rows.len()));
    rows.push(rows[0]);
    let codes = rows.iter().map(|&row| all_codes[row as usize].clone());
    (
        codes.collect(),
        Packed::stacked(cols, parts).select_rows(&rows),
    )
}

/// Checks every kind of product and of reading, and returns the products.
fn check(codes: &[Vec<u8>], packed: &Packed, width: usize) -> Vec<Matrix> {
    let fill = Vec::from_iter((0..packed.cols()).map(|col| (col % 19) as f64 / 9.5));
    let right = Matrix::random(packed.cols(), width, &mut seeded(1));
    let left = Matrix::random(packed.rows(), width, &mut seeded(2));

    let mut products = Vec::new();
    let mut expect = |found: [Matrix; 2], coding: Coding, bound: f64| {
        let dense = plain(codes, coding);
        found[0].assert_close(&dense.times(&right), bound);
        found[1].assert_close(&dense.transposed_times(&left), bound);
        products.extend(found);
    };
    for coding in [Coding::Filled(&fill), Coding::Twos, Coding::Missing] {
        let found = [
            packed.times(coding, &right),
            packed.transposed_times(coding, &left),
        ];
        expect(found.map(Result::unwrap), coding, 1e-11);
    }
    for (precision, bound) in [(Precision::Full, 1e-11), (Precision::Rough, 1e-3)] {
        let found = [
            packed.filled_product::<false>(precision, &fill, &right),
            packed.filled_product::<true>(precision, &fill, &left),
        ];
        expect(found.map(Result::unwrap), Coding::Filled(&fill), bound);
    }

    let gathered = packed.gathered();
    assert!((0..codes.len()).all(|row| gathered.row(row) == codes[row]));
    assert_eq!(packed.row(codes.len() / 2), codes[codes.len() / 2]);

    let rows = codes.len() as u32;
    let pairs = Vec::from_iter((0..rows).rev().map(|row| [row, row * row % rows / 3]));
    let found = packed.concordances(&pairs, &Progress::default()).unwrap();
    for (pair, found) in pairs.iter().zip(found) {
        let [one, other] = pair.map(|row| pack(&codes[row as usize]));
        assert_eq!(found, Concordance::new(&one, &other, packed.cols()));
    }
    products
}

proptest! {
    #![proptest_config(quick(10))]

    #[test]
    fn joined_batches_give_the_same_bits_in_memory_in_files_and_on_any_ranks(
        sizes in prop::collection::vec(20..700usize, 1..6),
        cols in 40..600usize,
        width in 1..7usize,
        seed: u64
    ) {
        let (codes, packed) = joined(&sizes, cols, seed, &Shelf::default());
        let expected = check(&codes, &packed, width);

        let on_disk = Shelf::new(&std::env::temp_dir(), 40_000);
        for shelf in [on_disk, among_threads(2), among_threads(3), among_threads(7)] {
            let (_, packed) = joined(&sizes, cols, seed, &shelf);
            prop_assert_eq!(packed.is_spread(), shelf.peers().is_some());
            prop_assert!(check(&codes, &packed, width) == expected);
        }
    }
}

#[test]
fn rows_and_columns_are_written_to_the_same_shards_and_memory_keeps_to_its_limit() {
    let (codes, whole, _) = random_codes(2 * SHARD_ROWS + 301, 270, 3);
    let expected = check(&codes, &whole, 2);
    let limit = 1_500_000;

    for ranks in [1, 3] {
        let peers = among_threads(ranks).peers().cloned();
        let shelf = Shelf::new(&std::env::temp_dir(), limit).among(peers);
        let by_rows = whole.copied(&shelf).unwrap();
        let by_columns = whole
            .transposed(&shelf)
            .unwrap()
            .transposed(&shelf)
            .unwrap();
        assert!((1..=limit).contains(&shelf.memory_taken()));

        for packed in [by_rows, by_columns] {
            let rows = Vec::from_iter(packed.shards().map(|shard| shard.rows));
            assert_eq!(rows, [SHARD_ROWS, SHARD_ROWS, 301]);
            assert!(check(&codes, &packed, 2) == expected);
        }
        assert_eq!(shelf.memory_taken(), 0);
    }
}

#[test]
fn a_sum_over_shards_keeps_whole_numbers_and_nan() {
    let (codes, packed) = joined(&[300, 20, 500], 100, 1, &Shelf::default());
    let mut v = Matrix::from_fn(packed.rows(), 2, |_, _| 1.0);
    v[(7, 1)] = f64::NAN;
    let zeros = Coding::Filled(&[0.0; 100]);
    let sums = packed.transposed_times(zeros, &v).unwrap();
    assert_eq!(sums.column(0), plain(&codes, zeros).column_sums());
    assert!(sums.column(1).iter().all(|sum| sum.is_nan()));
}

#[test]
fn a_rank_s_fault_comes_back_with_its_number() {
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Unknown;
    impl Recipe for Unknown {
        const NAME: &str = "nothing";
    }

    let shelf = among_threads(3);
    let order = Unknown.order(shelf.peers().unwrap(), 2, 1).unwrap();
    let problem = order.wait().err().unwrap();
    assert_eq!(problem.code, Code::Internal);
    assert!(problem.detail.ends_with("nothing (on rank 2)"));
}
