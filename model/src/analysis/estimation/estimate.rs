//! Maximum likelihood for one regression on one completed table, by a Newton step for each sum.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::step_sums::StepSums;
use crate::analysis::design::{Design, Formula, new_reference};
use crate::disclosure::DisclosureRule;
use crate::math::glm::{Family, Newton};

/// A fit that has not converged after so many steps is taken for separated.
const MAX_STEPS: u32 = 60;
/// A step this small, on the terms' own scale, leaves an error of about its square.
const STEP_TOLERANCE: f64 = 1e-6;
/// A step that gains this little ends the fit too. A gain is twice the rise in log-likelihood.
const GAIN_TOLERANCE: f64 = 1e-13;
/// After a step that gains less than this, the next may be the last.
const SMALL_GAIN: f64 = 1e-3;
/// A coefficient that still moves this far for a small gain is on its way to infinity.
const DIVERGING_STEP: f64 = 0.3;
/// A step went too far if the likelihood falls at its end by this share of the slope at its start.
const OVERSHOOT_SHARE: f64 = 0.5;
/// A term is collinear if the terms before it leave less than this share of it unexplained.
const COLLINEARITY_TOLERANCE: f64 = 1e-7;
/// The rows that a fit needs beyond its number of terms.
const MIN_SPARE_ROWS: usize = 10;

#[derive(Clone, Serialize, Deserialize)]
enum Convergence {
    Open {
        steps: u32,
    },
    /// The fit has converged, and its coefficients have this covariance.
    Settled(Vec<f64>),
    Failed(String),
}

/// One fit in progress or finished. The coordinator sends it whole with each request.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Estimate {
    coefficients: Vec<f64>,
    pub(super) rows: f64,
    state: Convergence,
    /// The terms of categories that no row of the sums holds. The fit goes on without them.
    #[serde(default)]
    pub(super) absent: Vec<usize>,
    /// The terms of the categories that serve as references, because no row of the sums holds the first category.
    #[serde(default)]
    pub(super) references: Vec<usize>,
    /// The terms whose coefficients would be infinite, and are penalised.
    #[serde(default)]
    pub(super) separated: Vec<usize>,
    /// The last step, and its gain.
    #[serde(default, rename = "last")]
    last_step: Option<(Vec<f64>, f64)>,
    #[serde(default, rename = "outline")]
    pub(crate) statistics: FitStatistics,
}

/// What is known of a fit that has converged, besides its coefficients.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct FitStatistics {
    pub(super) events: f64,
    pub(super) degrees_of_freedom: Option<f64>,
    /// The outcome's variance about the fit, over that which its family assumes.
    pub(crate) dispersion: f64,
}

