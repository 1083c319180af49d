//! What a site sends for a step of expectation-maximisation.

use super::GAP_LEVELS;
use crate::sums::{Guarded, Symmetric, disclosable, sum};

sum! {
    /// Rows are weighted by their responsibility, and taken about the component's mean.
    pub(super) struct Central {
        /// Its rows at each gap level.
        pub(super) gap_levels: [f64; GAP_LEVELS],
        /// For each later component, the entropy of the rows' assignment to this one or that.
        pub(super) overlap: Vec<f64>,
        pub(super) first: Vec<f64>,
        pub(super) second: Symmetric,
    }
}

sum! {
    /// For the covariates' regression on the gap level, taken about its mean at the site.
    pub(super) struct GapTrend {
        pub(super) squares: f64,
        pub(super) products: Vec<f64>,
    }
}

disclosable! {
    pub(super) struct ComponentMoments {
        pub(super) central: Guarded<Central>,
        /// The first moment, weighted by how much farther out each row lies than is usual.
        pub(super) skew: Guarded<Vec<f64>>,
        pub(super) gap_trend: Guarded<GapTrend>,
    }
}

disclosable! {
    pub(crate) struct Moments {
        pub(super) components: Vec<ComponentMoments>,
    }
}

impl ComponentMoments {
    pub(super) fn zero(covariates: usize, components: usize) -> Self {
        let vector = || vec![0.0; covariates];
        let (overlap, second) = (vec![0.0; components], Symmetric::zero(covariates));
        Self {
            central: Guarded::empty(Central {
                gap_levels: [0.0; GAP_LEVELS],
                overlap,
                first: vector(),
                second,
            }),
            skew: Guarded::empty(vector()),
            gap_trend: Guarded::empty(GapTrend { squares: 0.0, products: vector() }),
        }
    }
}

impl Moments {
    pub(crate) fn zero(covariates: usize, components: usize) -> Self {
        Self { components: vec![ComponentMoments::zero(covariates, components); components] }
    }

    /// Whether every site withheld every component.
    pub(crate) fn is_empty(&self) -> bool {
        self.components.iter().flat_map(|own| own.central.gap_levels).sum::<f64>() < 1.0
    }
}
