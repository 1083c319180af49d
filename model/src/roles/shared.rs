//! The model that an ordinary study hands out.

use serde::{Deserialize, Serialize};

use super::{BootstrapDraw, Draft, ModelRecord, NetworkParameters, Origin, Parameters, Prepared, Refit};
use crate::data::MnarShift;
use crate::error::{Error, well_formed};
use crate::mixture::Component;
use crate::settings::MAX_REFITS;

/// A trained model with its bootstrap refits. It holds no row, no site's name and no time.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "ModelRecord", into = "ModelRecord")]
pub(crate) struct SharedModel {
    pub(crate) parameters: Parameters,
    pub(crate) network: NetworkParameters,
    pub(crate) origin: Origin,
    pub(crate) refits: Vec<Refit>,
}

impl SharedModel {
    pub(crate) fn prepare(&self) -> Result<Prepared<'_>, Error> {
        well_formed(self.refits.len() <= MAX_REFITS as usize, "refits")?;
        Prepared::with_network(&self.parameters, &self.network)
    }

    /// This model as a refit starts from it: without refits, and [for inference](Parameters::for_inference).
    pub(crate) fn draft_for_inference(&self) -> Draft {
        let draft = self.draft();
        Draft { parameters: draft.parameters.for_inference(), ..draft }
    }

    /// This model as it was evaluated, before its mixture saw the held-out rows.
    pub(crate) fn unrefined(&self) -> Draft {
        let mut draft = self.draft();
        if !self.origin.unrefined.is_empty() {
            draft.parameters.components = std::mem::take(&mut draft.origin.unrefined);
        }
        draft
    }

    /// This model without its refits.
    pub(crate) fn draft(&self) -> Draft {
        Draft {
            parameters: self.parameters.clone(),
            network: self.network.clone(),
            origin: self.origin.clone(),
        }
    }

    /// The model behind the multiple imputation with this number. The refits take turns; without any, there is none.
    pub(crate) fn bootstrap_draw(&self, number: usize) -> Option<BootstrapDraw> {
        let refit = &self.refits[number.checked_rem(self.refits.len())?];
        Some(BootstrapDraw::new(&self.parameters, &self.network, refit))
    }

    /// A copy that has these MNAR `shifts`, in its refits too.
    pub(crate) fn with_shifts(&self, shifts: Vec<MnarShift>) -> Self {
        let mut model = self.clone();
        model.refits.iter_mut().for_each(|refit| refit.shifts.clear());
        model.parameters.shifts = shifts;
        model
    }

    /// The MNAR shifts of the model and of all its refits.
    pub(crate) fn all_shifts_mut(&mut self) -> impl Iterator<Item = &mut MnarShift> {
        self.refits.iter_mut().flat_map(|refit| &mut refit.shifts).chain(&mut self.parameters.shifts)
    }

    /// A warning, if its draws are known to bias an analysis or to narrow its intervals.
    pub(crate) fn doubt_about_draws(&self) -> Option<&'static str> {
        let has_one_network =
            !self.refits.is_empty() && self.refits.iter().all(|refit| refit.weights.is_empty());
        let is_narrow =
            has_one_network && self.parameters.left_to_network(&self.parameters.layout()).next().is_some();
        self.parameters.doubt_about_draws().or(is_narrow.then_some(
            "Some columns are drawn by the network alone, which was not refitted, so intervals that rest on their draws are a little too narrow. A study refits it if the plan gives `refits` under [training] and those columns have missing values.",
        ))
    }

    /// A warning, if this model is of format 1 and seems to hold a patient's row.
    pub(crate) fn doubt_about_privacy(&self) -> Option<&'static str> {
        let refitted = self.refits.iter().flat_map(|refit| &refit.components);
        let mut components = self.parameters.components.iter().chain(refitted);
        (!self.origin.is_screened && components.any(Component::may_show_a_patient)).then_some(
            "This model was made by an earlier release, and may hold the row of a patient who was nearly the only one with a gap. Guard it as patient data, and replace it by a new study's; see \"Models of format 1\" in docs/security.md.",
        )
    }
}

impl From<Draft> for SharedModel {
    fn from(Draft { parameters, network, origin }: Draft) -> Self {
        Self { parameters, network, origin, refits: Vec::new() }
    }
}

impl From<SharedModel> for ModelRecord {
    fn from(SharedModel { parameters, network, origin, refits }: SharedModel) -> Self {
        let mut record = Self::of(parameters, network, origin);
        record.refits = refits;
        record
    }
}

impl TryFrom<ModelRecord> for SharedModel {
    type Error = Error;

    fn try_from(mut record: ModelRecord) -> Result<Self, Error> {
        let refits = std::mem::take(&mut record.refits);
        Ok(Self { refits, ..Draft::try_from(record)?.into() })
    }
}
