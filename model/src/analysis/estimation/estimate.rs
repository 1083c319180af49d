//! Maximum likelihood for one regression on one completed table, by a Newton step for each sum.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::collinearity::{COLLINEARITY_TOLERANCE, first_collinear, pin};
use super::covariance::{FitStatistics, covariance, sandwich};
use super::ordinal::{Cuts, start_cuts};
use super::step_sums::{Step, StepSums};
use crate::analysis::design::{Design, Formula, new_reference};
use crate::disclosure::{DisclosureRule, Roll};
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
/// Near the root, a step missed if this share of the slope at its start is left at its end, in either direction.
const MISSED_SHARE: f64 = 0.25;
/// Along a shorter step, the rounding of the sums hides the slope.
const SHORTEST_STRETCHED: f64 = 1e-5;
/// The most by which a step that missed is stretched or shrunk.
const MOST_STRETCH: f64 = 20.0;
/// The rows that a fit needs beyond its number of terms.
const MIN_SPARE_ROWS: usize = 10;
/// On the way to separation, the information comes to rest on the patients at the boundary, and would show them. So no step is taken
/// once their effective number is below this, and below this share of the rows.
const FEWEST_IN_INFORMATION: f64 = 6.0;
const LEAST_SHARE_IN_INFORMATION: f64 = 0.25;

/// With secret weights, it must not show whether there is no such patient or one. So all these problems have one text.
const TOO_FEW: &str = "The fit is withheld. It would rest on too few rows or events, or on too few outcomes that differ from the usual one, at least once the largest site took its own away. Widen `where`, use fewer terms, add sites, or have the sites lower `min_count`.";
const CONSTANT_OUTCOME: &str = "The outcome does not vary in these rows; choose another.";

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
    /// The terms that are withheld, or whose category no row holds. The fit goes on without them.
    #[serde(default)]
    pub(super) absent: Vec<usize>,
    /// The terms of the categories that serve as references, because no row of the sums holds the first category.
    #[serde(default)]
    pub(crate) references: Vec<usize>,
    /// The terms whose coefficients would be infinite, and are penalised.
    #[serde(default)]
    pub(super) separated: Vec<usize>,
    /// The last step, and its gain.
    #[serde(default, rename = "last")]
    last_step: Option<(Vec<f64>, f64)>,
    #[serde(default, rename = "outline")]
    pub(crate) statistics: FitStatistics,
    /// What the secret weights ask of the fit, if any site has them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    noise: Option<Noise>,
    /// Once the fit has converged, the inverse of its information, with zeros for the terms that have no coefficient.
    #[serde(default, skip_serializing_if = "Vec::is_empty", with = "crate::math::packed")]
    inverse: Vec<f32>,
}

