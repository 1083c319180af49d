//! The parameters in force at one site: the shared ones, except where the site has learnt better.

use super::guide::{Guide, LEADING_SHARE, Reliance};
use crate::calibration::Evidence;
use crate::data::{ColumnIndex, Field, FieldIndex, MnarShift};
use crate::math::random::Random;
use crate::network::Prediction;
use crate::roles::{Parameters, Purpose};

/// What a site has learnt from its own rows about the shared model's errors. It has a version for each purpose.
pub(crate) trait SiteLayer: Sync {
    /// Corrects the `prediction` of the `targets`, which the row does not show.
    fn adjust(
        &self,
        purpose: Purpose,
        evidence: &Evidence,
        targets: &[FieldIndex],
        prediction: &mut Prediction,
        scratch: &mut Scratch,
    );

    /// In a share of the draws, a recorded value of a similar patient, standardised. The `scratch` must be as [`Self::adjust`] left it
    /// for this row.
    fn draw_donor(
        &self,
        purpose: Purpose,
        field: &Field,
        evidence: &Evidence,
        scratch: &Scratch,
        random: &mut Random,
    ) -> Option<f64>;

    /// Whether most of the site's rows lack this field.
    fn seldom_records(&self, field: FieldIndex) -> bool;

    /// `None` where the site has too few values to learn from.
    fn scales(&self, purpose: Purpose, field: FieldIndex) -> Option<SiteScales>;

    /// The site's one value in a column that only tells the sites apart.
    fn constant(&self, column: ColumnIndex) -> Option<f32>;

    /// Whether the site has no value at all in a column that is missing not at random.
    fn never_records(&self, column: ColumnIndex) -> bool;
}

/// What a site has measured about one field.
#[derive(Clone, Copy)]
pub(crate) struct SiteScales {
    /// The factor on the predicted standard deviation that makes intervals cover as they claim at this site.
    pub(crate) interval_scale: f64,
    /// The standard error of the site's level of a number.
    pub(crate) level_error: f64,
    /// Whether no correction beat a gold field's surrogate at this site.
    pub(crate) keeps_surrogate: bool,
}

/// Buffers that a [`SiteLayer`] uses again for each row.
#[derive(Default)]
pub(crate) struct Scratch {
    pub(crate) terms: Vec<f64>,
    pub(crate) tree_inputs: Vec<f32>,
    pub(crate) forest_inputs: Vec<f32>,
    pub(crate) scores: Vec<f64>,
    /// Whether the row's numbers are about to be drawn, and may be [donors](SiteLayer::draw_donor).
    pub(super) takes_donors: bool,
}

impl Scratch {
    /// Whether the learners that have donors take part in this `field` by those alone, and so leave its prediction as it is. The draws
    /// then have the mean that they would have given it.
    pub(crate) fn offers_donors(&self, field: &Field) -> bool {
        self.takes_donors && field.is_number() && !field.is_gold()
    }
}

/// A model's parameters, with whatever one site adds to them.
#[derive(Clone, Copy)]
pub(crate) struct Personalised<'m> {
    pub(crate) parameters: &'m Parameters,
    pub(crate) site: Option<&'m dyn SiteLayer>,
    pub(crate) guide: Option<&'m Guide>,
}

impl<'m> Personalised<'m> {
    pub(super) fn site_scales(self, field: FieldIndex) -> Option<SiteScales> {
        self.site?.scales(self.parameters.purpose, field)
    }

    pub(super) fn keeps_surrogate(self, gold: FieldIndex) -> bool {
        self.site_scales(gold)
            .map_or_else(|| self.parameters.keeps_surrogate(gold), |site| site.keeps_surrogate)
    }

    pub(super) fn interval_scale(self, field: FieldIndex) -> f64 {
        let shared = self.parameters.stacking.interval_scales[field];
        self.site_scales(field).map_or(shared, |site| site.interval_scale)
    }

    /// How a column's missing values are shifted. An estimated shift says nothing of a site that never records the column.
    pub(super) fn shift(self, column: ColumnIndex) -> Option<&'m MnarShift> {
        let is_never_recorded = || self.site.is_some_and(|site| site.never_records(column));
        self.parameters.shifts.iter().find(|shift| {
            shift.column == column && shift.shift != 0.0 && (shift.sign.is_none() || !is_never_recorded())
        })
    }

    /// How far the site relies on a private study's model. That model has no refits, so it takes part in inference only
    /// where the site has nothing of its own.
    pub(super) fn reliance(self, field: FieldIndex) -> Reliance {
        let applies =
            |reliance: &Reliance| self.parameters.purpose == Purpose::Prediction || reliance.share == 1.0;
        self.guide.map(|guide| guide.reliances[field]).filter(applies).unwrap_or_default()
    }

    /// Whether this gold column gets its surrogate's values as they stand.
    pub(crate) fn copies_surrogate(self, column: ColumnIndex) -> bool {
        let is_led = |gold: &Field| {
            self.reliance(gold.index).share > if gold.is_number() { 0.0 } else { LEADING_SHARE }
        };
        let layout = self.parameters.layout();
        layout.golds().any(|gold| gold.column == column && self.keeps_surrogate(gold.index) && !is_led(gold))
    }
}
