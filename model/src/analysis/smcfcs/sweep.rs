//! One sweep of one chain over a site's missing cells.

use super::direct::{DirectSampler, Tilt};
use super::joint::{CompletedFrame, RowSampler, SiteEquation};
use super::model::{ChainEquation, EquationTarget, Scheme};
use crate::data::Limit;
use crate::math::random::Random;

/// A chain's equations, with the parameters of one sweep and all that the site adds to them.
pub(super) struct Sweep<'e> {
    scheme: &'e Scheme,
    chain: usize,
    equations: Vec<SiteEquation<'e>>,
    tilt: Option<Tilt<'e>>,
}

impl<'e> Sweep<'e> {
    /// Nothing would hold the level of a column that the site never records, so `anchor` gives the frame from which that is taken.
    pub(super) fn new<'f>(
        completed: &CompletedFrame,
        (scheme, chain): (&'e Scheme, usize),
        (equations, parameters): (&'e [ChainEquation], &[f32]),
        anchor: impl Fn(&ChainEquation) -> Option<&'f CompletedFrame<'f>>,
        random: &mut Random,
    ) -> Self {
        let tilt = Tilt::new(completed, scheme, equations, parameters);
        let mut sampler = DirectSampler::new(completed, tilt.as_ref());
        let fit = |equation: &'e ChainEquation| match (equation.direct, anchor(equation)) {
            _ if equation.target == EquationTarget::Regression => None,
            (None, Some(_)) if equation.is_of_missingness() => None,
            (None, Some(start)) => start.fit(equation, parameters, None),
            (None, None) => completed.fit(equation, parameters, Some(random)),
            (Some(_), Some(start)) => {
                let design = start.design_of(equation, |row| start.observation(equation.target, row));
                sampler.fit(start, (equation, parameters), (&design, false), None)
            }
            (Some(_), None) => sampler.fit(
                completed,
                (equation, parameters),
                (&completed.design(equation), true),
                Some(random),
            ),
        };
        Self { scheme, chain, equations: equations.iter().filter_map(fit).collect(), tilt }
    }

    /// Redraws the missing cells of the scheme's columns.
    pub(super) fn redraw_missing(&self, completed: &mut CompletedFrame, random: &mut Random) {
        let (fcs, frame) = (completed.fcs, completed.frame);
        let (direct, joint): (Vec<usize>, Vec<usize>) =
            self.scheme.drawn.iter().partition(|&&position| self.scheme.is_direct(fcs, position));
        let (mut redrawn, sequels) = (Vec::new(), &self.scheme.all_sequels(fcs));
        for in_row in frame.missing_by_row() {
            let row = in_row[0].row;
            redrawn.clear();
            redrawn.extend(in_row.iter().filter(|missing| {
                missing.is_redrawable
                    && joint.contains(&missing.position)
                    && completed.cells.row(row)[missing.position].is_finite()
            }));
            if completed.rows.contains(row) && !redrawn.is_empty() {
                let (cells, predictors) = completed.row_mut(row);
                RowSampler { fcs, equations: &self.equations, sequels, row, cells, predictors, random }
                    .redraw(&redrawn);
                completed.update_context(row);
            }
        }
        for position in direct {
            // A patient's value is redrawn only if it may be in all their rows.
            let mut settled = frame.recorded.rows_where(|row| !row[position].is_nan());
            frame.missing_in(position).for_each(|missing| settled.set(missing.row, !missing.is_redrawable));
            if self.scheme.fixed.contains(&position) {
                let patients = frame.patients.among(settled.ones());
                settled.extend(
                    patients
                        .into_iter()
                        .flat_map(|patient| frame.patients.rows_of(patient))
                        .map(|row| row as usize),
                );
            }
            let open = frame.missing_in(position).filter(|missing| !settled.contains(missing.row));
            self.redraw_direct(completed, position, open.map(|missing| (missing.row, missing.limit)), random);
        }
    }

    /// Redraws the columns at these `positions` in every row, as if none had been recorded.
    pub(super) fn redraw_all(
        &self,
        completed: &mut CompletedFrame,
        positions: &[usize],
        random: &mut Random,
    ) {
        for &position in positions {
            self.redraw_direct(
                completed,
                position,
                (0..completed.cells.len()).map(|row| (row, None)),
                random,
            );
        }
    }

    fn redraw_direct(
        &self,
        completed: &mut CompletedFrame,
        position: usize,
        rows: impl Iterator<Item = (usize, Option<Limit>)>,
        random: &mut Random,
    ) {
        let (mut sampler, mut done) =
            (DirectSampler::new(completed, self.tilt.as_ref()), completed.cells.set_of([]));
        let is_by_patient = self.scheme.fixed.contains(&position);
        for (row, limit) in rows {
            let unit = if is_by_patient { completed.frame.patients.of(row as u32) as usize } else { row };
            if completed.rows.contains(row)
                && completed.cells.row(row)[position].is_finite()
                && !done.put(unit)
                && let Some(cell) =
                    sampler.draw(completed, (&self.equations, self.chain), (row, position, limit), random)
            {
                sampler.store(completed, position, cell);
            }
        }
    }
}
