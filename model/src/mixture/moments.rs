//! What a site sends for a step of expectation-maximisation.

use super::MISSINGNESS_LEVELS;
use crate::disclosure::{Guarded, disclosable};
use crate::sums::{Symmetric, sum};

sum! {
    /// A component's moments about its current mean. Rows are weighted by their responsibility.
    pub(super) struct CentralMoments {
        /// The component's rows at each level of missingness.
        pub(super) rows_by_level: [f64; MISSINGNESS_LEVELS],
        /// For each later component, the entropy of the rows' assignment to this one or that.
        pub(super) overlap: Vec<f64>,
        pub(super) first: Vec<f64>,
        pub(super) second: Symmetric,
    }
}

sum! {
    /// The sums for the covariates' regression on the level of missingness, which is centred at its mean at
    /// the site.
    pub(super) struct MissingnessTrendSums {
        pub(super) squares: f64,
        pub(super) products: Vec<f64>,
    }
}

disclosable! {
    /// One component's sums, in three parts that the disclosure rule withholds separately.
    pub(super) struct ComponentMoments {
        pub(super) central: Guarded<CentralMoments>,
        /// The first moment, weighted by how much farther out each row lies than is usual.
        pub(super) skew: Guarded<Vec<f64>>,
        pub(super) missingness_trend: Guarded<MissingnessTrendSums>,
    }
}

disclosable! {
    /// The sufficient statistics of all components.
    pub(crate) struct MixtureMoments {
        pub(super) components: Vec<ComponentMoments>,
    }
}

impl ComponentMoments {
    pub(super) fn zero(covariates: usize, components: usize) -> Self {
        let vector = || vec![0.0; covariates];
        let (overlap, second) = (vec![0.0; components], Symmetric::zero(covariates));
        Self {
            central: Guarded::empty(CentralMoments {
                rows_by_level: [0.0; MISSINGNESS_LEVELS],
                overlap,
                first: vector(),
                second,
            }),
            skew: Guarded::empty(vector()),
            missingness_trend: Guarded::empty(MissingnessTrendSums { squares: 0.0, products: vector() }),
        }
    }
}

impl MixtureMoments {
    pub(crate) fn zero(covariates: usize, components: usize) -> Self {
        Self { components: vec![ComponentMoments::zero(covariates, components); components] }
    }

    /// Whether every site withheld every component.
    pub(crate) fn is_empty(&self) -> bool {
        self.components.iter().flat_map(|component| component.central.rows_by_level).sum::<f64>() < 1.0
    }
}
