//! The stage that estimates the shift of each column for which the plan gives only the direction of MNAR.

use serde::{Deserialize, Serialize};

use super::selection::{ChainShift, SelectionSums, SiteSelectionModel};
use crate::analysis::frame::{FrameImputer, InitialImputations, SiteContext};
use crate::analysis::smcfcs::{Chains, FcsModel, FcsPurpose, choose_auxiliaries};
use crate::data::{ColumnIndex, MnarShift};
use crate::disclosure::Released;
use crate::error::{Error, well_formed};
use crate::math::random::Seed;
use crate::results::{Evaluation, Shift};
use crate::roles::{AnalysisModel, Parameters, SharedModel};
use crate::settings::{NotAtRandom, Settings};
use crate::stage::{Flow, Phase, Request, Responder, Stage, Study};
use crate::sums::Sum;

/// The model's shift is the mean over the chains. Each refit has a chain, and there are at least so many.
const FEWEST_CHAINS: usize = 4;
/// A shift is taken only if it is so many of its column's standard deviations.
const LEAST_SHIFT: f64 = 0.05;
/// It must also be so many standard deviations of the chains' shifts.
const BEYOND_CHANCE: f64 = 2.0;

/// The chains of the selection model. All their sweeps so far are sent, so that a site needs no state.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct ShiftEstimation(Chains);

fn estimated_columns(model: &AnalysisModel) -> Vec<ColumnIndex> {
    model
        .shared
        .parameters
        .shifts
        .iter()
        .filter(|shift| shift.sign.is_some())
        .map(|shift| shift.column)
        .collect()
}

/// It has the model's own columns, because the model is to apply the shifts on their scales.
fn selection_model(model: &AnalysisModel) -> FcsModel<'_> {
    let (Parameters { schema, shifts, .. }, columns) = (&model.shared.parameters, estimated_columns(model));
    let purpose = FcsPurpose {
        formula: None,
        analysed: &columns,
        derivations: &[],
        needs_chances: false,
        is_for_curves: false,
    };
    FcsModel::new(schema, purpose, &choose_auxiliaries(model, &columns), shifts)
}

fn chain_count(model: &AnalysisModel) -> usize {
    model.shared.refits.len().max(FEWEST_CHAINS)
}

impl ShiftEstimation {
    /// Reports the shifts that the plan assumes. There is no stage unless it leaves some to be estimated.
    pub(crate) fn start(model: &AnalysisModel, study: &mut Study) -> Option<Self> {
        let Parameters { schema, shifts, .. } = &model.shared.parameters;
        let report = |assumed: &MnarShift| Shift {
            column: schema.columns[assumed.column].name.clone(),
            shift: assumed.shift,
            odds_ratio: None,
        };
        study.evaluation.not_at_random =
            shifts.iter().filter(|shift| shift.sign.is_none()).map(report).collect();
        (!estimated_columns(model).is_empty()).then(|| Self(Chains::new(chain_count(model))))
    }
}

impl Stage for ShiftEstimation {
    type Model = AnalysisModel;
    type Request = Self;

    fn phase(&self) -> Phase {
        Phase::Refits
    }

    fn request(&self, _: &AnalysisModel, _: &Study) -> Self {
        self.clone()
    }

    fn answer_len(&self, model: &AnalysisModel, _: &Study) -> usize {
        SelectionSums::zero(&selection_model(model), &self.0, estimated_columns(model).len()).size()
    }

    fn absorb(&mut self, total: &[f64], model: &mut AnalysisModel, study: &mut Study) -> Result<Flow, Error> {
        let (Self(chains), selection, columns) =
            (self, selection_model(model), estimated_columns(model).len());
        let sums = SelectionSums::zero(&selection, chains, columns).read(total);
        if let Some(sums) = &sums.chains {
            chains.absorb(&selection, sums, Seed(study.settings.seed).named("selection"));
            return Ok(Flow::Again);
        }
        let slopes = Vec::from_iter((0..columns).map(|place| chains.missingness_slope(&selection, place)));
        let model = &mut model.shared;
        let shifts = &model.parameters.shifts;
        let estimated =
            Vec::from_iter(shifts.iter().enumerate().filter_map(|(nth, shift)| Some((nth, shift.sign?))));
        model.refits.iter_mut().for_each(|refit| refit.shifts.clone_from(shifts));
        for (place, (nth, sign)) in estimated.into_iter().enumerate() {
            let estimate = ShiftEstimate { sign, slope: slopes[place], by_chain: &sums.shifts(place) };
            estimate.settle(nth, model, &mut study.evaluation);
        }
        Ok(Flow::Done)
    }

