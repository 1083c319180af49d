//! One version of a site's table as the equations see it, and a sweep over its gaps.

use nalgebra::DMatrix;
use rand::RngExt;
use rand_distr::StandardNormal;

use super::equation::{Equation, Target};
use super::row::{Fitted, Row};
use super::scheme::Scheme;
use crate::analysis::design::{Design, Intercept, Observation};
use crate::analysis::sample::{Cells, Gap, Sample};
use crate::math::random::Random;
use crate::sums::RowSet;

/// Among more rows of a patient, one that is redrawn hardly changes the others' context.
const MANY_ROWS: usize = 64;

pub(super) struct Version<'a> {
    scheme: &'a Scheme<'a>,
    sample: &'a Sample,
    pub(super) cells: Cells,
    /// Those that take part.
    pub(super) rows: RowSet,
    /// `[predictors, all rows]`
    pub(super) predictors: DMatrix<f64>,
}

impl<'a> Version<'a> {
    pub(super) fn new(scheme: &'a Scheme, sample: &'a Sample, cells: Cells, spans_condition: bool) -> Self {
        let rows = cells.rows_where(|row| {
            scheme.formula.is_none_or(|own| {
                own.observe(row).is_some() && (spans_condition || own.selects(row) == Some(true))
            })
        });
        let mut own =
            Self { scheme, sample, predictors: DMatrix::zeros(scheme.width(), cells.len()), cells, rows };
        for (row, predictors) in own.predictors.as_mut_slice().chunks_exact_mut(scheme.width()).enumerate() {
            scheme.write(own.cells.row(row), predictors);
            predictors.iter_mut().filter(|own| !own.is_finite()).for_each(|own| *own = 0.0);
        }
        if !scheme.context.is_empty() {
            for patient in sample.patients.among(own.rows.ones()) {
                own.write_context(patient);
            }
        }
        own
    }

    /// Gives each of a patient's rows the totals of the others, over one more than their number.
    fn write_context(&mut self, patient: u32) {
        let Scheme { formula: Some(formula), terms, context, .. } = self.scheme else { return };
        let rows = self
            .sample
            .patients
            .rows_of(patient)
            .map(|row| row as usize)
            .filter(|&row| self.rows.contains(row));
        let (mut totals, count) = (vec![0.0; context.len()], rows.clone().count() as f64);
        for row in rows.clone() {
            self.predictors[(context.start, row)] =
                formula.observe(self.cells.row(row)).map_or(0.0, |own| own.outcome);
            for (own, term) in context.clone().skip(1).zip(terms.clone()) {
                self.predictors[(own, row)] = self.predictors[(term, row)];
            }
            totals
                .iter_mut()
                .zip(context.clone())
                .for_each(|(total, own)| *total += self.predictors[(own, row)]);
        }
        for row in rows {
            for (total, own) in totals.iter().zip(context.clone()) {
                self.predictors[(own, row)] = (total - self.predictors[(own, row)]) / count;
            }
        }
    }

    /// Of these `rows`, each with its weight.
    pub(super) fn design(&self, equation: &Equation, rows: &[(usize, f64)]) -> Design {
        let mut is_gap = RowSet::with_capacity(self.cells.len());
        if let Target::Gap(place) = equation.target {
            is_gap.extend(
                self.sample
                    .gaps
                    .iter()
                    .filter(|gap| gap.place == place && gap.limit.is_none())
                    .map(|gap| gap.row),
            );
        }
        let mut terms = Vec::with_capacity(rows.len() * equation.predictors.len());
        let observe = |&(row, weight): &(usize, f64)| {
            let (cells, predictors) =
                (self.cells.row(row), &self.predictors.as_slice()[row * self.scheme.width()..]);
            terms.extend(equation.predictors.iter().map(|&own| predictors[own]));
            let own = |place: usize| &predictors[self.scheme.variables[place].predictors.clone()];
            let (outcome, counts) = match equation.target {
                Target::Outcome => {
                    let own = self.scheme.formula.and_then(|own| own.observe(cells));
                    return own.map_or(Observation { outcome: 0.0, time: 1.0, weight: 0.0 }, |own| {
                        Observation { weight, ..own }
                    });
                }
                Target::Number(place) => (own(place)[0], cells[place].is_finite()),
                Target::Label(place, rank) => (
                    own(place)[rank - 1],
                    cells[place].is_finite() && own(place)[rank..].iter().all(|&own| own == 0.0),
                ),
                Target::Gap(place) => (is_gap.contains(row).into(), cells[place].is_finite()),
            };
            Observation { outcome, time: 1.0, weight: if counts { weight } else { 0.0 } }
        };
        let observations = rows.iter().map(observe).collect();
        Design {
            family: equation.family,
            rows: rows.iter().map(|own| own.0).collect(),
            patients: self.sample.patients.clone(),
            terms: DMatrix::from_vec(equation.predictors.len(), rows.len(), terms),
            observations,
        }
    }

    /// The site's own intercepts and hazard come from all its rows, and stay here. Nothing would hold the level of a column
    /// that it never records, so `anchor` gives the version from which that is taken.
    pub(super) fn fit<'e>(
        &self,
        (equations, parameters): (&'e [Equation], &[f32]),
        anchor: impl Fn(&Equation) -> Option<&'e Version<'e>>,
        random: &mut Random,
    ) -> Vec<Fitted<'e>> {
        let rows = Vec::from_iter(self.rows.ones().map(|row| (row, 1.0)));
        let fit = |equation: &'e Equation| {
            let (coefficients, dispersion) = Some(equation.read(parameters)).filter(|own| own.1 > 0.0)?;
            let (design, noise) = match anchor(equation) {
                Some(_) if equation.is_of_a_gap() => return None,
                Some(start) => (start.design(equation, &rows), 0.0),
                None => (self.design(equation, &rows), random.sample(StandardNormal)),
            };
            let likelihood = design.at(&coefficients, Intercept::Shrunk);
            let error = (dispersion / likelihood.level_information()).sqrt() * noise;
            let offsets = likelihood.offsets().into_iter().map(|own| own + error).collect();
            Some(Fitted { equation, coefficients, dispersion, offsets })
        };
        equations.iter().filter_map(fit).collect()
    }

    /// Redraws those gaps of which `is_drawn` holds.
    pub(super) fn sweep(
        &mut self,
        equations: &[Fitted],
        is_drawn: impl Fn(&Gap) -> bool,
        random: &mut Random,
    ) {
        let rows = Vec::from_iter(self.rows.ones());
        let (scheme, sample, mut gaps) = (self.scheme, self.sample, Vec::new());
        for all in sample.rows_of_gaps() {
            let row = all[0].row;
            gaps.clear();
            gaps.extend(all.iter().filter(|gap| is_drawn(gap) && self.cells.row(row)[gap.place].is_finite()));
            let Some(number) = rows.binary_search(&row).ok().filter(|_| !gaps.is_empty()) else {
                continue;
            };
            let predictors = &mut self.predictors.as_mut_slice()[row * scheme.width()..][..scheme.width()];
            Row { scheme, equations, number, cells: self.cells.row_mut(row), predictors, random }
                .redraw(&gaps);
            let patient = sample.patients.of(row as u32);
            if sample.patients.rows_of(patient).len() <= MANY_ROWS && !scheme.context.is_empty() {
                self.write_context(patient);
            }
        }
    }
}
