//! Fitting the direct equations of one column to a site's rows, and redrawing the column from them.

use rand::RngExt;
use rand_distr::StandardNormal;

use super::lattice::walk;
use super::likelihood::{DirectLikelihood, Supports};
use super::tilt::{Tilt, TrialRow};
use crate::analysis::design::{Design, Intercept};
use crate::analysis::smcfcs::joint::{CompletedFrame, SiteEquation, find};
use crate::analysis::smcfcs::model::{ChainEquation, EquationTarget, LocalFrame, Scaling, VariableKind};
use crate::data::{Limit, Scale};
use crate::math::glm::{Newton, log_probability};
use crate::math::kernels::dot;
use crate::math::random::{Random, pick};

/// A lattice's spacing in standard deviations, and how far its log density falls. A fit needs room for the site's departures.
const LATTICE_FOR_FITS: (f64, f64) = (0.8, 18.0);
const LATTICE_FOR_DRAWS: (f64, f64) = (1.2, 9.0);
/// A site's lattices are spaced as if it had at least this share of the common precision.
const LEAST_PRECISION_SHARE: f64 = 0.1;
/// Before a draw on its lattice, a number takes Metropolis steps of so many standard deviations, which move it to another lattice.
const STRIDES: [f64; 2] = [1.0, 0.2];

/// Works out the densities of the values that a unit could have. A *unit* is a row, or all rows of a patient.
pub(crate) struct DirectSampler<'a> {
    tilt: Option<&'a Tilt<'a>>,
    trial: TrialRow,
    unit: Vec<usize>,
    means: Vec<f64>,
    points: Vec<[f64; 2]>,
}

/// A number's density in one unit, but for the tilt.
struct Normal<'s> {
    position: usize,
    scale: &'s Scale,
    is_count: bool,
    /// The coefficients of the standardised value and of minus half its square.
    natural: [f64; 2],
    limit: Option<Limit>,
    /// In the draw of a true value: the scale of its readings, their mean there, and its precision.
    readings: Option<(&'s Scale, f64, f64)>,
}

impl<'s> Normal<'s> {
    fn new(completed: &CompletedFrame<'s>, position: usize, natural: [f64; 2]) -> Option<Self> {
        let variable = &completed.fcs.variables[position];
        let VariableKind::Number(scale) = &variable.kind else { return None };
        Some(Self {
            position,
            scale,
            is_count: variable.scaling == Scaling::Count,
            natural,
            limit: None,
            readings: None,
        })
    }

    /// A distance near `wanted` that leads from one possible value to another.
    fn step(&self, wanted: f64) -> f64 {
        let units = (wanted * self.scale.spread).abs().round().max(1.0).copysign(wanted);
        if self.is_count { units / self.scale.spread } else { wanted }
    }

    /// The cell that a standardised `value` stands for, if it is possible.
    fn cell(&self, value: f64) -> Option<f32> {
        let cell = self.scale.restore(value);
        let cell = if self.is_count { Some(cell.round()).filter(|&count| count >= 0.0)? } else { cell };
        let is_beyond = |limit: Limit| ((cell as f32) < limit.value) == limit.is_below;
        (self.scale.is_inside(cell) && self.limit.is_none_or(is_beyond)).then_some(cell as f32)
    }
}

impl<'a> DirectSampler<'a> {
    pub(crate) fn new(completed: &CompletedFrame, tilt: Option<&'a Tilt<'a>>) -> Self {
        let (unit, means, points) = Default::default();
        Self { tilt, trial: TrialRow::new(completed), unit, means, points }
    }

    fn log_tilt(&mut self, completed: &CompletedFrame, position: usize, cell: f32) -> f64 {
        let tilt = self.tilt.filter(|_| completed.fcs.is_in_terms(position));
        tilt.map_or(0.0, |tilt| tilt.log_likelihood(completed, &self.unit, (position, cell), &mut self.trial))
    }

    fn log_density(&mut self, completed: &CompletedFrame, normal: &Normal, value: f64) -> f64 {
        let Some(cell) = normal.cell(value) else { return f64::NEG_INFINITY };
        let of_readings = normal.readings.map_or(0.0, |(scale, mean, precision)| {
            -0.5 * precision * (scale.standardise(cell.into()) - mean).powi(2)
        });
        of_readings
            + value * (normal.natural[0] - 0.5 * normal.natural[1] * value)
            + self.log_tilt(completed, normal.position, cell)
    }

