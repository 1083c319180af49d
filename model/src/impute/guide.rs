//! After a private study a site fills its table with a model of its own, and the study's model guides that one.
//!
//! The two have their own columns, categories and scales, which are matched by name.

use serde::{Deserialize, Serialize};

use crate::data::{Column, ColumnIndex, Field, FieldIndex, Layout, PerColumn, PerField, Scale, Schema};
use crate::roles::StudyModel;

/// Where the study's model has a larger share, a gold category comes from the mixed probabilities, even if the site by itself
/// would keep the surrogate.
pub(crate) const LEADING_SHARE: f64 = 0.5;

/// How far a site's imputation of one field moves towards that of the study's model.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reliance {
    /// The weight of the study's model.
    pub(crate) share: f64,
    /// How far a number lies above the study model's imputations at this site.
    pub(crate) level: f64,
}

impl Reliance {
    /// Mixes the site's imputed number with the study's, in the column's units, since those are what its error counts in.
    pub(crate) fn mix_values(self, scale: &Scale, [site, study]: [f64; 2]) -> f64 {
        scale.admissible(site + self.share * (study + self.level * scale.unit() - site))
    }

    /// Moves the `site`'s mean or probabilities towards the `study`'s.
    pub(crate) fn mix_means(self, site: &mut [f64], study: &[f64]) {
        for (mean, study_mean) in site.iter_mut().zip(study) {
            *mean += self.share * (study_mean + self.level - *mean);
        }
    }

    pub(crate) fn mix_variances(self, [site, study]: [f64; 2]) -> f64 {
        site + self.share * (study - site)
    }
}

/// The site's column that stands behind a column of the study's model.
#[derive(PartialEq)]
pub(super) struct Source {
    pub(super) column: ColumnIndex,
    pub(super) field: Option<FieldIndex>,
    /// For each of the site's categories, the study's cell for it, or NaN if the study lacks it.
    pub(super) study_cells: Option<Vec<f32>>,
}

/// A private study's model, matched with a site's own.
#[derive(PartialEq)]
pub(crate) struct Guide {
    pub(crate) study_model: StudyModel,
    /// For each of the study's columns.
    pub(super) sources: PerColumn<Option<Source>>,
    /// For each of the site's fields, the study's field that predicts it.
    pub(crate) counterparts: PerField<Option<FieldIndex>>,
    /// For each of the site's fields.
    pub(crate) reliances: PerField<Reliance>,
}

impl Guide {
    /// A guide for a site's model with this schema. It is not relied on yet.
    pub(crate) fn new(study_model: &StudyModel, site_schema: &Schema) -> Self {
        let study = study_model.parameters();
        let (site_layout, study_layout) = (Layout::new(site_schema), study.layout());
        let source = |study_column: &Column| {
            let column = site_schema.find(&study_column.name)?;
            let study_cells = site_schema.columns[column]
                .labels()
                .map(|categories| categories.iter().map(|category| study_column.cell_of(category)).collect());
            let field = site_layout.fields.position(|field| field.column == column);
            (study_cells.is_some() || study_column.is_continuous()).then_some(Source {
                column,
                field,
                study_cells,
            })
        };
        let sources: PerColumn<_> = study.schema.columns.iter().map(source).collect();
        let mut counterparts: PerField<_> = vec![None; site_layout.fields.len()].into();
        for study_field in study_layout.fields.iter().filter(|field| !study.keeps_surrogate(field.index)) {
            let is_alike = |site_field: &&Field| {
                site_field.is_number() == study_field.is_number()
                    && site_field.is_gold() == study_field.is_gold()
            };
            let source = sources[study_field.column].as_ref().and_then(|source| source.field);
            if let Some(site_field) = source.map(|index| &site_layout.fields[index]).filter(is_alike) {
                counterparts[site_field.index] = Some(study_field.index);
            }
        }
        let reliances = vec![Reliance::default(); site_layout.fields.len()].into();
        Self { study_model: study_model.clone(), sources, counterparts, reliances }
    }
}
