//! Step 3 for many directions. Its dense matrix takes minutes and a gigabyte at national size, and
//! directions differ mostly in how much information they have. So there it is made for three
//! anchors, and each other direction lies between two of them.

use crate::numerics::matrix::Matrix;

/// With a dense matrix of fewer rows, every direction is an anchor. Tests have a limit at which the
/// exact values can still be had.
const FEWEST_ROWS: usize = if cfg!(test) { 450 } else { 8000 };

pub struct Anchors {
    pub directions: Vec<usize>,
    /// A row for each direction: its weights on the anchors.
    pub weights: Matrix,
}

impl Anchors {
    /// For so many directions, and rows of the dense matrix.
    pub fn count(directions: usize, rows: usize) -> usize {
        if rows < FEWEST_ROWS {
            directions
        } else {
            directions.min(3)
        }
    }

    /// `levels` are the directions' mean reliabilities from step 1, and `rows` those of the dense
    /// matrix.
    pub fn new(levels: &[f64], rows: usize) -> Self {
        if Self::count(levels.len(), rows) == levels.len() {
            return Self {
                directions: Vec::from_iter(0..levels.len()),
                weights: Matrix::identity(levels.len()),
            };
        }

        let mut order = Vec::from_iter(0..levels.len());
        order.sort_by(|&a, &b| levels[a].total_cmp(&levels[b]));
        let lowest = order[0];
        let highest = order[order.len() - 1];
        let distance =
            |direction: &usize| (2.0 * levels[*direction] - levels[lowest] - levels[highest]).abs();
        let inner = order[1..order.len() - 1].iter().copied();
        let middle = inner
            .min_by(|a, b| distance(a).total_cmp(&distance(b)))
            .unwrap_or(lowest);
        let directions = vec![lowest, middle, highest];

        let mut weights = Matrix::zeros(levels.len(), directions.len());
        for (direction, &level) in levels.iter().enumerate() {
            if let Some(anchor) = directions.iter().position(|&anchor| anchor == direction) {
                weights[(direction, anchor)] = 1.0;
                continue;
            }
            let below = usize::from(level > levels[middle]);
            let [from, to] = [below, below + 1].map(|anchor| levels[directions[anchor]]);
            let share = if to > from {
                (level - from) / (to - from)
            } else {
                0.0
            };
            weights[(direction, below)] = 1.0 - share;
            weights[(direction, below + 1)] = share;
        }
        Self {
            directions,
            weights,
        }
    }
}
