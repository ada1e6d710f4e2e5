//! The errors of many sampled values from few solves.
//!
//! A probe is a sum of values of different animals, each with a random sign. The covariance of its
//! error with one of them is that one's error variance, plus its signed covariances with the
//! others. In a large population those are small but for what is known of them, which is taken
//! off. What is left has a mean of 0, and counts in the estimated error.
//!
//! At an animal that is not in it, a probe gives that noise alone. So the first probes tell how many
//! values the later ones can take.

use std::ops::RangeInclusive;

use rand::RngExt;
use rand::seq::SliceRandom;

use super::known::KnownCovariances;
use super::sample::leeway;
use super::sampler::{Sampler, Wanted};
use crate::numerics::matrix::Matrix;
use crate::numerics::seeded;
use crate::numerics::statistics::mean;
use crate::numerics::vector::dot;
use crate::problem::Result;
use crate::progress::Progress;

/// Of a solve in the energy norm, for each value in it. Its square bounds their mean bias.
const BOUND: f64 = 0.015;
/// The root mean square that a larger probe may add to its values. A correction averages it over
/// its sample, and keeps about a quarter.
const NOISE: f64 = 0.01;

struct Member {
    /// Among the wanted values.
    at: usize,
    sign: f64,
}

type Probe = Vec<Member>;

/// What the solve for one probe gave.
struct Reading {
    /// For each member, its place among the wanted values and its error variance.
    variances: Vec<(usize, f64)>,
    /// The variance of the noise that one member gives another value.
    noise: f64,
}

/// The values whose errors are asked for.
struct Survey<'a> {
    sampler: &'a Sampler<'a>,
    wanted: &'a [Wanted],
    known: &'a KnownCovariances,
}

impl Survey<'_> {
    /// Deals some of the values out to so many probes, or to as many more as keep an animal from
    /// coming twice in one.
    fn deal(&self, mut values: Vec<usize>, count: usize) -> Vec<Probe> {
        let mut random = seeded(1);
        values.shuffle(&mut random);
        // An animal's values then follow each other, and so go to different probes.
        let mut ranks = hashbrown::HashMap::new();
        for (rank, &at) in values.iter().enumerate() {
            ranks.entry(self.wanted[at].node).or_insert(rank);
        }
        values.sort_by_key(|&at| ranks[&self.wanted[at].node]);
        let by_animal = values.chunk_by(|&a, &b| self.wanted[a].node == self.wanted[b].node);
        let count = by_animal.map(<[usize]>::len).fold(count, usize::max);

        let mut probes = Vec::from_iter((0..count.min(values.len())).map(|_| Vec::new()));
        for (turn, at) in values.into_iter().enumerate() {
            probes[turn % count].push(Member {
                at,
                sign: if random.random() { 1.0 } else { -1.0 },
            });
        }
        probes
    }

    /// A value's covariance with a probe, less what the other members are known to share with it.
    fn covariance(&self, at: usize, probe: &Probe, with_nodes: &Matrix) -> f64 {
        let design = self.sampler.model().design;
        let Wanted { node, component } = self.wanted[at];
        let deviation = design.components[component].variance.sqrt();
        let in_common = |other: &Member| other.sign * self.known.between(at, other.at);

        let found = dot(with_nodes.row(node), design.weights_of(component)) / deviation;
        let others = probe.iter().filter(|other| other.at != at);
        found - others.map(in_common).sum::<f64>()
    }

    fn read(&self, probe: &Probe, with_nodes: &Matrix) -> Reading {
        let covariance = |at: usize| self.covariance(at, probe, with_nodes);
        let variances = probe
            .iter()
            .map(|member| (member.at, member.sign * covariance(member.at)))
            .collect();

        let animals = Vec::from_iter(probe.iter().map(|member| self.wanted[member.at].node));
        let outside = (0..self.wanted.len()).filter(|&at| !animals.contains(&self.wanted[at].node));
        let squares = Vec::from_iter(outside.map(|at| covariance(at).powi(2)));
        Reading {
            variances,
            noise: mean(&squares) / probe.len() as f64,
        }
    }

    fn solve(&self, probes: &[Probe], progress: &Progress) -> Result<Vec<Reading>> {
        let relationships = self.sampler.model().relationships;
        let sum_of = |probe: &Probe| {
            let signed = |member: &Member| (self.wanted[member.at], member.sign);
            self.sampler.sum_of(probe.iter().map(signed))
        };

        let bound = BOUND * leeway(self.sampler.model());
        self.sampler.in_lots(probes, progress, |probes| {
            let values: usize = probes.iter().map(Vec::len).sum();
            let solved = self.sampler.solve_together(
                &Vec::from_iter(probes.iter().map(sum_of)),
                bound * (values as f64).sqrt(),
                progress,
            )?;
            let read = |(probe, found)| self.read(probe, &relationships.deviations(found));
            Ok(probes.iter().zip(solved).map(read).collect())
        })
    }
}

/// The probes that keep the noise of so many values down, as far as `first` tells.
fn probes_needed(values: usize, first: &[Reading]) -> usize {
    let of_one = mean(&Vec::from_iter(first.iter().map(|reading| reading.noise)));
    let size = 1.0 + NOISE.powi(2) / of_one;
    (values as f64 / size).ceil() as usize
}

pub struct Probed {
    /// For each wanted value, in units of its genetic variance.
    pub variances: Vec<f64>,
    pub solves: usize,
}

pub fn error_variances(
    sampler: &Sampler,
    wanted: &[Wanted],
    known: &KnownCovariances,
    solves: RangeInclusive<usize>,
    progress: &Progress,
) -> Result<Probed> {
    let survey = Survey {
        sampler,
        wanted,
        known,
    };
    let mut first = survey.deal((0..wanted.len()).collect(), *solves.end());
    let mut later = first.split_off(sampler.lot().min(first.len()));
    let mut readings = survey.solve(&first, progress)?;

    let left = Vec::from_iter(later.iter().flatten().map(|member| member.at));
    let count = probes_needed(left.len(), &readings).max(*solves.start());
    if count < later.len() {
        later = survey.deal(left, count);
    }
    readings.extend(survey.solve(&later, progress)?);

    let mut variances = vec![0.0; wanted.len()];
    for &(at, variance) in readings.iter().flat_map(|reading| &reading.variances) {
        variances[at] = variance;
    }
    Ok(Probed {
        variances,
        solves: readings.len(),
    })
}