    fn give_up(&mut self, _: &mut AnalysisModel) -> Option<&'static str> {
        Some("there are no regressions, and the directions under [not_at_random] are ignored")
    }

    fn begin_again(&mut self, model: &mut AnalysisModel, _: &mut Study) -> bool {
        self.0 = Chains::new(chain_count(model));
        true
    }
}

/// What the chains found for one column.
struct ShiftEstimate<'a> {
    /// The direction that the plan gives.
    sign: f64,
    /// The log odds of being missing, for each standard deviation of the value.
    slope: Option<f64>,
    by_chain: &'a [ChainShift],
}

impl ShiftEstimate<'_> {
    /// Makes this the model's `nth` shift if the data bear it out, and otherwise falls back on MAR with a warning.
    fn settle(&self, nth: usize, model: &mut SharedModel, evaluation: &mut Evaluation) {
        let mean = |value: &dyn Fn(&ChainShift) -> f64| {
            self.by_chain.iter().map(value).sum::<f64>() / self.by_chain.len() as f64
        };
        let shift = mean(&|chain| chain.standardised);
        let spread = mean(&|chain| (chain.standardised - shift).powi(2)).sqrt();
        let index = model.parameters.shifts[nth].column;
        let column = &model.parameters.schema.columns[index];
        let Some(slope) = self.slope.filter(|_| self.sign * shift > LEAST_SHIFT.max(BEYOND_CHANCE * spread))
        else {
            evaluation.warn(&format!(
                "The other columns do not show that {} values of {:?} go missing, so its gaps are filled as if at random. That does not rule it out; to test it, give a number under [not_at_random].",
                if self.sign > 0.0 { "higher" } else { "lower" },
                column.name
            ));
            model.all_shifts_mut().filter(|shift| shift.column == index).for_each(|shift| shift.sign = None);
            return;
        };
        evaluation.not_at_random.push(Shift {
            column: column.name.clone(),
            shift: mean(&|chain| chain.in_units) * column.scale().map_or(0.0, |scale| scale.unit()),
            odds_ratio: Some(slope.exp()),
        });
        model.parameters.shifts[nth].shift = shift;
        for (refit, chain) in model.refits.iter_mut().zip(self.by_chain) {
            refit.shifts[nth].shift = chain.standardised;
        }
    }
}

/// Keeps a site's chains from one sweep to the next, with the model that they were made for.
#[derive(Default)]
struct SelectionCache(Option<(AnalysisModel, SiteSelectionModel)>);

/// The site's chains, which start from imputations under MAR.
fn start_chains(model: &AnalysisModel, site: &Responder) -> Result<SiteSelectionModel, Error> {
    model.check_for_draws()?;
    let (selection, columns, site) =
        (selection_model(model), estimated_columns(model), (site.split, site.found_rules));
    SiteContext::with(model, site, |context| {
        let context = &context.for_analysis(Seed::of(&("selection", &columns)));
        let mut imputations = InitialImputations::for_selection(&selection, &columns, context);
        let imputer = FrameImputer::new(model, site, &imputations.frame)?;
        let under_mar = imputer.with_shifts(|shift| shift.shift = 0.0);
        for chain in 0..chain_count(model) {
            imputations.add(&imputer.draw(&under_mar, chain)?);
        }
        Ok(SiteSelectionModel::new(imputations, context))
    })
}

impl Request for ShiftEstimation {
    type Model = AnalysisModel;

    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Refits)
    }

    fn is_planned(&self, plan: &Settings) -> bool {
        let gives_a_direction = |assumption: &NotAtRandom| matches!(assumption, NotAtRandom::Direction(_));
        plan.not_at_random.values().any(gives_a_direction)
    }

    fn answer(&self, model: &AnalysisModel, site: &mut Responder) -> Result<Released, Error> {
        let columns = estimated_columns(model).len();
        well_formed(columns > 0 && model.amendments.schema.is_none(), "shifts")?;
        let cached = match site.caches.get::<SelectionCache>().0.take().filter(|(known, _)| known == model) {
            Some(cached) => cached,
            None => (model.clone(), start_chains(model, site)?),
        };
        let ((_, at_site), selection) =
            (site.caches.get::<SelectionCache>().0.insert(cached), selection_model(model));
        well_formed(self.0.fits(&selection, chain_count(model)), "shifts")?;
        let sums = at_site.sums(&selection, &self.0, columns, site.split.weights);
        Ok(site.release(sums))
    }
}
