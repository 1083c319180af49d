//! Maximum likelihood for one regression on one table, by a Newton step for each sum.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::design::Design;
use super::terms::new_reference;
use super::{Formula, StepSums};
use crate::math::glm::{Family, Newton};
use crate::sums::Rule;

const MOST_STEPS: u32 = 60;
/// A step this small, on the terms' own scale, leaves an error of about its square.
const SETTLED: f64 = 1e-6;
/// So does a step that gains this little. A gain is twice that in log-likelihood.
const SETTLED_GAIN: f64 = 1e-13;
/// After a step that gains less, the next may be the last.
const SMALL_GAIN: f64 = 1e-3;
/// A coefficient that still moves this far for a small gain is on its way to infinity.
const RUNNING: f64 = 0.3;
/// A step went too far if the likelihood falls at its end by this share of the slope at its start.
const OVERSHOT: f64 = 0.5;
/// A term is collinear if the terms before it leave less than this share of it unexplained.
const COLLINEAR: f64 = 1e-7;
/// Rows that there must be beyond the number of terms.
const SPARE_ROWS: usize = 10;

#[derive(Clone, Serialize, Deserialize)]
enum State {
    Open {
        steps: u32,
    },
    /// The covariance of the coefficients.
    Settled(Vec<f64>),
    Failed(String),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Estimate {
    coefficients: Vec<f64>,
    pub(super) rows: f64,
    state: State,
    /// The labels that no row of the sums holds. The fit goes on without them.
    #[serde(default)]
    pub(super) absent: Vec<usize>,
    /// The labels that the others are compared with, because no row of the sums holds the first.
    #[serde(default)]
    pub(super) references: Vec<usize>,
    /// The terms whose coefficients would be infinite, and are penalised.
    #[serde(default)]
    pub(super) separated: Vec<usize>,
    /// The last step, and its gain.
    #[serde(default)]
    last: Option<(Vec<f64>, f64)>,
    #[serde(default)]
    pub(super) outline: Outline,
}

/// What is known of a fit that has settled, besides its coefficients.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Outline {
    pub(super) events: f64,
    pub(super) degrees_of_freedom: Option<f64>,
    /// The outcome's variance about the fit, over that which its family assumes.
    pub(super) dispersion: f64,
}

