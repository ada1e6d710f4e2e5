//! The genetic part of the mixed model equations under each method: its unknowns θ, the breeding
//! values L·θ that they give, and their prior precision K. The first rows of θ are the nodes;
//! marker effects follow.

use crate::genetics::model::relationship::{
    Additive, Form, Genomic, GenomicEffects, Relationships, SchurDiagonals,
};
use crate::numerics::matrix::Matrix;
use crate::problem::Result;
use crate::progress::Progress;

/// The data's part of the mixed model equations: given the nodes' values u, returns W'R⁻¹(Xb + Wu).
pub type DataProduct<'a> = &'a mut dyn FnMut(Matrix) -> Matrix;

pub trait Prior: Sync {
    /// Rows of θ after the nodes.
    fn markers(&self) -> usize {
        0
    }

    /// L·θ.
    fn values(&self, theta: &Matrix) -> Result<Matrix>;

    /// K·θ·G₀⁻¹ + L'·data(L·θ).
    fn apply(&self, theta: &Matrix, precision: &Matrix, data: DataProduct) -> Result<Matrix>;

    /// The diagonal of K, or an estimate of it.
    fn diagonal(&self, progress: &Progress) -> Result<Vec<f64>>;

    /// The markers' diagonal blocks of L'ΩL, given the nodes' blocks of Ω.
    fn marker_information(&self, nodes: &Matrix) -> Result<Matrix> {
        Ok(Matrix::zeros(self.markers(), nodes.cols()))
    }

    fn effects(&self, theta: &Matrix) -> Result<Option<GenomicEffects>>;
}

/// The prior that works with the relationships in the form they were prepared in.
pub fn for_relationships(relationships: &Relationships) -> Box<dyn Prior + '_> {
    let pedigree = &relationships.additive;
    match relationships
        .genomic
        .as_deref()
        .map(|genomic| (genomic, &genomic.form))
    {
        Some((genomic, Form::Markers | Form::Components { .. })) => {
            Box::new(MarkerEffects { pedigree, genomic })
        }
        Some((
            genomic,
            Form::Equations {
                scale,
                mean_precision,
                ..
            },
        )) => {
            let mut marker_precision =
                vec![(scale * (1.0 - genomic.weight)).recip(); genomic.features()];
            marker_precision[genomic.markers.snps()] = *mean_precision;
            let pedigree = scaled_pedigree(relationships);
            let precision = (scale * genomic.weight).recip();
            Box::new(ModelEquations {
                pedigree,
                genomic,
                precision,
                marker_precision,
            })
        }
        genomic => Box::new(Animals {
            pedigree,
            genomic: genomic.map(|(genomic, _)| genomic),
        }),
    }
}

/// The pedigree with the Mendelian sampling variances that the method gives it.
pub fn scaled_pedigree(relationships: &Relationships) -> Additive {
    let mut pedigree = relationships.additive.clone();
    if let Some(Form::Equations { sampling, .. }) =
        relationships.genomic.as_ref().map(|genomic| &genomic.form)
    {
        pedigree.sampling[..sampling.len()].copy_from_slice(sampling);
    }
    pedigree
}

fn stacked(nodes: Matrix, markers: &Matrix) -> Matrix {
    let first = nodes.rows();
    let mut whole = nodes.with_rows(first + markers.rows());
    whole.add_block((first, 0), 1.0, markers);
    whole
}

/// Pedigree BLUP, ssGBLUP, APY and ssGTBLUP: θ = u, and K = H⁻¹ = A⁻¹ + J'(G_w⁻¹ − A₂₂⁻¹)J.
struct Animals<'a> {
    pedigree: &'a Additive,
    genomic: Option<&'a Genomic>,
}

impl Prior for Animals<'_> {
    fn values(&self, theta: &Matrix) -> Result<Matrix> {
        Ok(theta.clone())
    }

    fn apply(&self, theta: &Matrix, precision: &Matrix, data: DataProduct) -> Result<Matrix> {
        let mut out = self.pedigree.inverse_times(theta);
        if let Some(genomic) = self.genomic {
            let genotyped = theta.gather(&genomic.nodes);
            let by_pedigree = genomic.subset.inverse_times(&genotyped);
            out.add_at(
                &genomic.nodes,
                &genomic.inverse_times(&genotyped)?.plus(-1.0, &by_pedigree),
            );
        }
        Ok(out.times(precision).plus(1.0, &data(theta.clone())))
    }

    fn diagonal(&self, progress: &Progress) -> Result<Vec<f64>> {
        let mut diagonal = self.pedigree.inverse_diagonal();
        if let Some(genomic) = self.genomic {
            let explained = SchurDiagonals::new(self.pedigree, genomic, false, progress)?.explained;
            for ((&node, inverse), explained) in genomic
                .nodes
                .iter()
                .zip(genomic.inverse_diagonal()?)
                .zip(explained)
            {
                diagonal[node as usize] = inverse + explained;
            }
        }
        Ok(diagonal)
    }

    fn effects(&self, theta: &Matrix) -> Result<Option<GenomicEffects>> {
        let Some(genomic) = self.genomic else {
            return Ok(None);
        };
        let alpha = genomic.inverse_times(&theta.gather(&genomic.nodes))?;
        genomic.effects(self.pedigree, theta, &alpha).map(Some)
    }
}

