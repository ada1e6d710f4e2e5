use proptest::prelude::*;
use rand::RngExt;

use super::*;
use crate::numerics::matrix::Matrix;
use crate::numerics::seeded;
use crate::testing::quick;

pub(super) fn random_codes(
    rows: usize,
    cols: usize,
    seed: u64,
) -> (Vec<Vec<u8>>, Packed, Vec<f64>) {
    let mut random = seeded(seed);
    let mut code = || {
        if random.random_bool(0.03) {
            MISSING
        } else {
            random.random_range(0..3)
        }
    };

    let codes: Vec<Vec<u8>> = (0..rows)
        .map(|_| (0..cols).map(|_| code()).collect())
        .collect();
    let mut builder = Builder::new(cols);
    for row in codes.iter() {
        builder.push(row);
    }

    (
        codes,
        builder.finish(),
        (0..cols).map(|col| (col % 19) as f64 / 9.5).collect(),
    )
}

pub(super) fn plain(codes: &[Vec<u8>], coding: Coding) -> Matrix {
    Matrix::from_fn(codes.len(), codes[0].len(), |i, j| {
        match (coding, codes[i][j]) {
            (Coding::Filled(fill), MISSING) => fill[j],
            (Coding::Filled(_), code) => code.into(),
            (Coding::Twos, code) => f64::from(code == 2),
            (Coding::Missing, code) => f64::from(code == MISSING),
        }
    })
}

proptest! {
    #![proptest_config(quick(12))]

    #[test]
    fn every_kernel_multiplies_like_the_dense_matrix(
        rows in 1..600usize,
        cols in 1..600usize,
        width in 1..20usize,
        seed: u64
    ) {
        let (codes, packed, fill) = random_codes(rows, cols, seed);
        let packed = packed.grid().unwrap();
        let right = Matrix::random(cols, width, &mut seeded(seed));
        let left = Matrix::random(rows, width, &mut seeded(seed));
        for kernel in Kernel::available() {
            for coding in [Coding::Filled(&fill), Coding::Twos, Coding::Missing] {
                let dense = plain(&codes, coding);
                packed
                    .product::<false>(kernel, coding, &right)
                    .unwrap()
                    .assert_close(&dense.times(&right), 1e-12);
                packed
                    .product::<true>(kernel, coding, &left)
                    .unwrap()
                    .assert_close(&dense.transposed_times(&left), 1e-12);
            }

            let dense = plain(&codes, Coding::Filled(&fill));
            packed
                .rough_product::<false>(kernel, &fill, &right)
                .unwrap()
                .assert_close(&dense.times(&right), 3e-4);
            packed
                .rough_product::<true>(kernel, &fill, &left)
                .unwrap()
                .assert_close(&dense.transposed_times(&left), 3e-4);
            packed
                .gram(kernel, &fill)
                .unwrap()
                .assert_close(&dense.times_transposed(&dense), 1e-13);
        }
    }

    #[test]
    fn crossing_selecting_and_turning_keep_the_codes(
        rows in 1..600usize,
        cols in 1..2400usize,
        seed: u64
    ) {
        let (codes, packed, fill) = random_codes(rows, cols, seed);
        let (other_codes, other, _) = random_codes(70, cols, !seed);
        let coding = Coding::Filled(&fill);
        packed.cross(&other, &fill).unwrap().assert_close(
            &plain(&codes, coding).times_transposed(&plain(&other_codes, coding)),
            1e-13,
        );

        let some_rows: Vec<u32> = (0..rows as u32).step_by(3).collect();
        let some_cols: Vec<u32> = (0..cols as u32).step_by(2).collect();
        let turned = packed
            .select_rows(&some_rows)
            .select_columns(some_cols.clone())
            .transposed(&Shelf::default())
            .unwrap();
        for (j, &col) in some_cols.iter().enumerate() {
            prop_assert_eq!(
                turned.row(j),
                some_rows
                    .iter()
                    .map(|&row| codes[row as usize][col as usize])
                    .collect::<Vec<_>>()
            );
        }

        let concordance = Concordance::new(&packed.words(0), &other.words(0), cols);
        let pairs: Vec<_> = codes[0]
            .iter()
            .zip(&other_codes[0])
            .filter(|(a, b)| **a != MISSING && **b != MISSING)
            .collect();
        prop_assert_eq!(concordance.compared, pairs.len());
        prop_assert_eq!(
            concordance.different,
            pairs.iter().filter(|(a, b)| a != b).count()
        );

        prop_assert_eq!(
            concordance.opposite,
            pairs.iter().filter(|(a, b)| a.abs_diff(**b) == 2).count()
        );
    }
}

