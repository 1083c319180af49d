//! After a private study a site fills its table with a model of its own, and the shared model guides that one.
//!
//! The two have their own columns, labels and scales, which are matched by name.

use serde::{Deserialize, Serialize};

use super::{Ensemble, EnsemblePrediction, Model, Prepared};
use crate::calibration::Evidence;
use crate::data::{
    Column, ColumnIndex, Field, FieldIndex, FieldKind, Layout, PerColumn, PerField, Scale, Schema,
};
use crate::math::normalise;
use crate::network::Prediction;

/// With a larger share, a gold label comes from the mixed chances, even if the site by itself would keep the surrogate.
pub(crate) const LEADING: f64 = 0.5;

/// How far a site's guess at one field moves to the shared model's.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reliance {
    pub(crate) share: f64,
    /// How far a number lies above the shared model's guesses here.
    pub(crate) level: f64,
}

/// The site's column behind a shared one.
#[derive(PartialEq)]
struct Source {
    column: ColumnIndex,
    field: Option<FieldIndex>,
    /// The shared cell for each of its labels, or NaN.
    cells: Option<Vec<f32>>,
}

#[derive(PartialEq)]
pub(crate) struct Guide {
    pub(crate) shared: Model,
    sources: PerColumn<Option<Source>>,
    /// For each of the site's fields, the shared one that predicts it.
    pub(crate) counterparts: PerField<Option<FieldIndex>>,
    pub(crate) reliances: PerField<Reliance>,
}

impl Reliance {
    /// The guess between these two. It is mixed in the column's own units, in which its error counts.
    pub(crate) fn guess(self, scale: &Scale, [own, shared]: [f64; 2]) -> f64 {
        scale.admissible(own + self.share * (shared + self.level * scale.unit() - own))
    }

    /// Moves the site's `own` means, and its variance, towards the `shared` ones.
    pub(crate) fn mix(self, own: &mut [f64], shared: &[f64], [variance, of_shared]: [f64; 2]) -> f64 {
        own.iter_mut()
            .zip(shared)
            .for_each(|(own, shared)| *own += self.share * (shared + self.level - *own));
        variance + self.share * (of_shared - variance)
    }
}

impl Guide {
    /// For a site's model with this `schema`. It is not relied on yet.
    pub(crate) fn new(shared: &Model, schema: &Schema) -> Self {
        let (own, other) = (Layout::new(schema), Layout::new(&shared.schema));
        let source = |known: &Column| {
            let column = schema.find(&known.name)?;
            let cells = schema.columns[column]
                .labels()
                .map(|labels| labels.iter().map(|label| known.cell_of(label)).collect());
            let field = own.fields.position(|field| field.column == column);
            (cells.is_some() || known.is_continuous()).then_some(Source { column, field, cells })
        };
        let sources: PerColumn<_> = shared.schema.columns.iter().map(source).collect();
        let mut counterparts: PerField<_> = vec![None; own.fields.len()].into();
        for field in other.fields.iter().filter(|field| !shared.keeps_surrogate(field.index)) {
            let source = sources[field.column].as_ref().and_then(|own| own.field);
            let is_alike =
                |own: &&Field| own.is_number() == field.is_number() && own.is_gold() == field.is_gold();
            if let Some(own) = source.map(|index| &own.fields[index]).filter(is_alike) {
                counterparts[own.index] = Some(field.index);
            }
        }
        let reliances = vec![Reliance::default(); own.fields.len()].into();
        Self { shared: shared.clone(), sources, counterparts, reliances }
    }
}

impl Model {
    /// Whether the gold column at this place gets its surrogate's values as they stand.
    pub fn copies_surrogate(&self, column: usize) -> bool {
        let layout = Layout::new(&self.schema);
        let is_led =
            |gold: &Field| self.reliance(gold.index).share > if gold.is_number() { 0.0 } else { LEADING };
        layout
            .golds()
            .any(|gold| gold.column.0 == column && self.keeps_surrogate(gold.index) && !is_led(gold))
    }

