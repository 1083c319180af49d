//! Where each column sits in the network's input and output.

use std::ops::Range;

use super::field::{FeatureRange, Surrogate};
use super::{Column, ColumnIndex, ColumnKind, Field, FieldKind, FieldRole, PerField, Row, Schema};

/// The fields of a schema, and the sizes of the tensors that hold their features.
pub(crate) struct Layout {
    /// The continuous fields come first, and then the categorical ones.
    pub(crate) fields: PerField<Field>,
    /// The number of continuous fields.
    pub(crate) continuous: usize,
    /// The number of features in the input. Each count below is likewise that of the tensor it names.
    pub(crate) inputs: usize,
    pub(crate) masks: usize,
    pub(crate) outputs: usize,
    pub(crate) bins: usize,
    pub(crate) details: usize,
}

/// For each of the surrogate's categories, the gold category with the same label, whatever its case.
fn same_labels(surrogate: &Column, gold: &Column) -> Vec<Option<usize>> {
    let find = |label: &String| {
        gold.labels()?.iter().position(|gold_label| gold_label.to_lowercase() == label.to_lowercase())
    };
    surrogate.labels().unwrap_or_default().iter().map(find).collect()
}

impl Layout {
    pub(crate) fn new(schema: &Schema) -> Self {
        let columns = &schema.columns;
        let mut order: PerField<ColumnIndex> =
            columns.keys().filter(|&column| columns[column].varies()).collect();
        order.sort_by_key(|&column| !columns[column].is_continuous());
        let mut layout = Self {
            fields: PerField::new(),
            continuous: 0,
            inputs: 0,
            masks: 0,
            outputs: 0,
            bins: 0,
            details: 0,
        };
        for (index, &column) in order.iter_enumerated() {
            let (kind, width) = match &columns[column].kind {
                ColumnKind::Continuous(scale) => (FieldKind::Continuous(scale.clone()), 1),
                ColumnKind::Categorical { labels, .. } => (FieldKind::Categorical, labels.len()),
            };
            let role = match schema.surrogate_of(column) {
                Some(surrogate) => {
                    FieldRole::Gold(order.position(|&other| other == surrogate).map(|field| Surrogate {
                        field,
                        gold_category: same_labels(&columns[surrogate], &columns[column]),
                    }))
                }
                None => FieldRole::Input {
                    input: FeatureRange::appended(&mut layout.inputs, width),
                    mask: FeatureRange::appended(&mut layout.masks, 1).nth(0),
                    is_surrogate: schema.is_surrogate(column),
                },
            };
            let output = FeatureRange::appended(&mut layout.outputs, width);
            layout.continuous += usize::from(columns[column].is_continuous());
            let bins = FeatureRange::appended(
                &mut layout.bins,
                columns[column].scale().map_or(0, |scale| scale.shape.bins().len()),
            );
            let details = if matches!(role, FieldRole::Gold(_)) { width + 1 } else { bins.len() };
            let details = FeatureRange::appended(&mut layout.details, details);
            let is_ordered = columns[column].is_continuous() || columns[column].is_ordered;
            layout.fields.push(Field { index, column, kind, is_ordered, output, role, bins, details });
        }
        layout
    }

    /// The continuous fields.
    pub(crate) fn continuous_fields(&self) -> &[Field] {
        &self.fields.raw[..self.continuous]
    }

    /// The categorical fields.
    pub(crate) fn categorical_fields(&self) -> &[Field] {
        &self.fields.raw[self.continuous..]
    }

    /// A categorical field's features in a tensor that holds categories alone.
    #[inline]
    pub(crate) fn among_categories(&self, field: &Field) -> FeatureRange {
        field.output.without_first(self.continuous)
    }

    /// The features of each categorical field in a tensor that holds categories alone.
    pub(crate) fn category_groups(&self) -> Vec<Range<usize>> {
        self.categorical_fields().iter().map(|field| self.among_categories(field).range()).collect()
    }

    /// The bins of each continuous field that has any.
    pub(crate) fn bin_groups(&self) -> impl Iterator<Item = Range<usize>> {
        self.continuous_fields().iter().map(|field| field.bins.range()).filter(|bins| !bins.is_empty())
    }

    /// The continuous fields that are not gold. They are the first features of input and mask, in this order.
    pub(crate) fn continuous_inputs(&self) -> impl Iterator<Item = &Field> {
        self.continuous_fields().iter().filter(|field| !field.is_gold())
    }

    pub(crate) fn golds(&self) -> impl Iterator<Item = &Field> {
        self.fields.iter().filter(|field| field.is_gold())
    }

    /// The field that a gold field corrects.
    pub(crate) fn surrogate_of(&self, gold: &Field) -> Option<&Field> {
        gold.surrogate().map(|surrogate| &self.fields[surrogate.field])
    }

    /// Whether `row` records a gold field, and its surrogate if it has one.
    pub(crate) fn validates(&self, gold: &Field, row: &Row) -> bool {
        self.surrogate_of(gold).into_iter().chain([gold]).all(|field| !field.is_missing(row))
    }
}