impl Estimate {
    pub(crate) fn new(formula: &Formula) -> Self {
        Self {
            coefficients: vec![0.0; formula.len()],
            rows: 0.0,
            state: State::Open { steps: 0 },
            absent: Vec::new(),
            references: Vec::new(),
            separated: Vec::new(),
            last: None,
            outline: Outline::default(),
        }
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.state, State::Open { .. })
    }

    pub(crate) fn fits(&self, formula: &Formula) -> bool {
        self.coefficients.len() == formula.len()
    }

    /// `None` once there is nothing more to sum.
    pub(crate) fn zero_sums(&self, formula: &Formula) -> Option<StepSums> {
        let is_near = |own: &(_, f64)| formula.family == Family::Linear || own.1 < SMALL_GAIN;
        let has_meat = formula.is_robust && self.last.as_ref().is_some_and(is_near);
        self.is_open().then(|| StepSums::zero(self.coefficients.len(), has_meat))
    }

    pub(super) fn sums(&self, formula: &Formula, design: &Design, rule: Rule) -> Option<StepSums> {
        Some(self.zero_sums(formula)?.of(design, &self.coefficients, formula.intercept, rule))
    }

    pub(crate) fn absorb(&mut self, formula: &Formula, sums: &StepSums) {
        if let State::Open { steps } = self.state {
            self.state = self.step(formula, sums, steps).unwrap_or_else(State::Failed);
        }
    }

    fn step(&mut self, formula: &Formula, sums: &StepSums, steps: u32) -> Result<State, String> {
        let (mut newton, go_on) = (sums.newton.newton(), Ok(State::Open { steps: steps + 1 }));
        // A site withholds a step whose weight has come to rest on the few patients at a boundary.
        let is_withheld = steps > 0 && newton.rows < self.rows / 2.0;
        if steps >= MOST_STEPS || (is_withheld && formula.family == Family::Logistic) {
            return self.penalise(formula, self.largest());
        }
        let is_lost = sums.out_of_range.is_raised() || is_withheld;
        if is_lost && (self.last.is_none() || formula.family == Family::Linear) {
            return Err("Some values are thousands of standard deviations from the rest; correct them, or name them under [missing].".into());
        }
        if steps == 0 {
            self.begin(formula, &newton)?;
        }
        self.constrain(formula, &mut newton);
        // After a step that went too far, half of it is taken back.
        if let Some((last, gain)) = self.last.as_mut().filter(|own| is_lost || own.1 > SMALL_GAIN)
            && (is_lost || newton.score.dot(&DVector::from_column_slice(last)) < -OVERSHOT * *gain)
        {
            last.iter_mut().chain([gain]).for_each(|own| *own /= 2.0);
            self.coefficients.iter_mut().zip(&*last).for_each(|(own, back)| *own -= back);
            return go_on;
        }
        let Some(inverse) = newton.information.clone().cholesky().map(|own| own.inverse()) else {
            return self.penalise(formula, self.largest());
        };
        let change = &inverse * &newton.score;
        let gain = change.dot(&newton.score);
        self.coefficients.iter_mut().zip(&change).for_each(|(own, change)| *own += change);
        (self.rows, self.last) = (newton.rows.round(), Some((change.as_slice().to_vec(), gain)));
        let is_settled = match formula.family {
            Family::Linear => steps > 0,
            _ => change.amax() < SETTLED || gain < SETTLED_GAIN,
        };
        if is_settled && formula.is_robust == sums.meat.is_some() {
            return Ok(self.settle(formula, sums, &inverse));
        }
        if formula.family != Family::Linear && gain < SMALL_GAIN && change.amax() > RUNNING {
            let running = Vec::from_iter((1..change.len()).filter(|&term| change[term].abs() > RUNNING));
            return self.penalise(formula, running);
        }
        go_on
    }

    /// Finds out from the first sums whether there can be a fit.
    fn begin(&mut self, formula: &Formula, newton: &Newton) -> Result<(), String> {
        let terms = formula.len();
        self.rows = newton.rows.round();
        if self.rows < (terms + SPARE_ROWS) as f64 {
            return Err(format!(
                "There are too few rows: {}, where {terms} coefficients need {}; use fewer terms.",
                self.rows,
                terms + SPARE_ROWS
            ));
        }
        let is_absent =
            |&term: &usize| formula.terms[term].has_label() && newton.information[(term, term)] < COLLINEAR;
        self.absent = (1..terms).filter(is_absent).collect();
        loop {
            let mut information = newton.information.clone();
            self.unused(formula).for_each(|term| pin(&mut information, term));
            let Some((term, with)) = first_collinear(&information) else { return Ok(()) };
            let within = if formula.is_by_site() { " within each site" } else { "" };
            let reference =
                new_reference(&formula.terms, term, &with).filter(|own| !self.references.contains(own));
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
    /// That needs no further sums, and for a single label it is close to Firth's penalty.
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
    fn largest(&self) -> Vec<usize> {
        let size = |term: usize| self.coefficients[term].abs();
        Vec::from_iter((1..self.coefficients.len()).max_by(|&a, &b| size(a).total_cmp(&size(b))))
    }

    /// Starts again with these `terms` penalised too, unless they all are already.
    fn penalise(&mut self, formula: &Formula, mut terms: Vec<usize>) -> Result<State, String> {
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
        Ok(State::Open { steps: 0 })
    }

    fn settle(&mut self, formula: &Formula, sums: &StepSums, inverse: &DMatrix<f64>) -> State {
        let intercepts = match formula.family {
            Family::Cox => 0.0,
            _ if formula.is_by_site() => sums.sites.get(),
            _ => 1.0,
        };
        let used = intercepts + (formula.len() - 1 - self.absent.len() - self.references.len()) as f64;
        let (spare, patients) = ((self.rows - used).max(1.0), sums.patients.get().max(2.0));
        let noise = sums.newton.squared_error.max(0.0) / spare;
        let by_model = inverse * if formula.family == Family::Linear { noise } else { formula.dispersion() };
        let mut covariance = by_model.clone();
        let mut degrees_of_freedom =
            if formula.family == Family::Cox { sums.events.get() - used } else { spare };
        if let Some(meat) = &sums.meat {
            // As Stata and statsmodels correct for small samples, and R's survival does not.
            let correction = match formula.family {
                Family::Cox => 1.0,
                _ => patients / (patients - 1.0) * (self.rows - 1.0) / spare,
            };
            covariance = inverse * meat.matrix() * inverse * correction;
            degrees_of_freedom = degrees_of_freedom.min(patients - 1.0);
            // The meat says too little of a label if its few large scores were left out, or if it has none.
            for term in (0..formula.len())
                .filter(|term| sums.is_meat_short.is_raised() || self.separated.contains(term))
            {
                covariance[(term, term)] = covariance[(term, term)].max(by_model[(term, term)]);
            }
        }
        for term in self.unused(formula) {
            covariance.fill_row(term, 0.0);
            covariance.fill_column(term, 0.0);
        }
        self.outline = Outline {
            events: sums.events.get(),
            degrees_of_freedom: Some(degrees_of_freedom.max(1.0)),
            dispersion: noise / formula.dispersion(),
        };
        State::Settled(covariance.as_slice().to_vec())
    }

    /// The coefficients and their variances in the columns' own units, or what went wrong.
    pub(super) fn result(&self, formula: &Formula) -> Result<[DVector<f64>; 2], &str> {
        let covariance = match &self.state {
            State::Settled(covariance) => {
                DMatrix::from_column_slice(formula.len(), formula.len(), covariance)
            }
            State::Failed(problem) => return Err(problem),
            State::Open { .. } => return Err("The fit was not finished."),
        };
        Ok(formula.in_own_units(&self.coefficients, &covariance))
    }
}

fn pin(information: &mut DMatrix<f64>, term: usize) {
    information.fill_row(term, 0.0);
    information.fill_column(term, 0.0);
    information[(term, term)] = 1.0;
}

/// Gaussian elimination, until a pivot vanishes. Returns that term, and those before it of which it is made.
fn first_collinear(information: &DMatrix<f64>) -> Option<(usize, Vec<usize>)> {
    let mut rest = information.clone();
    let term = (0..rest.nrows()).find(|&at| {
        let (pivot, column) = (rest[(at, at)], rest.column(at).into_owned());
        rest -= &column * column.transpose() / pivot;
        pivot.is_nan() || pivot <= COLLINEAR * (information[(at, at)] + 1.0)
    })?;
    let before = information.view((0, 0), (term, term)).into_owned().cholesky();
    let parts = before.map(|own| own.solve(&information.view((0, term), (term, 1))));
    Some((
        term,
        (0..term)
            .filter(|&own| parts.as_ref().is_some_and(|parts| parts[own].abs() > COLLINEAR.sqrt()))
            .collect(),
    ))
}