    /// The shared model has no refits, so it takes part in inference only where the site has nothing.
    pub(super) fn reliance(&self, field: FieldIndex) -> Reliance {
        let own = self.guide.as_ref().map(|own| own.reliances[field]);
        own.filter(|own| !self.is_for_inference || own.share == 1.0).unwrap_or_default()
    }
}

impl Prepared<'_> {
    /// The site's own guess at a number, and the shared model's.
    pub(crate) fn both_guesses(&self, ensemble: &EnsemblePrediction, field: &Field) -> Option<[f64; 2]> {
        let (FieldKind::Number(scale), Some([own, shared])) = (&field.kind, ensemble.guided) else {
            return None;
        };
        let (alone, (mean, variance)) =
            (EnsemblePrediction { blended: own, guided: None, ..*ensemble }, shared.gaussian(field));
        Some([self.guess(&alone, field).cell(), scale.moments(mean, variance).0])
    }
}

/// Asks the shared model about one row after another.
pub(super) struct Guidance<'m> {
    guide: &'m Guide,
    prepared: &'m Prepared<'m>,
    ensemble: Ensemble<'m>,
    row: PerColumn<f32>,
    /// The site's own prediction, and the shared model's in the site's scales and labels; or its own again, where that has none.
    pub(super) both: [Prediction; 2],
}

impl<'m> Guidance<'m> {
    pub(super) fn new(own: &'m Prepared<'m>) -> Option<Self> {
        let (guide, prepared) = (own.model.guide.as_deref()?, own.shared.as_deref()?);
        Some(Self {
            guide,
            prepared,
            ensemble: Ensemble::new(prepared),
            row: PerColumn::new(),
            both: Default::default(),
        })
    }

    /// Moves the `own` prediction of the `wanted` fields, as the site's `model` relies on the shared one.
    pub(super) fn apply<'f>(
        &mut self,
        model: &Model,
        evidence: &Evidence,
        wanted: impl Iterator<Item = &'f Field>,
        own: &mut Prediction,
    ) {
        self.both.iter_mut().for_each(|copy| copy.copy_from(own));
        let Self { guide, prepared, ensemble, row, both: [_, prediction] } = self;
        let cell = |source: &Option<Source>| {
            let Source { column, cells, .. } = source
                .as_ref()
                .filter(|own| own.field.is_none_or(|own| evidence.example.seen(own).is_some()))?;
            let cell = Some(evidence.row[*column]).filter(|own| !own.is_nan())?;
            cells.as_ref().map_or(Some(cell), |cells| cells.get(cell as usize).copied())
        };
        row.clear();
        row.extend(guide.sources.iter().map(|source| cell(source).unwrap_or(f32::NAN)));
        prepared.layout().golds().for_each(|gold| row[gold.column] = f32::NAN);
        let case = prepared.case(row);
        let shared = ensemble.predict(&case).blended;
        for field in wanted {
            let Some(other) = guide.counterparts[field.index].map(|own| &prepared.layout().fields[own])
            else {
                continue;
            };
            let reliance = model.reliance(field.index);
            if let (FieldKind::Number(scale), FieldKind::Number(from)) = (&field.kind, &other.kind) {
                let (mean, variance) = scale.converted(from, shared.gaussian(other));
                prediction.set_gaussian(field, (mean, variance));
                // The site's interval scale is applied to the result, but says nothing of the shared variance.
                let variances = [own.gaussian(field).1, variance / model.interval_scale(field.index).powi(2)];
                let variance = reliance.mix(own.means_mut(field), &[mean], variances);
                own.set_gaussian(field, (own.means(field)[0], variance));
                continue;
            }
            let labels = guide.sources[other.column].iter().flat_map(|own| &own.cells).flatten();
            for (chance, &label) in prediction.means_mut(field).iter_mut().zip(labels) {
                *chance = if label.is_nan() { 0.0 } else { shared.means(other)[label as usize] };
            }
            normalise(prediction.means_mut(field));
            reliance.mix(own.means_mut(field), prediction.means(field), [0.0; 2]);
        }
    }
}
