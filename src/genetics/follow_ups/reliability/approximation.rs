//! One animal's approximate error variance.

/// What is unexplained of an animal's variance: 1 − reliability, in two parts.
#[derive(Clone, Copy, Default)]
pub struct Approximation {
    /// As if the general mean were known.
    pub given_mean: f64,
    pub mean: f64,
    /// The variance that both are shares of.
    pub variance: f64,
    /// The reliability of step 1, which tells calibration how much of the rest is genomic.
    pub pedigree: f64,
}

/// An animal's error variance in the genomic model, in the same two parts, beside its diagonal of
/// G.
pub struct GenomicError {
    pub given_mean: f64,
    pub mean: f64,
    pub variance: f64,
}

/// An animal's reliability from step 1, beside its diagonal of A.
pub struct PedigreeReliability {
    pub reliability: f64,
    pub variance: f64,
}

impl Approximation {
    pub fn total(self) -> f64 {
        self.given_mean + self.mean
    }

    /// The same for the deviation from the groups, which have this much of the variance. Their
    /// error is nearly all that of the mean, which a deviation does not have.
    pub fn less_groups(self, in_groups: f64) -> Self {
        if in_groups == 0.0 {
            return self;
        }
        let variance = (self.variance - in_groups).max(0.1 * self.variance);
        Self {
            given_mean: self.given_mean * self.variance / variance,
            mean: 0.0,
            variance,
            pedigree: self.pedigree,
        }
    }

    /// The paper's blend of a genomic error variance with a pedigree reliability.
    pub fn blended(weight: f64, genomic: GenomicError, pedigree: PedigreeReliability) -> Self {
        let variance = (1.0 - weight) * genomic.variance + weight * pedigree.variance;
        let given_mean = (1.0 - weight) * genomic.given_mean
            + weight * pedigree.variance * (1.0 - pedigree.reliability);
        Self {
            given_mean: given_mean / variance,
            mean: (1.0 - weight) * genomic.mean / variance,
            variance,
            pedigree: pedigree.reliability,
        }
    }
}