/// The variance that the secret weights add to a fit.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Noise {
    /// Near the end, the [responses](Step::responses) of the coefficients in their original units, each divided by its `scales`.
    responses: Vec<f64>,
    scales: Vec<f64>,
    /// At the end, the variance of each of those coefficients.
    variances: Vec<f64>,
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
            noise: None,
            inverse: Vec::new(),
        }
    }

    /// A fit over the sites of this `roll`, after a headcount has `withheld` some of its columns.
    pub(crate) fn among(formula: &Formula, roll: Roll, withheld: &[usize]) -> Self {
        let mut estimate = Self {
            absent: withheld.to_vec(),
            noise: (!roll.is_exact()).then(Noise::default),
            ..Self::new(formula)
        };
        if withheld.iter().any(|&column| column == 0 || column >= formula.len()) {
            estimate.state = Convergence::Failed(TOO_FEW.into());
        }
        estimate
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.state, Convergence::Open { .. })
    }

    pub(crate) fn has_converged(&self) -> bool {
        matches!(self.state, Convergence::Settled(_))
    }

    /// Ends the fit with this `problem`.
    pub(crate) fn fail(&mut self, problem: &str) {
        (self.state, self.inverse) = (Convergence::Failed(problem.into()), Vec::new());
    }

    /// The coefficients of the scaled terms.
    pub(crate) fn coefficients(&self) -> &[f64] {
        &self.coefficients
    }

    /// The terms that it has no coefficient for, besides an intercept: those that are absent, and those that serve as references.
    pub(crate) fn lacking(&self) -> impl Iterator<Item = usize> {
        self.absent.iter().chain(&self.references).copied()
    }

    /// Whether some coefficient would be infinite, and is penalised.
    pub(crate) fn is_separated(&self) -> bool {
        !self.separated.is_empty()
    }

    pub(crate) fn rows(&self) -> f64 {
        self.rows
    }

    /// The inverse of the information; `None` unless the fit has converged.
    pub(crate) fn inverse(&self) -> Option<DMatrix<f64>> {
        let terms = self.coefficients.len();
        (self.inverse.len() == terms * terms)
            .then(|| DMatrix::from_iterator(terms, terms, self.inverse.iter().map(|&entry| entry.into())))
    }

    /// Gives a fit that has converged the sandwich variance with this `meat`, which holds that of the secret weights too. If it
    /// `is_short` of a patient, no variance falls below the one that the fit had.
    pub(crate) fn set_meat(
        &mut self,
        meat: &DMatrix<f64>,
        is_short: bool,
        degrees_of_freedom: f64,
    ) -> Option<()> {
        let inverse = self.inverse()?;
        let Convergence::Settled(before) = &self.state else { return None };
        let before = (before.len() == inverse.len())
            .then(|| DMatrix::from_column_slice(inverse.nrows(), inverse.ncols(), before))?;
        let covariance = sandwich(&inverse, meat, &before, |term| is_short || self.separated.contains(&term));
        self.state = Convergence::Settled(covariance.data.into());
        self.noise.iter_mut().for_each(|noise| noise.variances.clear());
        self.statistics.degrees_of_freedom =
            self.statistics.degrees_of_freedom.map(|most| most.min(degrees_of_freedom));
        Some(())
    }

    /// Whether this can be an estimate of the `formula`.
    pub(crate) fn fits(&self, formula: &Formula) -> bool {
        self.coefficients.len() == formula.len()
            && self.lacking().chain(self.separated.iter().copied()).all(|term| term <= formula.len())
            && !matches!(&self.state, Convergence::Settled(covariance) if covariance.len() != formula.len().pow(2))
            && self.noise.iter().all(|noise| [0, formula.len().pow(2)].contains(&noise.responses.len()))
    }

    fn is_nearly_converged(&self, formula: &Formula) -> bool {
        self.last_step
            .as_ref()
            .is_some_and(|&(_, gain)| formula.family == Family::Linear || gain < SMALL_GAIN)
    }

    /// The next step; `None` once there is nothing more to sum.
    fn next_step(&self, formula: &Formula) -> Option<Step<'_>> {
        self.is_open().then(|| Step {
            coefficients: &self.coefficients,
            intercept: formula.intercept,
            is_weighted: self.noise.is_some(),
            has_meat: formula.is_robust && self.is_nearly_converged(formula),
            responses: self.noise.as_ref().map_or(&[], |noise| &noise.responses),
        })
    }

    /// The next step's sums, all zero; `None` once there is nothing more to sum.
    pub(crate) fn zero_sums(&self, formula: &Formula) -> Option<StepSums> {
        Some(self.next_step(formula)?.zero_sums())
    }

    /// A site's sums for the next step.
    pub(crate) fn sums(&self, formula: &Formula, design: &Design, rule: DisclosureRule) -> Option<StepSums> {
        Some(self.next_step(formula)?.sums(design, rule))
    }

    /// Takes a Newton step from the total of the sites' sums.
    pub(crate) fn absorb(&mut self, formula: &Formula, sums: &StepSums) {
        if let Convergence::Open { steps } = self.state {
            self.state = self.step(formula, sums, steps).unwrap_or_else(Convergence::Failed);
        }
    }

    fn step(&mut self, formula: &Formula, sums: &StepSums, steps: u32) -> Result<Convergence, String> {
        let (mut newton, still_open) =
            (sums.weighted.newton.newton(), Ok(Convergence::Open { steps: steps + 1 }));
        let fewest = FEWEST_IN_INFORMATION.min(LEAST_SHARE_IN_INFORMATION * self.rows);
        let rests_on_few = steps > 0
            && formula.family != Family::Linear
            && sums.weighted.concentration.is_some_and(|[total, squares]| total * total < fewest * squares);
        if steps >= MAX_STEPS || (rests_on_few && formula.family == Family::Logistic) {
            return self.penalise(formula, self.largest_term(formula));
        }
        let is_lost = sums.out_of_range.is_raised() || rests_on_few;
        if is_lost && (self.last_step.is_none() || formula.family == Family::Linear) {
            return Err("Some values are thousands of standard deviations from the rest; correct them, or name them under [missing].".into());
        }
        if steps == 0 {
            self.begin(formula, &newton)?;
            if formula.family == Family::Ordinal {
                return self.start_cuts(formula, &newton).and(still_open);
            }
        }
        self.constrain(formula, &mut newton);
        if let Some(stretch) = self.stretch_of_last_step(formula, &newton, is_lost)
            && let Some((last_step, gain)) = &mut self.last_step
        {
            self.coefficients
                .iter_mut()
                .zip(&*last_step)
                .for_each(|(coefficient, step)| *coefficient += (stretch - 1.0) * step);
            last_step.iter_mut().chain([gain]).for_each(|part| *part *= stretch);
            return still_open;
        }
        let Some(inverse) = newton.information.clone().cholesky().map(|factor| factor.inverse()) else {
            return self.penalise(formula, self.largest_term(formula));
        };
        let change = &inverse * &newton.score;
        let gain = change.dot(&newton.score);
        self.coefficients.iter_mut().zip(&change).for_each(|(coefficient, change)| *coefficient += change);
        (self.rows, self.last_step) = (newton.rows.round(), Some((change.as_slice().to_vec(), gain)));
        let has_converged = match formula.family {
            Family::Linear => steps > 0,
            _ => change.amax() < STEP_TOLERANCE || gain < GAIN_TOLERANCE,
        };
        let has_all_sums = formula.is_robust == sums.weighted.meat.is_some()
            && self.noise.is_none() == sums.weighted.noise.is_empty();
        if has_converged && has_all_sums {
            return Ok(self.settle(formula, sums, &inverse));
        }
        if self.noise.is_some() {
            self.noise = Some(if self.is_nearly_converged(formula) {
                self.responses(formula, inverse)
            } else {
                Noise::default()
            });
        }
        if formula.family != Family::Linear && gain < SMALL_GAIN && change.amax() > DIVERGING_STEP {
            let diverging =
                Vec::from_iter(formula.slopes().filter(|&term| change[term].abs() > DIVERGING_STEP));
            return self.penalise(formula, diverging);
        }
        still_open
    }

    /// How long the last step should have been, as a multiple of itself, if it missed. One that went too far is halved. Near the root the
    /// secant rule gives the length: where rare categories hide their risks, the information is not the curvature, and full steps may never settle.
    fn stretch_of_last_step(&self, formula: &Formula, newton: &Newton, is_lost: bool) -> Option<f64> {
        let (step, gain) = self.last_step.as_ref()?;
        let step = DVector::from_column_slice(step);
        let slope_left = newton.score.dot(&step) / gain;
        if is_lost || *gain > SMALL_GAIN {
            return (is_lost || slope_left < -OVERSHOOT_SHARE).then_some(0.5);
        }
        let is_measurable = formula.family != Family::Linear && step.amax() > SHORTEST_STRETCHED;
        (is_measurable && slope_left.abs() > MISSED_SHARE)
            .then(|| (1.0 - slope_left).clamp(MOST_STRETCH.recip(), MOST_STRETCH).recip())
    }

    /// Asks for the weights' variance. Each coefficient is divided by about its standard error, so that fixed-point sums keep their digits.
    fn responses(&self, formula: &Formula, mut inverse: DMatrix<f64>) -> Noise {
        self.unused(formula).for_each(|term| inverse[(term, term)] = 0.0);
        let unscale = formula.unscaling();
        let mut responses = &unscale * inverse;
        let scales = (&responses * unscale.transpose())
            .diagonal()
            .map(|variance| variance.sqrt().max(f64::MIN_POSITIVE));
        responses.row_iter_mut().zip(&scales).for_each(|(mut response, scale)| response /= *scale);
        Noise { responses: responses.data.into(), scales: scales.data.into(), variances: Vec::new() }
    }

    /// Finds out from the first sums whether there can be a fit, and which terms it must do without.
    fn begin(&mut self, formula: &Formula, newton: &Newton) -> Result<(), String> {
        let terms = formula.len();
        self.rows = newton.rows.round();
        if self.rows < (terms + MIN_SPARE_ROWS) as f64 {
            return Err(self.too_few(format!(
                "There are too few rows: {}, where {terms} coefficients need {}; use fewer terms.",
                self.rows,
                terms + MIN_SPARE_ROWS
            )));
        }
        let is_absent = |&term: &usize| {
            self.absent.contains(&term)
                || (formula.terms[term].has_category()
                    && newton.information[(term, term)] < COLLINEARITY_TOLERANCE)
        };
        self.absent = (1..terms).filter(is_absent).collect();
        loop {
            let mut information = newton.information.clone();
            // An ordinal regression has no intercept of its own, but a constant is still collinear with its cuts.
            formula
                .is_by_site()
                .then_some(0)
                .into_iter()
                .chain(self.lacking())
                .for_each(|term| pin(&mut information, term));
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

    /// Takes the first step of an ordinal regression, which finds the categories that its rows hold.
    fn start_cuts(&mut self, formula: &Formula, newton: &Newton) -> Result<(), String> {
        start_cuts(&mut self.coefficients, formula.cuts(), newton);
        let empty = Vec::from_iter(
            formula.cuts().filter(|cut| self.coefficients[*cut] == 0.0 && !self.absent.contains(cut)),
        );
        self.absent.extend(empty);
        match Cuts::new(&self.coefficients, formula.cuts()).is_empty() {
            true => Err(self.too_few(CONSTANT_OUTCOME.into())),
            false => Ok(()),
        }
    }

    /// What is said of a fit that has too few rows or events, where `in_full` says it without secret weights.
    fn too_few(&self, in_full: String) -> String {
        if self.noise.is_some() { TOO_FEW.into() } else { in_full }
    }

    /// The terms whose coefficients are not estimated. Beside the sites' own intercepts, that holds for one cut too.
    pub(crate) fn unused(&self, formula: &Formula) -> impl Iterator<Item = usize> {
        let intercept = (formula.is_by_site() || formula.family == Family::Ordinal).then_some(0);
        let cut = formula.cuts().find(|cut| formula.is_by_site() && !self.absent.contains(cut));
        intercept.into_iter().chain(cut).chain(self.lacking())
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

    /// The term with the largest coefficient, if there is any but the intercepts.
    fn largest_term(&self, formula: &Formula) -> Vec<usize> {
        let size = |term: usize| self.coefficients[term].abs();
        Vec::from_iter(formula.slopes().max_by(|&a, &b| size(a).total_cmp(&size(b))))
    }

    /// Starts again with these `terms` penalised too, unless they all are already.
    fn penalise(&mut self, formula: &Formula, mut terms: Vec<usize>) -> Result<Convergence, String> {
        let Some(&first) = terms.first() else {
            return Err(self.too_few(CONSTANT_OUTCOME.into()));
        };
        terms.retain(|term| !self.separated.contains(term));
        if terms.is_empty() {
            return Err(format!(
                "Separation: the term {:?} predicts the outcome so well that the fit would rest on a few patients; remove it, or join its labels.",
                formula.terms[first].name
            ));
        }
        *self = Self {
            separated: [&self.separated[..], &terms].concat(),
            absent: std::mem::take(&mut self.absent),
            noise: self.noise.take().map(|_| Noise::default()),
            ..Self::new(formula)
        };
        Ok(Convergence::Open { steps: 0 })
    }

    /// Works out the covariance, from the `inverse` of the information and any meat.
    fn settle(&mut self, formula: &Formula, sums: &StepSums, inverse: &DMatrix<f64>) -> Convergence {
        if let Some(noise) = &mut self.noise {
            let variances = sums
                .weighted
                .noise
                .iter()
                .zip(&noise.scales)
                .map(|(noise, scale)| noise.max(0.0) * scale * scale);
            *noise = Noise { variances: variances.collect(), ..Noise::default() };
        }
        let slopes =
            (1..formula.len()).filter(|&term| self.unused(formula).all(|unused| unused != term)).count();
        let (mut covariance, statistics) =
            covariance(formula, sums, inverse, (self.rows, slopes), &self.separated);
        let mut inverse = inverse.clone();
        for term in self.unused(formula) {
            for matrix in [&mut covariance, &mut inverse] {
                matrix.fill_row(term, 0.0);
                matrix.fill_column(term, 0.0);
            }
        }
        self.inverse = inverse.iter().map(|&entry| entry as f32).collect();
        self.statistics = statistics;
        Convergence::Settled(covariance.as_slice().to_vec())
    }

    /// The coefficients and their covariance in the columns' original units, or what went wrong.
    pub(crate) fn result(&self, formula: &Formula) -> Result<(DVector<f64>, DMatrix<f64>), &str> {
        let covariance = match &self.state {
            Convergence::Settled(covariance) => {
                DMatrix::from_column_slice(formula.len(), formula.len(), covariance)
            }
            Convergence::Failed(problem) => return Err(problem),
            Convergence::Open { .. } => return Err("The fit was not finished."),
        };
        Ok(formula.in_original_units(&self.coefficients, &covariance))
    }

    /// The variance that the secret weights add to a `term`'s coefficient, in its original units.
    pub(crate) fn noise(&self, term: usize) -> f64 {
        self.noise.as_ref().and_then(|noise| noise.variances.get(term)).copied().unwrap_or(0.0)
    }
}
