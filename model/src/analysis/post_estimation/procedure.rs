//! What a procedure is, and what it is told of the fit that it follows.

use nalgebra::DVector;
use rayon::prelude::*;

use crate::analysis::design::{Design, Formula, typical_values};
use crate::analysis::estimation::Estimate;
use crate::analysis::frame::{AnalysisFrame, CellMatrix};
use crate::analysis::summaries::{Concealment, TimeGrid};
use crate::data::{Column, Schema};
use crate::disclosure::{Disclosable, Exposure, Protection, SecretWeights, SiteSecret};
use crate::math::random::Seed;
use crate::results::{Balance, CalibrationPoint, Statistic, SurvivalCurve};
use crate::settings::{Regression, Survival};
use crate::stage::Caches;

/// A regression whose fits have ended, as both the coordinator and a site know it.
#[derive(Clone, Copy)]
pub(crate) struct FinishedFit<'a> {
    pub(crate) regression: &'a Regression,
    /// The survival analysis that it serves, if it is none of the plan's regressions.
    pub(crate) survival: Option<&'a Survival>,
    pub(crate) schema: &'a Schema,
    pub(crate) formula: &'a Formula,
    /// The fit to each imputation. There is one if nothing is imputed.
    pub(crate) estimates: &'a [Estimate],
    /// The columns that its headcount has withheld.
    pub(crate) withheld: &'a [usize],
    /// Whether some patient has more than one event.
    pub(crate) has_repeated_events: bool,
    /// Whether a column is imputed by a selection model, which rests on the regression's likelihood.
    pub(crate) has_selection_model: bool,
}

/// A site's part of a finished regression.
#[derive(Clone, Copy)]
pub(crate) struct SiteFit<'a> {
    pub(crate) fit: FinishedFit<'a>,
    pub(crate) frame: &'a AnalysisFrame,
    /// Gives the cells of one imputation.
    pub(crate) cells: &'a (dyn Fn(usize) -> CellMatrix + Sync),
    /// How its patients are hidden in each imputation, or in all.
    pub(crate) exposures: &'a [Exposure],
    pub(crate) secret: SiteSecret,
    pub(crate) weights: SecretWeights,
    /// A digest of the imputations and of the fits, for what is cached.
    pub(crate) digest: Seed,
}

/// What the procedures have found.
#[derive(Default)]
pub(crate) struct Findings {
    pub(crate) statistics: Vec<Statistic>,
    pub(crate) balance: Vec<Balance>,
    pub(crate) calibration: Vec<CalibrationPoint>,
    pub(crate) curves: Vec<SurvivalCurve>,
    pub(crate) warnings: Vec<String>,
}

/// A sequence of sums that follows a fit. The coordinator keeps its state, and sends it whole with each request, so a site must treat that as unchecked.
pub(super) trait Procedure: Sized {
    type Sums: Disclosable;

    /// Whether the plan asks for it.
    fn is_asked(regression: &Regression, survival: Option<&Survival>) -> bool;

    /// There is none if the `fit` leaves it nothing to do.
    fn start(fit: FinishedFit, protection: Protection) -> Option<Self>;

    /// Whether this can be its state for the `fit`, as far as a site's work relies on that.
    fn fits(&self, fit: FinishedFit) -> bool;

    fn is_open(&self) -> bool;

    /// The next step's sums, all zero.
    fn zero_sums(&self, fit: FinishedFit) -> Self::Sums;

    /// A site's sums for the next step.
    fn sums(&self, site: SiteFit, caches: &mut Caches) -> Self::Sums;

    /// Takes the total of the sites' sums.
    fn absorb(&mut self, fit: FinishedFit, sums: &Self::Sums);

    fn report(&self, fit: FinishedFit, findings: &mut Findings);
}

impl<'a> FinishedFit<'a> {
    pub(super) fn draws(self) -> usize {
        self.estimates.len()
    }

    pub(super) fn has_converged(self) -> bool {
        self.estimates.iter().all(Estimate::has_converged)
    }

    /// Whether every imputation gives a `term` a coefficient.
    pub(super) fn has_coefficient(self, term: usize) -> bool {
        self.estimates.iter().flat_map(Estimate::lacking).all(|lacking| lacking != term)
    }

    /// The mean coefficients of the scaled terms, with zero for any that some imputation lacks.
    pub(super) fn mean_coefficients(self) -> DVector<f64> {
        let mean = |term: usize| {
            self.estimates.iter().map(|estimate| estimate.coefficients()[term]).sum::<f64>()
                / self.draws() as f64
        };
        DVector::from_fn(
            self.formula.len(),
            |term, _| if self.has_coefficient(term) { mean(term) } else { 0.0 },
        )
    }

    /// The start of a search for a grid among the times of a Cox regression.
    pub(super) fn time_grid(self) -> TimeGrid {
        let time = self.column(self.formula.outcome.position);
        TimeGrid::new(&typical_values(time), time.precision(), self.formula.entry.is_some())
    }

    /// The column at a `position` of the formula.
    pub(super) fn column(self, position: usize) -> &'a Column {
        &self.schema.columns[self.formula.columns[position]]
    }
}

impl SiteFit<'_> {
    /// The secret weights for the sums with this `name`.
    pub(super) fn weights_for(self, name: &str) -> SecretWeights {
        self.weights.freshened_for(name)
    }

    pub(super) fn concealment(self, name: &str) -> Concealment {
        Concealment {
            secret: self.secret,
            weights: self.weights_for(name),
            patients: self.frame.patient_count(),
        }
    }

    /// The design of all rows that the regression uses in these `cells`, without secret weights.
    pub(super) fn design(self, cells: &CellMatrix) -> Design {
        self.fit.formula.whole_design(cells, &self.frame.patients, |_| 1.0)
    }

    /// How its patients are hidden in one imputation.
    pub(super) fn exposure(self, draw: usize) -> Exposure {
        self.exposures.get(draw).or(self.exposures.first()).cloned().unwrap_or_default()
    }

    /// A `design` of one imputation, with the secret weights for the sums with this `name` and without the `withheld` terms.
    pub(super) fn weighted(self, design: Design, (draw, name): (usize, &str), withheld: &[usize]) -> Design {
        design.weighted(
            self.exposure(draw)
                .weighting(self.weights_for(name).freshened(Seed(draw as u64)), self.fit.draws() > 1),
            withheld,
        )
    }

    /// The regression's own design in one imputation, as it may be summed under this `name`.
    pub(super) fn weighted_design(self, draw: usize, name: &str) -> Design {
        self.weighted(self.design(&(self.cells)(draw)), (draw, name), self.fit.withheld)
    }

    /// What `work` gives for each imputation.
    pub(super) fn each_draw<T: Send>(self, work: impl Fn(usize) -> T + Sync + Send) -> Vec<T> {
        let per_task = self.frame.imputations_per_task(self.fit.formula.len(), self.fit.draws());
        (0..self.fit.draws()).into_par_iter().with_min_len(per_task).map(work).collect()
    }
}