/// ssSNPBLUP and ssPCBLUP (Mäntysaari and Strandén): θ = (u_n, a_g, g) with u_g = a_g + Z·g, and
/// θ'Kθ = u'A⁻¹u − u_g'A₂₂⁻¹u_g + a_g'A₂₂⁻¹a_g/w + g'g/(1−w).
struct MarkerEffects<'a> {
    pedigree: &'a Additive,
    genomic: &'a Genomic,
}

impl MarkerEffects<'_> {
    fn marker_rows(&self, theta: &Matrix) -> Matrix {
        theta.row_range(self.pedigree.len()..theta.rows())
    }
}

impl Prior for MarkerEffects<'_> {
    fn markers(&self) -> usize {
        self.genomic.features()
    }

    fn values(&self, theta: &Matrix) -> Result<Matrix> {
        let mut values = theta.row_range(0..self.pedigree.len());
        values.add_at(
            &self.genomic.nodes,
            &self.genomic.features_times(&self.marker_rows(theta))?,
        );
        Ok(values)
    }

    fn apply(&self, theta: &Matrix, precision: &Matrix, data: DataProduct) -> Result<Matrix> {
        let genomic = self.genomic;
        let values = self.values(theta)?;
        let mut on_values = self.pedigree.inverse_times(&values);
        on_values.add_at(
            &genomic.nodes,
            &genomic
                .subset
                .inverse_times(&values.gather(&genomic.nodes))
                .scaled(-1.0),
        );

        let mut nodes = on_values.times(precision).plus(1.0, &data(values));
        let markers = genomic.features_transposed_times(&nodes.gather(&genomic.nodes))?;
        let polygenic = genomic.subset.inverse_times(&theta.gather(&genomic.nodes));
        nodes.add_at(
            &genomic.nodes,
            &polygenic.times(precision).scaled(genomic.weight.recip()),
        );

        let marker_prior = self.marker_rows(theta).times(precision);
        Ok(stacked(
            nodes,
            &markers.plus((1.0 - genomic.weight).recip(), &marker_prior),
        ))
    }

    fn diagonal(&self, progress: &Progress) -> Result<Vec<f64>> {
        let genomic = self.genomic;
        let mut diagonal = self.pedigree.inverse_diagonal();
        let found = SchurDiagonals::new(self.pedigree, genomic, true, progress)?;
        for (at, &node) in genomic.nodes.iter().enumerate() {
            diagonal[node as usize] = found.explained[at] + found.inverse[at] / genomic.weight;
        }
        diagonal.extend(
            found
                .markers
                .iter()
                .map(|explained| explained + (1.0 - genomic.weight).recip()),
        );
        Ok(diagonal)
    }

    fn marker_information(&self, nodes: &Matrix) -> Result<Matrix> {
        self.genomic
            .features_weighted_squares(&nodes.gather(&self.genomic.nodes))
    }

    fn effects(&self, theta: &Matrix) -> Result<Option<GenomicEffects>> {
        let genomic = self.genomic;
        let weights = genomic.subset.inverse_times(&theta.gather(&genomic.nodes));
        Ok(Some(GenomicEffects {
            markers: genomic.marker_effects(self.marker_rows(theta))?,
            polygenic: self
                .pedigree
                .times(weights.scatter(&genomic.nodes, self.pedigree.len())),
        }))
    }
}

/// meBLUP (Neumaier and Groeneveld): θ = (u, v, β₀), and K is the normal matrix of the pedigree
/// equations, the genomic equations β₀ + Z·v − u_g and the trivial ones for v, applied equation by
/// equation.
struct ModelEquations<'a> {
    pedigree: Additive,
    genomic: &'a Genomic,
    /// Of a genomic equation.
    precision: f64,
    marker_precision: Vec<f64>,
}

impl Prior for ModelEquations<'_> {
    fn markers(&self) -> usize {
        self.genomic.features()
    }

    fn values(&self, theta: &Matrix) -> Result<Matrix> {
        Ok(theta.row_range(0..self.pedigree.len()))
    }

    fn apply(&self, theta: &Matrix, precision: &Matrix, data: DataProduct) -> Result<Matrix> {
        let genomic = self.genomic;
        let values = self.values(theta)?;
        let effects = theta.row_range(self.pedigree.len()..theta.rows());
        let misfit = values
            .gather(&genomic.nodes)
            .plus(-1.0, &genomic.markers.times(&effects)?)
            .scaled(self.precision);
        let mut nodes = self.pedigree.inverse_times(&values);
        nodes.add_at(&genomic.nodes, &misfit);
        let markers = effects
            .scale_rows(|i| self.marker_precision[i])
            .plus(-1.0, &genomic.markers.transposed_times(&misfit)?);
        let nodes = nodes.times(precision).plus(1.0, &data(values));
        Ok(stacked(nodes, &markers.times(precision)))
    }

    fn diagonal(&self, _: &Progress) -> Result<Vec<f64>> {
        let mut diagonal = self.pedigree.inverse_diagonal();
        for &node in self.genomic.nodes.iter() {
            diagonal[node as usize] += self.precision;
        }

        let squares = self
            .genomic
            .markers
            .weighted_squares(&Matrix::ones(self.genomic.len()))?
            .into_data();
        diagonal.extend(
            squares
                .iter()
                .zip(&self.marker_precision)
                .map(|(squares, prior)| squares * self.precision + prior),
        );
        Ok(diagonal)
    }

    fn effects(&self, theta: &Matrix) -> Result<Option<GenomicEffects>> {
        Ok(Some(GenomicEffects {
            markers: theta.row_range(self.pedigree.len()..theta.rows()),
            polygenic: self.values(theta)?,
        }))
    }
}