    /// What the tilt adds to the log odds of the category with each rank from 1 to `last`, against those before it.
    fn category_offsets(&mut self, completed: &CompletedFrame, position: usize, last: usize) -> Vec<f64> {
        let VariableKind::Categories(categories) = &completed.fcs.variables[position].kind else {
            return Vec::new();
        };
        let tilts = categories
            .iter()
            .take(last + 1)
            .map(|&category| self.log_tilt(completed, position, category as f32));
        let tilts = Vec::from_iter(tilts.map(|tilt| tilt.max(f64::from(f32::MIN))));
        let offset = |rank: usize| {
            let highest = tilts[..rank].iter().copied().fold(f64::MIN, f64::max);
            let mean = tilts[..rank].iter().map(|tilt| (tilt - highest).exp()).sum::<f64>() / rank as f64;
            tilts[rank] - highest - mean.ln()
        };
        (1..tilts.len()).map(offset).collect()
    }

    fn supports(
        &mut self,
        completed: &CompletedFrame,
        equation: &ChainEquation,
        design: &Design,
        (unknowns, frame): (&[f64], &LocalFrame),
    ) -> Supports {
        let (mut supports, deviation) = (Supports::default(), frame.variance.sqrt());
        for (index, (&row, observation)) in design.rows.iter().zip(&design.observations).enumerate() {
            completed.write_unit(equation, row, &mut self.unit);
            let (predictor, mut observed) = (
                dot(design.terms.column(index).as_slice(), &unknowns[..equation.len()]),
                observation.outcome,
            );
            if let EquationTarget::Number(position) = equation.target
                && let Some(normal) = Normal::new(completed, position, [predictor, unknowns[equation.len()]])
            {
                let (first, (spacing, depth)) = (supports.points.len(), LATTICE_FOR_FITS);
                let density = |value| self.log_density(completed, &normal, value);
                walk(observed, normal.step(spacing * deviation), depth, density, &mut supports.points);
                let residual = frame.residual(design.terms.column(index).as_slice());
                let values = supports.points[first..].iter_mut().map(|[value, _]| value);
                values.chain([&mut observed]).for_each(|value| *value = residual(*value));
            } else {
                let offset = match equation.target {
                    EquationTarget::Category(position, rank) => {
                        self.category_offsets(completed, position, rank).pop()
                    }
                    _ => None,
                };
                supports.points.extend([[0.0, 0.0], [1.0, predictor + offset.unwrap_or(0.0)]]);
            }
            supports.rows.push((supports.points.len(), observed));
        }
        supports
    }

    /// The derivatives of a direct `equation` at a chain's `parameters`, from a `design` that has its weights.
    pub(crate) fn newton(
        &mut self,
        completed: &CompletedFrame,
        equation: &ChainEquation,
        design: &Design,
        parameters: &[f32],
    ) -> Newton {
        let ((unknowns, variance), count) = (equation.read(parameters), equation.unknowns());
        if equation.has_precision() && variance <= 0.0 {
            let plain = design.at(&vec![0.0; equation.len()], Intercept::Shrunk).newton();
            return Newton {
                score: plain.score.push(0.0),
                information: plain.information.resize(count, count, 0.0),
                ..plain
            };
        }
        let frame = equation.frame(parameters);
        let supports = self.supports(completed, equation, design, (&unknowns, &frame));
        DirectLikelihood::new(equation, design, supports, (&unknowns, &frame), true).newton()
    }

