//! A site's part in the fit that checks a regression's imputations, and in choosing the next rows to validate.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::second_fit::{DesignSums, SecondSums};
use super::site_step::SiteStep;
use super::state::{PLANNED, SECOND};
use crate::analysis::frame::MissingCell;
use crate::analysis::two_phase::{Candidates, InfluenceSums, Linearisation, NextWave, Sample, WaveSums};
use crate::disclosure::{Count, Exposure, Flag};
use crate::math::random::Seed;
use crate::results::ValidationList;

/// The gold columns are drawn about so many times over all chains: for the influences' means, and for their spreads.
const TABLES_FOR_MEANS: usize = 60;
const TABLES_FOR_SPREADS: usize = 200;
const FEWEST_TABLES_IN_A_CHAIN: usize = 2;

impl SiteStep<'_> {
    /// Fills in what the steps of a headcount ask about the validated rows.
    pub(super) fn describe_validation(self, sums: &mut SecondSums) {
        let (frame, Some(phase)) = (&self.rows.frame, self.phase) else { return };
        let is_imputed = |missing: &MissingCell| {
            let is_censored = missing.limit.is_some() && missing.position < self.spec.formula.columns.len();
            (is_censored || self.fcs.is_uncertain(missing)) && phase.validated.contains(missing.row)
        };
        if let Some(design) = &mut sums.design {
            *design = DesignSums {
                are_validated_imputed: Flag::raised_if(frame.missing_cells.iter().any(is_imputed)),
                has_impossible_chance: Flag::raised_if(!phase.is_possible()),
                unvalidated_sites: Count::of(phase.validated.is_clear().into()),
            };
        }
        if let Some(groups) = &mut sums.groups {
            *groups = self.spec.validation_groups().counts(frame, &phase.population, self.weights(SECOND));
        }
    }

    /// The influences of each chain's rows in some `directions`, summed over about so many `tables` in all, in which every gold value
    /// is drawn. Each table's influences pass through `regroup` first.
    fn imputed_influences(
        self,
        fit: &Linearisation,
        directions: &[DVector<f64>],
        tables: usize,
        regroup: impl Fn(DMatrix<f64>) -> DMatrix<f64> + Sync,
        summarise: impl Fn(InfluenceSums) -> DMatrix<f64> + Sync,
    ) -> DMatrix<f64> {
        let (frame, count) = (&self.rows.frame, self.state.draws.len());
        let mut total = DMatrix::zeros(directions.len(), frame.recorded.len());
        let Some(chains) = self.state.chains.as_ref().filter(|_| !directions.is_empty()) else {
            return total;
        };
        let of_chain = |&chain: &usize| {
            let (mut sums, tables) =
                (InfluenceSums::zero(directions.len(), frame.recorded.len()), tables.div_ceil(count));
            self.rows.sampler.draw_all_gold(
                (self.fcs, frame, chains),
                chain,
                tables.max(FEWEST_TABLES_IN_A_CHAIN),
                |cells| {
                    sums.add(&regroup(fit.influences(
                        &self.spec.formula,
                        (cells, &frame.patients),
                        directions,
                    )))
                },
            );
            summarise(sums)
        };
        let at_once = count.div_ceil(frame.imputations_per_task(self.spec.formula.len(), count)).max(1);
        for chains in Vec::from_iter(0..count).chunks(at_once) {
            let parts: Vec<_> = chains.par_iter().map(of_chain).collect();
            parts.into_iter().for_each(|part| total += part / count as f64);
        }
        total
    }

    /// Each row's mean imputed influence on each term that can be raked on.
    pub(super) fn mean_influences(self) -> DMatrix<f64> {
        let Some((fit, directions)) = self.state.raking_directions(self.spec) else {
            return DMatrix::zeros(0, self.rows.frame.recorded.len());
        };
        self.imputed_influences(
            &fit,
            &directions,
            TABLES_FOR_MEANS,
            |influences| influences,
            |sums| sums.means(),
        )
    }

    /// Fills in the sums of the weighted fit, or of each raked fit that is open.
    pub(super) fn fit_second(
        self,
        exposures: &[Vec<Exposure>; 3],
        influences: &DMatrix<f64>,
        sums: &mut SecondSums,
    ) {
        let Self { spec, state, rows, phase: Some(phase), .. } = self else { return };
        let (withheld, rate) = (&state.headcount.crowds(SECOND).withheld, state.second_phase_rate());
        let weighting = |fit: usize, draw: usize, is_pooled: bool| {
            let weights = self.weights(SECOND).freshened(Seed(fit as u64).at(draw as u64));
            exposures[fit]
                .get(draw % exposures[fit].len().max(1))
                .cloned()
                .unwrap_or_default()
                .weighting(weights, is_pooled)
        };
        if let Some(estimate) = state.second.estimate.as_ref().filter(|_| sums.weighted.is_some()) {
            let weight = |row: usize| rate * phase.weight(row);
            let design = spec.second_formula.weighted_design(&self.cells(0, 0), &rows.frame.patients, weight);
            let design = design.weighted(weighting(SECOND, 0, false), withheld);
            sums.weighted = estimate.sums(&spec.second_formula, &design, rows.secret.rule);
        }
        let per_task = rows.frame.imputations_per_task(spec.formula.len(), sums.raked.len());
        let tasks = sums.raked.par_iter_mut().zip(&state.second.raked).enumerate().with_min_len(per_task);
        tasks.filter(|(_, (_, raked))| raked.is_open()).for_each(|(draw, (sums, raked))| {
            *sums = raked.sums(&Sample {
                formula: &spec.second_formula,
                cells: self.cells(draw, 0),
                patients: &rows.frame.patients,
                phase,
                rate,
                influences,
                weightings: [SECOND, PLANNED].map(|fit| weighting(fit, draw, true)),
                withheld,
                rule: rows.secret.rule,
            })
        });
    }

    /// The site's rows with the spreads of their influence on the `wave`'s term. Without equations for gold, as in a pilot, the size of
    /// that influence stands in.
    pub(super) fn candidates(self, wave: &NextWave) -> Option<Candidates> {
        let (formula, frame, phase) = (&self.spec.formula, &self.rows.frame, self.phase?);
        let fit = Linearisation::of(formula, &self.state.draws)?;
        let (directions, is_by_patient) =
            ([wave.direction(formula, &fit)?], self.state.validates_patients(self.spec));
        let regroup = |influences: DMatrix<f64>| {
            if !is_by_patient {
                return influences;
            }
            let totals = frame.patients.totals(influences.iter().copied().enumerate());
            DMatrix::from_fn(1, influences.len(), |_, row| totals[frame.patients.of(row as u32) as usize].1)
        };
        let spreads = match self.state.gold_coefficients(self.spec) {
            Some(_) => self
                .imputed_influences(&fit, &directions, TABLES_FOR_SPREADS, regroup, |sums| sums.variances())
                .map(f64::sqrt),
            None => regroup(fit.influences(formula, (&self.cells(0, 0), &frame.patients), &directions)).abs(),
        };
        Some(Candidates::new(phase, &frame.patients, is_by_patient, spreads.as_slice()))
    }

    /// The site's sums for the next step of a `wave`, and at the last step its list.
    pub(super) fn choose(
        self,
        wave: &NextWave,
        candidates: &Candidates,
        exposure: &Exposure,
    ) -> (WaveSums, Option<ValidationList>) {
        let weighting = exposure.weighting(self.weights(PLANNED).freshened(Seed::of(wave)), true);
        wave.sums(candidates, &weighting, &mut self.rows.seed.named("next wave").at(self.digest.0).stream())
    }
}
