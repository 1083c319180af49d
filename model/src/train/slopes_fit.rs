//! Fitting the numeric calibrations' slopes within each component of the mixture, from one more sum over the validation rows.

use super::calibration_fit::sum_validation_rows;
use crate::calibration::{Calibration, SlopeSums};
use crate::disclosure::{Guarded, Released};
use crate::error::Error;
use crate::impute::Ensemble;
use crate::roles::{Draft, Parameters};
use crate::settings::Settings;
use crate::stage::{Flow, Phase, Request, Responder, Stage, Study};
use crate::sums::Sum;

#[derive(Clone, Default)]
pub(crate) struct SlopesFit;

/// Whether a `calibration` gets slopes. With a single component, its own terms have them already.
fn gets_slopes(parameters: &Parameters, calibration: &Calibration) -> bool {
    parameters.components.len() > 1 && calibration.field.0 < parameters.layout().continuous
}

/// For each calibration, the sums of each component, if it gets slopes.
fn zero_sums(parameters: &Parameters) -> Vec<Vec<Guarded<SlopeSums>>> {
    let zero = Guarded::empty(SlopeSums::zero(parameters.covariates.continuous()));
    let components =
        |calibration| if gets_slopes(parameters, calibration) { parameters.components.len() } else { 0 };
    parameters.calibrations.iter().map(|calibration| vec![zero.clone(); components(calibration)]).collect()
}

impl SlopesFit {
    pub(crate) fn start(Draft { parameters, .. }: &Draft) -> Option<Self> {
        parameters.calibrations.iter().any(|calibration| gets_slopes(parameters, calibration)).then_some(Self)
    }
}

impl Request for SlopesFit {
    type Model = Draft;

    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Calibration)
    }

    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn answer(&self, draft: &Draft, site: &mut Responder) -> Result<Released, Error> {
        let (ensemble, split, parameters) = (Ensemble::from(draft.prepare()?), site.split, &draft.parameters);
        let shown = Vec::from_iter(
            split.validation_rows(ensemble.layout()).into_iter().map(|row| (row, split.row(row))),
        );
        Ok(site.release(sum_validation_rows(&ensemble, split, &shown, |calibration, rows| {
            let components =
                if gets_slopes(parameters, calibration) { &parameters.components[..] } else { &[] };
            calibration.slope_sums(components, parameters.covariates.continuous(), rows)
        })))
    }
}

impl Stage for SlopesFit {
    type Model = Draft;
    type Request = Self;

    fn phase(&self) -> Phase {
        Phase::Calibration
    }

    fn request(&self, _: &Draft, _: &Study) -> Self {
        Self
    }

    fn answer_len(&self, draft: &Draft, _: &Study) -> usize {
        zero_sums(&draft.parameters).size()
    }

    fn absorb(
        &mut self,
        total: &[f64],
        Draft { parameters, .. }: &mut Draft,
        _: &mut Study,
    ) -> Result<Flow, Error> {
        let sums = zero_sums(parameters).read(total);
        for (calibration, sums) in parameters.calibrations.iter_mut().zip(&sums) {
            calibration.fit_slopes(&parameters.components, sums);
        }
        Ok(Flow::Done)
    }

    fn give_up(&mut self, _: &mut Draft) -> Option<&'static str> {
        Some("corrections have the same slopes in all subgroups")
    }
}
