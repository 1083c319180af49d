//! Moving a site's predictions towards those of the private study's model that guides it.

use super::case::Case;
use super::ensemble::Ensemble;
use super::guide::{Guide, Source};
use super::personalised::Personalised;
use super::stacker::Stacker;
use crate::calibration::Evidence;
use crate::data::{FieldIndex, FieldKind, Layout, PerColumn};
use crate::math::normalise;
use crate::network::Prediction;

/// The two predictions that go into a guided one, both in the site's scales and categories.
#[derive(Default)]
pub(crate) struct Unmixed {
    pub(crate) site: Prediction,
    /// In a field that the study's model lacks, this repeats the site's prediction.
    pub(crate) study: Prediction,
}

/// Asks the study's model about one row after another.
pub(super) struct Guidance<'m> {
    site_model: Personalised<'m>,
    guide: &'m Guide,
    study_layout: &'m Layout,
    stacker: Stacker<'m>,
    /// The current row, in the study's columns.
    row: PerColumn<f32>,
    pub(super) unmixed: Unmixed,
}

impl<'m> Guidance<'m> {
    /// There is none unless the ensemble has a guide.
    pub(super) fn new(ensemble: &'m Ensemble<'m>) -> Option<Self> {
        let (guide, study) = (ensemble.personalised.guide?, ensemble.guiding.as_deref()?);
        Some(Self {
            site_model: ensemble.personalised,
            guide,
            study_layout: study.layout(),
            stacker: Stacker::new(study),
            row: PerColumn::new(),
            unmixed: Unmixed::default(),
        })
    }

    /// Shows the study's model what the site's model sees of the row, except for gold values.
    fn translate_row(&mut self, evidence: &Evidence) {
        let cell = |Source { column, field, study_cells }: &Source| {
            let is_shown = field.is_none_or(|field| evidence.example.seen(field).is_some());
            let cell = Some(evidence.row[*column]).filter(|cell| is_shown && !cell.is_nan())?;
            study_cells.as_ref().map_or(Some(cell), |cells| cells.get(cell as usize).copied())
        };
        self.row.clear();
        self.row.extend(
            self.guide.sources.iter().map(|source| source.as_ref().and_then(cell).unwrap_or(f32::NAN)),
        );
        self.study_layout.golds().for_each(|gold| self.row[gold.column] = f32::NAN);
    }

    /// Moves the site's `prediction` of the `targets`, as far as the site relies on the study's model.
    pub(super) fn apply(&mut self, evidence: &Evidence, targets: &[FieldIndex], prediction: &mut Prediction) {
        self.unmixed.site.copy_from(prediction);
        self.unmixed.study.copy_from(prediction);
        self.translate_row(evidence);
        let case = Case::whole(self.study_layout, &self.row);
        let (in_study_terms, translated) =
            (&self.stacker.predict(&case).stack.stacked, &mut self.unmixed.study);
        for field in targets.iter().map(|&target| &evidence.layout.fields[target]) {
            let Some(counterpart) = self.guide.counterparts[field.index] else { continue };
            let (study_field, reliance) =
                (&self.study_layout.fields[counterpart], self.site_model.reliance(field.index));
            if let (FieldKind::Continuous(scale), FieldKind::Continuous(study_scale)) =
                (&field.kind, &study_field.kind)
            {
                let (mean, variance) = scale.converted(study_scale, in_study_terms.gaussian(study_field));
                translated.set_gaussian(field, (mean, variance));
                // The site's interval scale will be applied to the result, but says nothing of the study's variance.
                let unscaled = variance / self.site_model.interval_scale(field.index).powi(2);
                let variance = reliance.mix_variances([prediction.gaussian(field).1, unscaled]);
                reliance.mix_means(prediction.means_mut(field), &[mean]);
                prediction.set_gaussian(field, (prediction.means(field)[0], variance));
                continue;
            }
            let source = self.guide.sources[study_field.column].iter();
            let study_cells = source.flat_map(|source| &source.study_cells).flatten();
            for (probability, &cell) in translated.means_mut(field).iter_mut().zip(study_cells) {
                *probability =
                    if cell.is_nan() { 0.0 } else { in_study_terms.means(study_field)[cell as usize] };
            }
            normalise(translated.means_mut(field));
            reliance.mix_means(prediction.means_mut(field), translated.means(field));
        }
    }
}