#[test]
fn the_largest_codes_and_digits_do_not_overflow() {
    let mut builder = Builder::new(700);
    for _ in 0..300 {
        builder.push(&[MISSING; 700]);
    }
    let packed = builder.finish();
    let packed = packed.grid().unwrap();
    // Every digit of this value but the first is −128.
    let value = -(0x3f80_8080_8080u64 as f64) / (1u64 << 46) as f64;
    let v = Matrix::from_fn(700, 1, |i, _| if i == 0 { 1.0 } else { value });
    for kernel in Kernel::available() {
        let sums = packed
            .product::<false>(kernel, Coding::Filled(&[2.0; 700]), &v)
            .unwrap();
        sums.assert_close(&Matrix::ones(300).scaled(2.0 + 2.0 * 699.0 * value), 1e-13);
    }
}

#[test]
fn a_rough_product_keeps_each_column_to_its_own_scale_over_many_spans() {
    let (codes, packed, fill) = random_codes(40, 3000, 2);
    let scales = [1e-200, 0.0, 1.0, 1e200, f64::NAN];
    let plain_columns = Matrix::random(3000, 5, &mut seeded(1));
    let v = Matrix::from_fn(3000, 5, |i, j| scales[j] * plain_columns[(i, j)]);
    let expected = plain(&codes, Coding::Filled(&fill)).times(&v);
    for kernel in Kernel::available() {
        let found = packed
            .grid()
            .unwrap()
            .rough_product::<false>(kernel, &fill, &v)
            .unwrap();
        for j in 0..4 {
            found
                .col_range(j..j + 1)
                .assert_close(&expected.col_range(j..j + 1), 3e-4);
        }
        assert!(found.column(4).iter().all(|value| value.is_nan()));
    }
}

#[test]
fn the_result_is_the_same_on_any_number_of_threads_and_nan_is_not_lost() {
    let (_, packed, fill) = random_codes(900, 800, 4);
    let mut v = Matrix::random(800, 5, &mut seeded(1));
    let on = |threads| {
        rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .unwrap()
    };

    let product = || packed.times(Coding::Filled(&fill), &v).unwrap();
    assert_eq!(on(1).install(product), on(3).install(product));
    v[(5, 1)] = f64::NAN;
    v[(5, 4)] = f64::NAN;

    let spoilt = packed.times(Coding::Filled(&fill), &v).unwrap();
    assert_eq!(
        Vec::from_iter(spoilt.row(0).iter().map(|value| value.is_nan())),
        [false, true, false, false, true]
    );
}

#[test]
fn every_byte_kernel_gives_the_plain_sums_even_at_the_extremes() {
    use rand::RngExt;
    let mut random = crate::numerics::seeded(2);
    let mut lanes: Vec<Lanes> = (0..37)
        .map(|_| std::array::from_fn(|_| std::array::from_fn(|_| random.random_range(-127..=127))))
        .collect();
    let mut others: Vec<[[u8; 4]; 6]> = (0..37)
        .map(|_| std::array::from_fn(|_| std::array::from_fn(|_| random.random_range(0..=128))))
        .collect();
    lanes[0] = [[127; 4]; LANES];
    lanes[1] = [[-127; 4]; LANES];
    others[0] = [[128; 4]; 6];
    others[1] = [[128; 4]; 6];

    let sum = |other: usize, lane: usize| {
        (0..37 * 4)
            .map(|k| i32::from(lanes[k / 4][lane][k % 4]) * i32::from(others[k / 4][other][k % 4]))
            .sum()
    };
    let expected: [[i32; LANES]; 6] =
        std::array::from_fn(|other| std::array::from_fn(|lane| sum(other, lane)));
    for kernel in Kernel::available() {
        assert_eq!(kernel.multiply(&lanes, &others), expected);
    }
}

#[test]
fn a_product_of_the_wrong_size_is_an_error() {
    let (_, packed, fill) = random_codes(30, 20, 4);
    assert!(
        packed
            .times(Coding::Filled(&fill), &Matrix::ones(21))
            .is_err()
    );
    assert!(
        packed
            .transposed_times(Coding::Twos, &Matrix::ones(20))
            .is_err()
    );
    assert!(packed.cross(&random_codes(30, 21, 4).1, &fill).is_err());
}
