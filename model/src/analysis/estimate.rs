//! Maximum likelihood for one regression on one table, by a Newton step for each sum.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::Formula;
use crate::data::ColumnIndex;
use crate::math::glm::Family;
use crate::sums::{Flag, Guarded, NewtonSums, Screened, Sum, disclosable};

const MOST_STEPS: u32 = 25;
/// A step this small, on the terms' own scale, leaves an error of about its square.
const SETTLED: f64 = 1e-6;
/// No logistic coefficient on that scale gets here unless it is on its way to infinity.
const SEPARATED: f64 = 15.0;
/// A term is collinear if the terms before it leave less than this share of it unexplained.
const COLLINEAR: f64 = 1e-7;
/// Rows that there must be beyond the number of terms.
const SPARE_ROWS: usize = 10;
/// So much fits in a fixed-point sum over any number of sites.
const LARGEST_SUM: f64 = 6e7;

disclosable! {
    pub(crate) struct StepSums {
        /// In place of sums that would overflow.
        out_of_range: Flag,
        newton: Guarded<NewtonSums>,
    }
}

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
}

impl Estimate {
    pub(crate) fn new(formula: &Formula) -> Self {
        Self {
            coefficients: vec![0.0; formula.len()],
            rows: 0.0,
            state: State::Open { steps: 0 },
            absent: Vec::new(),
        }
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.state, State::Open { .. })
    }

    pub(crate) fn fits(&self, formula: &Formula) -> bool {
        self.coefficients.len() == formula.len() && self.absent.iter().all(|&term| term < formula.len())
    }

    /// `None` once there is nothing more to sum.
    pub(crate) fn zero_sums(&self) -> Option<StepSums> {
        let newton = || Guarded::empty(NewtonSums::zero(self.coefficients.len()));
        self.is_open().then(|| StepSums { out_of_range: Flag::default(), newton: newton() })
    }

    /// `cell` gives a column of a row.
    pub(crate) fn sums(
        &self,
        formula: &Formula,
        rows: &Screened,
        cell: impl Fn(usize, ColumnIndex) -> f64,
    ) -> Option<StepSums> {
        let mut sums = self.zero_sums()?;
        let newton = NewtonSums::of(rows, formula.family, &self.coefficients, |row, terms| {
            (formula.observe(|column| cell(row, column), terms), 1.0)
        });
        match newton.is_within(LARGEST_SUM) {
            true => sums.newton = newton,
            false => sums.out_of_range.raise(),
        }
        Some(sums)
    }

    pub(crate) fn absorb(&mut self, formula: &Formula, sums: &StepSums) {
        if let State::Open { steps } = self.state {
            self.state = self.step(formula, sums, steps).unwrap_or_else(State::Failed);
        }
    }

    fn step(&mut self, formula: &Formula, sums: &StepSums, steps: u32) -> Result<State, String> {
        let terms = formula.len();
        if sums.out_of_range.is_raised() {
            return Err("Some values are thousands of standard deviations from the rest; correct them, or name them under [missing].".into());
        }
        let mut newton = sums.newton.newton();
        // A site withholds a step whose weight has come to rest on the few patients at a boundary.
        if steps > 0 && formula.family == Family::Logistic && newton.rows < self.rows / 2.0 {
            return Err(self.separation(formula));
        }
        self.rows = newton.rows.round();
        if self.rows < (terms + SPARE_ROWS) as f64 {
            return Err(format!(
                "There are too few rows: {}, where {terms} coefficients need {}; use fewer terms.",
                self.rows,
                terms + SPARE_ROWS
            ));
        }
        if steps == 0 {
            let is_absent =
                |&term: &usize| formula.terms[term - 1].is_label() && newton.information[(term, term)] == 0.0;
            self.absent = (1..terms).filter(is_absent).collect();
        }
        self.absent.iter().for_each(|&term| newton.information[(term, term)] = 1.0);
        if let Some(at) = first_collinear(&newton.information).filter(|_| steps == 0) {
            return Err(format!(
                "The term {:?} is constant, or collinear with the terms before it; remove it.",
                formula.name(at)
            ));
        }
        let inverse = newton.information.cholesky().ok_or_else(|| self.separation(formula))?.inverse();
        let change = &inverse * newton.score;
        self.coefficients.iter_mut().zip(&change).for_each(|(coefficient, change)| *coefficient += change);
        let settled = |noise: f64| Ok(State::Settled((&inverse * noise).as_slice().to_vec()));
        match formula.family {
            Family::Linear if steps > 0 => {
                settled(newton.squared_error.max(0.0) / (self.rows - terms as f64))
            }
            Family::Logistic
                if steps >= MOST_STEPS || self.coefficients.iter().any(|own| own.abs() > SEPARATED) =>
            {
                Err(self.separation(formula))
            }
            Family::Logistic if change.amax() < SETTLED => settled(1.0),
            _ => Ok(State::Open { steps: steps + 1 }),
        }
    }

    fn separation(&self, formula: &Formula) -> String {
        let largest = (1..formula.len())
            .max_by(|&a, &b| self.coefficients[a].abs().total_cmp(&self.coefficients[b].abs()));
        format!(
            "Separation: the term {:?} predicts the outcome perfectly in some rows, so its odds ratio is infinite; remove it, or join its labels.",
            formula.name(largest.unwrap_or(0))
        )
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
        let mut restore = DMatrix::identity(formula.len(), formula.len());
        for (at, term) in (1..).zip(&formula.terms) {
            (restore[(at, at)], restore[(0, at)]) = (term.unit.recip(), -term.centre / term.unit);
        }
        restore *= formula.outcome.unit;
        let mut coefficients = &restore * DVector::from_column_slice(&self.coefficients);
        coefficients[0] += formula.outcome.centre;
        Ok([coefficients, (&restore * covariance * restore.transpose()).diagonal()])
    }
}

/// Gaussian elimination, until a pivot vanishes.
fn first_collinear(information: &DMatrix<f64>) -> Option<usize> {
    let mut rest = information.clone();
    (0..rest.nrows()).find(|&at| {
        let (pivot, column) = (rest[(at, at)], rest.column(at).into_owned());
        rest -= &column * column.transpose() / pivot;
        pivot.is_nan() || pivot <= COLLINEAR * (information[(at, at)] + 1.0)
    })
}
