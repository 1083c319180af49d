//! A site's rows for one regression, with their imputations as they stand.

use super::spec::RegressionSpec;
use crate::analysis::frame::{
    AnalysisFrame, CellMatrix, Imputation, InitialImputations, MissingCell, SiteContext,
};
use crate::analysis::mnar::SHIFT_MULTIPLES;
use crate::analysis::smcfcs::{ChainSampler, Chains, FcsModel};
use crate::analysis::two_phase::SecondPhase;
use crate::disclosure::SiteSecret;
use crate::math::random::Seed;

pub(super) struct SiteRows {
    pub(super) frame: AnalysisFrame,
    /// The model's imputations at each multiple of the assumed shifts, if a cell that no chain redraws needs them.
    shifted: Vec<Vec<Imputation>>,
    pub(super) sampler: ChainSampler,
    /// The frame of the naive fit.
    pub(super) naive: Option<AnalysisFrame>,
    /// Each row's chance of having been validated, if the plan names a column for that.
    declared_chances: Option<Vec<f64>>,
    pub(super) secret: SiteSecret,
    /// The source of the site's randomness, which must stay secret.
    pub(super) seed: Seed,
}

impl SiteRows {
    pub(super) fn new(
        InitialImputations { frame, starts, shifted }: InitialImputations,
        spec: &RegressionSpec,
        site: &SiteContext,
    ) -> Self {
        let naive = spec.naive.as_ref().ok();
        let naive = naive.map(|formula| {
            AnalysisFrame::as_recorded(site, formula.columns.clone(), formula.outcome_columns)
        });
        let declared_chances = spec.probability.map(|column| {
            let frame = AnalysisFrame::as_recorded(site, vec![column], 0);
            (0..frame.recorded.len()).map(|row| frame.recorded.row(row)[0].into()).collect()
        });
        let sampler = ChainSampler::new(starts, site);
        Self { frame, shifted, sampler, naive, declared_chances, secret: site.secret, seed: site.seed }
    }

    /// The cells of one imputation, at the `nth` multiple of the assumed shifts.
    pub(super) fn cells(
        &self,
        (spec, fcs): (&RegressionSpec, &FcsModel),
        draw: usize,
        nth: usize,
    ) -> CellMatrix {
        let Self { frame, shifted, sampler, .. } = self;
        let shift = |missing: &MissingCell, value: f32| {
            spec.shifted(frame.columns[missing.position], value, SHIFT_MULTIPLES[nth])
        };
        let value = |(index, (missing, &imputed)): (usize, (&MissingCell, &f32))| match shifted.get(nth) {
            Some(imputations) if !missing.is_redrawable => imputations[draw][index],
            _ if missing.limit.is_some() => imputed,
            _ => shift(missing, imputed),
        };
        let mut cells =
            frame.completed(frame.missing_cells.iter().zip(&sampler.draws[draw]).enumerate().map(value));
        for position in fcs.derived().filter(|_| !spec.shifts.is_empty()) {
            for missing in
                frame.missing_in(position).filter(|missing| missing.is_redrawable && missing.limit.is_none())
            {
                let row = cells.row_mut(missing.row);
                row[position] =
                    fcs.derive(position, row).map_or(row[position], |result| shift(missing, result));
            }
        }
        cells
    }

    /// The rows that are validated, or without gold columns those that are complete, once the `chains` have run.
    pub(super) fn second_phase(&self, spec: &RegressionSpec, fcs: &FcsModel, chains: &Chains) -> SecondPhase {
        let (frame, golds, cells) = (&self.frame, fcs.golds(), self.cells((spec, fcs), 0, 0));
        // Whether a row meets `where` must not depend on whether it was validated.
        let mut row = Vec::new();
        let may_be_selected = |&index: &usize| {
            row.clear();
            row.extend_from_slice(frame.recorded.row(index));
            (0..row.len())
                .filter(|&at| golds.iter().any(|&gold| fcs.follows(at, gold)))
                .for_each(|at| row[at] = f32::NAN);
            spec.formula.selects(&row) != Some(false) && spec.formula.observe(cells.row(index)).is_some()
        };
        let population = cells.set_of((0..cells.len()).filter(may_be_selected));
        let needed = if golds.is_empty() { (0..frame.columns.len()).collect() } else { golds.clone() };
        let mut validated = population.clone();
        validated.difference_with(&fcs.rows_lacking(frame, &needed));
        let chances = match &self.declared_chances {
            _ if spec.is_pilot() => {
                validated.clear();
                vec![0.0; cells.len()]
            }
            Some(declared) if spec.is_raked() => declared.clone(),
            _ => self.sampler.chances(fcs, frame, chains),
        };
        SecondPhase { population, validated, chances }
    }
}
