//! The packed kernels beside dense products.

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, Par};
use rayon::prelude::*;

use super::measure::{best_of, heading, row, time_program, timed, true_error};
use crate::formats::genotypes::GenotypeFormat;
use crate::formats::herd;
use crate::genetics::simulation::{Herd, Simulation};
use crate::numerics::dense::add_cross_product;
use crate::numerics::matrix::Matrix;
use crate::numerics::packed::{Coding, Kernel, Packed};
use crate::numerics::{normal, seeded};
use crate::problem::{Problem, Result};

fn simulate(animals: usize, snps: usize) -> Result<(Herd, Packed)> {
    let herd = Simulation {
        animals,
        genotyped: animals,
        snps,
        ..Simulation::default()
    }
    .run()?;
    let calls = herd
        .genotypes
        .as_ref()
        .map(|genotypes| genotypes.calls.clone())
        .unwrap_or_default();
    Ok((herd, calls))
}

/// With missing calls at 1.
fn unpacked(calls: &Packed) -> Matrix {
    let mut dense = Matrix::zeros(calls.rows(), calls.cols());
    let fill = |(row, out): (usize, &mut [f64])| {
        for (out, call) in out.iter_mut().zip(calls.row(row)) {
            *out = [0.0, 1.0, 2.0, 1.0][usize::from(call)];
        }
    };
    dense
        .data_mut()
        .par_chunks_mut(calls.cols())
        .enumerate()
        .for_each(fill);
    dense
}

fn check(packed: &Matrix, dense: impl Fn(usize, usize) -> f64) -> Result<()> {
    let agrees = (0..packed.rows()).all(|i| {
        (0..packed.cols().min(i + 1)).all(|j| (packed[(i, j)] - dense(i, j)).abs() < 1e-6)
    });
    if agrees {
        Ok(())
    } else {
        Err(Problem::internal("the packed and the dense product differ"))
    }
}

/// faer gets whichever layout of V suits it better.
fn dense_seconds(dense: &Matrix, right: &Matrix, left: &Matrix) -> f64 {
    let [right_columns, left_columns] = [right, left].map(|side| side.view().to_owned());
    let mut out = [left, right].map(|side| Mat::zeros(side.rows(), side.cols()));
    let by_columns = best_of(2, || {
        matmul(
            &mut out[0],
            Accum::Replace,
            dense.view(),
            &right_columns,
            1.0,
            Par::rayon(0),
        );
        matmul(
            &mut out[1],
            Accum::Replace,
            dense.view().transpose(),
            &left_columns,
            1.0,
            Par::rayon(0),
        );
    });
    by_columns.min(best_of(2, || {
        (dense.times(right), dense.transposed_times(left))
    }))
}

pub fn products(full: bool) -> Result<()> {
    let (animals, snps) = if full {
        (20_000, 50_000)
    } else {
        (4000, 20_000)
    };
    let calls = simulate(animals, snps)?.1;
    let mut random = seeded(1);
    let dense = unpacked(&calls);
    let grid = calls.grid().expect("simulated calls are whole shards");
    let fill = vec![1.0; snps];

    let read = best_of(3, || {
        dense
            .data()
            .par_chunks(1 << 20)
            .map(|part| part.iter().fold(0, |all, value| all ^ value.to_bits()))
            .reduce(|| 0, |a, b| a ^ b)
    });
    let title = format!(
        "Z·V plus Z'·V, {animals} × {snps}, 1% missing. Memory reads at {:.0} GB/s.",
        8e-9 * dense.data().len() as f64 / read
    );

    heading(
        &title,
        "Columns | faer on f64, ms | Kernel | Full precision, ms | Rough, ms | Times faster | Its largest error",
    );
    for width in [1, 4, 10, 24] {
        let [right, left] =
            [snps, animals].map(|rows| Matrix::from_fn(rows, width, |_, _| normal(&mut random)));
        let plain = dense_seconds(&dense, &right, &left);
        let expected = [dense.times(&right), dense.transposed_times(&left)];
        for kernel in Kernel::available().into_iter().rev().take(2) {
            let both = || {
                [
                    grid.product::<false>(kernel, Coding::Filled(&fill), &right),
                    grid.product::<true>(kernel, Coding::Filled(&fill), &left),
                ]
            };
            for (packed, dense) in both().into_iter().zip(&expected) {
                check(&packed?, |i, j| dense[(i, j)])?;
            }

            let roughly = || {
                [
                    grid.rough_product::<false>(kernel, &fill, &right),
                    grid.rough_product::<true>(kernel, &fill, &left),
                ]
            };
            let mut error = 0.0f64;
            for (rough, full) in roughly().into_iter().zip(both()) {
                error = error.max(true_error(&rough?, &full?));
            }

            let [full, rough] = [best_of(5, both), best_of(5, roughly)];
            row!(
                "{width} | {:.0} | {} | {:.1} | {:.1} | {:.1} | {error:.0e} SD",
                1e3 * plain,
                kernel.name(),
                1e3 * full,
                1e3 * rough,
                full / rough
            );
        }
    }

    Ok(())
}

pub fn relationships(full: bool) -> Result<()> {
    let (animals, snps) = if full { (5000, 50_000) } else { (2000, 10_000) };
    let (herd, calls) = simulate(animals, snps)?;
    let folder = tempfile::tempdir()?;
    let dense = unpacked(&calls).transposed();
    let fill = vec![1.0; snps];
    let mut product = Matrix::zeros(animals, animals);
    let (_, plain) = timed(|| add_cross_product(&mut product, &dense));
    herd::write(herd, folder.path(), GenotypeFormat::Bed)?;

    let plink = time_program(
        "plink2",
        &[
            "--bfile",
            "genotypes",
            "--allow-extra-chr",
            "--chr-set",
            "40",
            "--make-rel",
            "meanimpute",
            "triangle",
            "bin",
        ],
        folder.path(),
    )?;

    let title = format!(
        "G, {animals} × {snps}, 1% missing. faer's triangular product took {plain:.2} s, and \
         plink2 {}.",
        plink.map_or("is not installed".into(), |seconds| format!(
            "{seconds:.2} s"
        ))
    );
    heading(
        &title,
        "Kernel | Seconds | Times faster than faer | Times faster than plink2",
    );

    let grid = calls.grid().expect("simulated calls are whole shards");
    for kernel in Kernel::available().into_iter().rev().take(2) {
        check(&grid.gram(kernel, &fill)?, |i, j| product[(j, i)])?;
        let seconds = best_of(3, || grid.gram(kernel, &fill));
        row!(
            "{} | {seconds:.2} | {:.1} | {:.1}",
            kernel.name(),
            plain / seconds,
            plink.unwrap_or(f64::NAN) / seconds
        );
    }
    Ok(())
}
