//! Samples that were sent more than once under one identifier. Those that agree win.

use crate::genetics::inputs::data::Names;
use crate::numerics::packed::{Builder, Concordance, MISSING, Packed};
use crate::warning::{Finding, Warning};

/// Two samples of one animal differ in fewer of their calls than this; two animals, even full sibs,
/// in far more.
pub const SAME_ANIMAL: f64 = 0.05;

/// Only so many of an animal's samples are each compared with all the others.
const MOST_CANDIDATES: usize = 20;

#[derive(Default)]
pub struct Resent {
    joined: Vec<Finding>,
    outvoted: Vec<Finding>,
    undecided: Vec<Finding>,
}

fn agree(concordance: &Concordance) -> bool {
    concordance.different as f64 <= SAME_ANIMAL * concordance.compared as f64
}

/// One sample beside each of the animal's samples, itself included.
struct Candidate {
    at: usize,
    concordances: Vec<Concordance>,
}

impl Candidate {
    fn calls(&self) -> usize {
        self.concordances[self.at].compared
    }

    /// A failed sample agrees with anything, so it has no vote.
    fn votes(&self, most_calls: usize) -> usize {
        self.concordances
            .iter()
            .filter(|concordance| agree(concordance) && 4 * concordance.compared >= most_calls)
            .count()
    }
}

impl Resent {
    /// One row for each animal whose samples can be settled.
    pub fn join(
        &mut self,
        ids: &Names,
        samples_of: &[Vec<usize>],
        calls: &Packed,
        lines: &[u32],
    ) -> (Names, Packed) {
        let mut kept = Names::default();
        let mut rows = Vec::new();
        let mut joined = Builder::new(calls.cols());
        let mut next_joined = calls.rows() as u32;
        for (id, samples) in ids.iter().zip(samples_of) {
            if let [only] = samples[..] {
                rows.push(only as u32);
            } else if let Some(winners) = self.vote(id, samples, calls, lines) {
                joined.push(&consensus(&winners, calls));
                rows.push(next_joined);
                next_joined += 1;
            } else {
                continue;
            }
            kept.intern(id);
        }

        let all = Packed::stacked(calls.cols(), [calls.clone(), joined.finish()]);
        (kept, all.select_rows(&rows))
    }

    /// The samples that agree, if they outnumber any others that do.
    fn vote(
        &mut self,
        id: &str,
        samples: &[usize],
        calls: &Packed,
        lines: &[u32],
    ) -> Option<Vec<usize>> {
        let candidate = |at: usize| {
            let words = calls.words(samples[at]);
            let concordances = samples
                .iter()
                .map(|&other| Concordance::new(&words, &calls.words(other), calls.cols()));
            Candidate {
                at,
                concordances: concordances.collect(),
            }
        };

        let candidates = Vec::from_iter((0..samples.len().min(MOST_CANDIDATES)).map(candidate));
        let most_calls = candidates.iter().map(Candidate::calls).max()?;
        let best = candidates
            .iter()
            .rev()
            .max_by_key(|candidate| candidate.votes(most_calls))?;
        let mut rivals = candidates
            .iter()
            .filter(|rival| !agree(&best.concordances[rival.at]));
        let is_decided = rivals.all(|rival| rival.votes(most_calls) < best.votes(most_calls));

        let mut winners = vec![samples[best.at]];
        for (&sample, concordance) in samples.iter().zip(&best.concordances) {
            if sample == samples[best.at] {
                continue;
            }
            let note = format!(
                "{} of {} calls differ",
                concordance.different, concordance.compared
            );
            let finding = Finding::new(id)
                .on_line(lines.get(sample).copied().unwrap_or(0))
                .noting(note);

            if !is_decided {
                self.undecided.push(finding);
            } else if agree(concordance) {
                self.joined.push(finding);
                winners.push(sample);
            } else {
                self.outvoted.push(finding);
            }
        }

        is_decided.then_some(winners)
    }

    pub fn undecided(&self) -> impl Iterator<Item = &String> {
        self.undecided.iter().map(|finding| &finding.item)
    }

    pub fn into_warnings(self) -> Vec<Warning> {
        let warnings = [
            Warning::listing(
                "repeated_sample",
                "Samples sent again that agree, joined into one",
                self.joined,
            ),
            Warning::listing(
                "sample_outvoted",
                "Samples that disagree with most of that animal's, left out",
                self.outvoted,
            ),
            Warning::listing(
                "conflicting_samples",
                "Samples sent again that disagree, with no majority; none is used",
                self.undecided,
            ),
        ];
        warnings.into_iter().flatten().collect()
    }
}

/// One animal's calls from all the rows, unless they disagree with no majority.
pub fn join_resent(id: &str, calls: &Packed) -> (Option<Vec<u8>>, Vec<Warning>) {
    let mut resent = Resent::default();
    let winners = resent.vote(id, &Vec::from_iter(0..calls.rows()), calls, &[]);
    let joined = winners.map(|winners| consensus(&winners, calls));
    (joined, resent.into_warnings())
}

/// At each SNP the call that most samples have, or a missing one after a tie.
fn consensus(samples: &[usize], calls: &Packed) -> Vec<u8> {
    let mut votes = vec![[0u32; 4]; calls.cols()];
    for &sample in samples {
        for (votes, call) in votes.iter_mut().zip(calls.row(sample)) {
            votes[usize::from(call)] += 1;
        }
    }

    let winner = |votes: [u32; 4]| {
        let wins = |&call: &u8| {
            (0..MISSING)
                .all(|other| other == call || votes[usize::from(other)] < votes[usize::from(call)])
        };
        (0..MISSING).find(wins).unwrap_or(MISSING)
    };
    votes.into_iter().map(winner).collect()
}