impl Estimate {
    pub(crate) fn new(formula: &Formula) -> Self {
        Self {
            coefficients: vec![0.0; formula.len()],
            rows: 0.0,
            state: Convergence::Open { steps: 0 },
            absent: Vec::new(),
            references: Vec::new(),
            separated: Vec::new(),
            last_step: None,
            statistics: FitStatistics::default(),
        }
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.state, Convergence::Open { .. })
    }

    /// Whether this can be an estimate of the `formula`.
    pub(crate) fn fits(&self, formula: &Formula) -> bool {
        self.coefficients.len() == formula.len()
    }

    /// The next step's sums, all zero; `None` once there is nothing more to sum.
    pub(crate) fn zero_sums(&self, formula: &Formula) -> Option<StepSums> {
        let is_nearly_converged =
            |&(_, gain): &(_, f64)| formula.family == Family::Linear || gain < SMALL_GAIN;
        let has_meat = formula.is_robust && self.last_step.as_ref().is_some_and(is_nearly_converged);
        self.is_open().then(|| StepSums::zero(self.coefficients.len(), has_meat))
    }

    /// A site's sums for the next step.
    pub(crate) fn sums(&self, formula: &Formula, design: &Design, rule: DisclosureRule) -> Option<StepSums> {
        Some(self.zero_sums(formula)?.filled_from(design, &self.coefficients, formula.intercept, rule))
    }

    /// Takes a Newton step from the total of the sites' sums.
    pub(crate) fn absorb(&mut self, formula: &Formula, sums: &StepSums) {
        if let Convergence::Open { steps } = self.state {
            self.state = self.step(formula, sums, steps).unwrap_or_else(Convergence::Failed);
        }
    }

    fn step(&mut self, formula: &Formula, sums: &StepSums, steps: u32) -> Result<Convergence, String> {
        let (mut newton, still_open) = (sums.newton.newton(), Ok(Convergence::Open { steps: steps + 1 }));
        // A site withholds a step whose weight has come to rest on the few patients at a boundary.
        let is_withheld = steps > 0 && newton.rows < self.rows / 2.0;
        if steps >= MAX_STEPS || (is_withheld && formula.family == Family::Logistic) {
            return self.penalise(formula, self.largest_term());
        }
        let is_lost = sums.out_of_range.is_raised() || is_withheld;
        if is_lost && (self.last_step.is_none() || formula.family == Family::Linear) {
            return Err("Some values are thousands of standard deviations from the rest; correct them, or name them under [missing].".into());
        }
        if steps == 0 {
            self.begin(formula, &newton)?;
        }
        self.constrain(formula, &mut newton);
        // After a step that went too far, half of it is taken back.
        if let Some((last_step, gain)) =
            self.last_step.as_mut().filter(|(_, gain)| is_lost || *gain > SMALL_GAIN)
            && (is_lost
                || newton.score.dot(&DVector::from_column_slice(last_step)) < -OVERSHOOT_SHARE * *gain)
        {
            last_step.iter_mut().chain([gain]).for_each(|part| *part /= 2.0);
            self.coefficients
                .iter_mut()
                .zip(&*last_step)
                .for_each(|(coefficient, back)| *coefficient -= back);
            return still_open;
        }
        let Some(inverse) = newton.information.clone().cholesky().map(|factor| factor.inverse()) else {
            return self.penalise(formula, self.largest_term());
        };
        let change = &inverse * &newton.score;
        let gain = change.dot(&newton.score);
        self.coefficients.iter_mut().zip(&change).for_each(|(coefficient, change)| *coefficient += change);
        (self.rows, self.last_step) = (newton.rows.round(), Some((change.as_slice().to_vec(), gain)));
        let has_converged = match formula.family {
            Family::Linear => steps > 0,
            _ => change.amax() < STEP_TOLERANCE || gain < GAIN_TOLERANCE,
        };
        if has_converged && formula.is_robust == sums.meat.is_some() {
            return Ok(self.settle(formula, sums, &inverse));
        }
        if formula.family != Family::Linear && gain < SMALL_GAIN && change.amax() > DIVERGING_STEP {
            let diverging =
                Vec::from_iter((1..change.len()).filter(|&term| change[term].abs() > DIVERGING_STEP));
            return self.penalise(formula, diverging);
        }
        still_open
    }

    /// Finds out from the first sums whether there can be a fit, and which terms it must do without.
    fn begin(&mut self, formula: &Formula, newton: &Newton) -> Result<(), String> {
        let terms = formula.len();
        self.rows = newton.rows.round();
        if self.rows < (terms + MIN_SPARE_ROWS) as f64 {
            return Err(format!(
                "There are too few rows: {}, where {terms} coefficients need {}; use fewer terms.",
                self.rows,
                terms + MIN_SPARE_ROWS
            ));
        }
        let is_absent = |&term: &usize| {
            formula.terms[term].has_category() && newton.information[(term, term)] < COLLINEARITY_TOLERANCE
        };
        self.absent = (1..terms).filter(is_absent).collect();
        loop {
            let mut information = newton.information.clone();
            self.unused(formula).for_each(|term| pin(&mut information, term));
            let Some((term, with)) = first_collinear(&information) else { return Ok(()) };
            let within = if formula.is_by_site() { " within each site" } else { "" };
            let reference = new_reference(&formula.terms, term, &with)
                .filter(|reference| !self.references.contains(reference));
            self.references.push(reference.ok_or_else(|| {
                format!(
                    "The term {:?} is constant{within}, or collinear with the terms before it; remove it.",
                    formula.terms[term].name
                )
            })?);
        }
    }

    /// The terms that get no coefficient.
    fn unused(&self, formula: &Formula) -> impl Iterator<Item = usize> {
        formula
            .is_by_site()
            .then_some(0)
            .into_iter()
            .chain(self.absent.iter().chain(&self.references).copied())
    }

    /// Pins the unused terms, and gives each separated one the log-F(1, 1) prior of Greenland and Mansournia (2015).
    /// That needs no further sums, and for a single category it is close to Firth's penalty.
    fn constrain(&self, formula: &Formula, newton: &mut Newton) {
        for term in self.unused(formula) {
            pin(&mut newton.information, term);
            newton.score[term] = 0.0;
        }
        for &term in &self.separated {
            let (probability, slope) = Family::Logistic.response(self.coefficients[term]);
            newton.score[term] += formula.dispersion() * (0.5 - probability);
            newton.information[(term, term)] += formula.dispersion() * slope;
        }
    }

    /// The term with the largest coefficient, if there is any but the intercept.
    fn largest_term(&self) -> Vec<usize> {
        let size = |term: usize| self.coefficients[term].abs();
        Vec::from_iter((1..self.coefficients.len()).max_by(|&a, &b| size(a).total_cmp(&size(b))))
    }

    /// Starts again with these `terms` penalised too, unless they all are already.
    fn penalise(&mut self, formula: &Formula, mut terms: Vec<usize>) -> Result<Convergence, String> {
        let Some(&first) = terms.first() else {
            return Err(
                "The outcome does not vary in the rows that the sites may use; choose another.".into()
            );
        };
        terms.retain(|term| !self.separated.contains(term));
        if terms.is_empty() {
            return Err(format!(
                "Separation: the term {:?} predicts the outcome so well that the fit would rest on a few patients; remove it, or join its labels.",
                formula.terms[first].name
            ));
        }
        *self = Self { separated: [&self.separated[..], &terms].concat(), ..Self::new(formula) };
        Ok(Convergence::Open { steps: 0 })
    }

    /// Works out the covariance, from the `inverse` of the information and any meat.
    fn settle(&mut self, formula: &Formula, sums: &StepSums, inverse: &DMatrix<f64>) -> Convergence {
        let intercepts = match formula.family {
            Family::Cox => 0.0,
            _ if formula.is_by_site() => sums.sites.get(),
            _ => 1.0,
        };
        let parameters = intercepts + (formula.len() - 1 - self.absent.len() - self.references.len()) as f64;
        let (residual_degrees, patients) = ((self.rows - parameters).max(1.0), sums.patients.get().max(2.0));
        let residual_variance = sums.newton.squared_error.max(0.0) / residual_degrees;
        let model_based =
            inverse * if formula.family == Family::Linear { residual_variance } else { formula.dispersion() };
        let mut covariance = model_based.clone();
        let mut degrees_of_freedom =
            if formula.family == Family::Cox { sums.events.get() - parameters } else { residual_degrees };
        if let Some(meat) = &sums.meat {
            // Stata and statsmodels correct for small samples like this, and R's survival does not.
            let correction = match formula.family {
                Family::Cox => 1.0,
                _ => patients / (patients - 1.0) * (self.rows - 1.0) / residual_degrees,
            };
            covariance = inverse * meat.matrix() * inverse * correction;
            degrees_of_freedom = degrees_of_freedom.min(patients - 1.0);
            // The meat says too little of a category if its few large scores were left out, or if it has none.
            for term in (0..formula.len())
                .filter(|term| sums.is_meat_short.is_raised() || self.separated.contains(term))
            {
                covariance[(term, term)] = covariance[(term, term)].max(model_based[(term, term)]);
            }
        }
        for term in self.unused(formula) {
            covariance.fill_row(term, 0.0);
            covariance.fill_column(term, 0.0);
        }
        self.statistics = FitStatistics {
            events: sums.events.get(),
            degrees_of_freedom: Some(degrees_of_freedom.max(1.0)),
            dispersion: residual_variance / formula.dispersion(),
        };
        Convergence::Settled(covariance.as_slice().to_vec())
    }

    /// The coefficients and their variances in the columns' original units, or what went wrong.
    pub(super) fn result(&self, formula: &Formula) -> Result<[DVector<f64>; 2], &str> {
        let covariance = match &self.state {
            Convergence::Settled(covariance) => {
                DMatrix::from_column_slice(formula.len(), formula.len(), covariance)
            }
            Convergence::Failed(problem) => return Err(problem),
            Convergence::Open { .. } => return Err("The fit was not finished."),
        };
        Ok(formula.in_original_units(&self.coefficients, &covariance))
    }
}

/// Cuts a `term` loose from the others, so that a Newton step leaves its coefficient alone.
fn pin(information: &mut DMatrix<f64>, term: usize) {
    information.fill_row(term, 0.0);
    information.fill_column(term, 0.0);
    information[(term, term)] = 1.0;
}

/// The first term that is collinear with those before it, and those of which it is made, by Gaussian elimination.
fn first_collinear(information: &DMatrix<f64>) -> Option<(usize, Vec<usize>)> {
    let mut rest = information.clone();
    let term = (0..rest.nrows()).find(|&term| {
        let (pivot, column) = (rest[(term, term)], rest.column(term).into_owned());
        rest -= &column * column.transpose() / pivot;
        pivot.is_nan() || pivot <= COLLINEARITY_TOLERANCE * (information[(term, term)] + 1.0)
    })?;
    let before = information.view((0, 0), (term, term)).into_owned().cholesky();
    let parts = before.map(|factor| factor.solve(&information.view((0, term), (term, 1))));
    Some((
        term,
        (0..term)
            .filter(|&earlier| {
                parts.as_ref().is_some_and(|parts| parts[earlier].abs() > COLLINEARITY_TOLERANCE.sqrt())
            })
            .collect(),
    ))
}