    /// Gives a direct `equation` its `parameters`, and the site's departures on this `design`. Those are drawn if there is `random`.
    /// Unless the design `has_records`, it holds the model's imputations, which settle only the site's level.
    pub(crate) fn fit<'e>(
        &mut self,
        completed: &CompletedFrame,
        (equation, parameters): (&'e ChainEquation, &[f32]),
        (design, has_records): (&Design, bool),
        random: Option<&mut Random>,
    ) -> Option<SiteEquation<'e>> {
        let (unknowns, _) = Some(equation.read(parameters)).filter(|&(_, variance)| variance > 0.0)?;
        let frame = equation.frame(parameters);
        let supports = self.supports(completed, equation, design, (&unknowns, &frame));
        let departure = DirectLikelihood::new(equation, design, supports, (&unknowns, &frame), has_records)
            .departure(random);
        let change = frame.to_unknowns(unknowns.len()) * departure;
        let coefficients =
            Vec::from_iter(unknowns.iter().zip(&change).map(|(common, change)| common + change));
        let gain = coefficients
            .last()
            .zip(frame.reference.last())
            .map_or(0.0, |(precision, reference)| precision - reference);
        let dispersion = frame.variance / (1.0 + gain * frame.variance).max(LEAST_PRECISION_SHARE);
        Some(SiteEquation::new(equation, (coefficients, dispersion), Vec::new()))
    }

    /// The linear predictor of the unit of a `row`, which becomes the current one.
    pub(crate) fn predict(&mut self, completed: &CompletedFrame, fitted: &SiteEquation, row: usize) -> f64 {
        completed.write_unit(fitted.equation, row, &mut self.unit);
        if let [row] = self.unit[..] {
            return fitted.predict(row, completed.predictors_of(row));
        }
        completed.write_means(&self.unit, &mut self.means);
        fitted.predict(row, &self.means)
    }

    /// Draws a new cell for the column at `position` in the unit of a `row`, by the `equations` of one `chain`. There is none if an equation has not been fitted.
    pub(crate) fn draw(
        &mut self,
        completed: &CompletedFrame,
        (equations, chain): (&[SiteEquation], usize),
        (row, position, limit): (usize, usize, Option<Limit>),
        random: &mut Random,
    ) -> Option<f32> {
        let variable = &completed.fcs.variables[position];
        let VariableKind::Categories(categories) = &variable.kind else {
            let fitted = find(equations, EquationTarget::Number(position))?;
            let natural = [self.predict(completed, fitted, row), *fitted.coefficients.last()?];
            let readings = variable.reading_error.as_ref().zip(completed.frame.readings[position].get(row));
            let readings = readings.map(|(error, readings)| {
                (&error.scale, readings.mean, readings.count / error.variance(Some(chain)))
            });
            let precision = fitted.dispersion.recip() + readings.map_or(0.0, |(.., precision)| precision);
            let normal = Normal { limit, readings, ..Normal::new(completed, position, natural)? };
            let current = completed.predictors_of(row)[variable.predictors.start];
            return self.draw_number(completed, &normal, (current, precision.sqrt().recip()), random);
        };
        let log_odds = |rank| {
            Some(self.predict(completed, find(equations, EquationTarget::Category(position, rank))?, row))
        };
        let log_odds = (1..categories.len()).map(log_odds).collect::<Option<Vec<_>>>()?;
        let offsets = self.category_offsets(completed, position, categories.len() - 1);
        let holds = |&rank: &usize| {
            random.random::<f64>() < log_probability(log_odds[rank - 1] + offsets[rank - 1]).exp()
        };
        Some(categories[(1..categories.len()).rev().find(holds).unwrap_or(0)] as f32)
    }

    fn draw_number(
        &mut self,
        completed: &CompletedFrame,
        normal: &Normal,
        (mut current, deviation): (f64, f64),
        random: &mut Random,
    ) -> Option<f32> {
        let mut height = self.log_density(completed, normal, current);
        for stride in STRIDES {
            let next = current + normal.step(stride * deviation * random.sample::<f64, _>(StandardNormal));
            let next_height = self.log_density(completed, normal, next);
            if random.random::<f64>() < (next_height - height).exp() {
                (current, height) = (next, next_height);
            }
        }
        let (mut points, (spacing, depth)) = (std::mem::take(&mut self.points), LATTICE_FOR_DRAWS);
        points.clear();
        walk(
            current,
            normal.step(spacing * deviation),
            depth,
            |value| self.log_density(completed, normal, value),
            &mut points,
        );
        self.points = points;
        let highest = self.points.iter().map(|&[_, height]| height).reduce(f64::max)?;
        let weights = Vec::from_iter(self.points.iter().map(|[_, height]| (height - highest).exp()));
        normal.cell(self.points[pick(&weights, random)][0])
    }

    /// Puts a `cell` into all rows of the current unit in which its column applies.
    pub(crate) fn store(&self, completed: &mut CompletedFrame, position: usize, cell: f32) {
        let fcs = completed.fcs;
        for &row in &self.unit {
            let (cells, predictors) = completed.row_mut(row);
            let before = cells[position];
            if before.is_finite() && !fcs.set(position, cell, cells, predictors) {
                fcs.set(position, before, cells, predictors);
            }
        }
        self.unit.first().into_iter().for_each(|&row| completed.update_context(row));
    }
}
