//! Where each column sits in the network's input and output.

use std::ops::Range;

use super::shape::{Ramp, ramps};
use super::{Column, ColumnIndex, Feature, FieldIndex, Kind, PerField, Row, Scale, Schema, is_wanted};
use crate::math::likeliest;

/// A column that varies. Constant and empty columns have no place in the network.
pub(crate) struct Field {
    pub(crate) index: FieldIndex,
    pub(crate) column: ColumnIndex,
    pub(crate) kind: FieldKind,
    /// Whether its cells have an order, as all numbers and some labels have.
    pub(crate) is_ordered: bool,
    pub(crate) output: Features,
    pub(crate) role: Role,
    /// A number's, among all bins.
    pub(crate) bins: Features,
    /// In the further input of a network that knows shapes: a ramp for each bin; or gold's cell, and whether it is shown.
    pub(crate) details: Features,
}

pub(crate) enum FieldKind {
    Number(Scale),
    Label,
}

/// A field's features in one tensor: one for a number, or one for each label.
#[derive(Clone, Copy)]
pub(crate) struct Features {
    first: usize,
    count: usize,
}

pub(crate) enum Role {
    Input {
        input: Features,
        mask: Feature,
        is_surrogate: bool,
    },
    /// Gold is a target. Only a network that knows shapes is also shown it, among the details.
    Gold(Option<Surrogate>),
}

/// A gold field's surrogate, unless that is constant.
pub(crate) struct Surrogate {
    pub(crate) field: FieldIndex,
    /// For each of the surrogate's labels, the gold label that is spelled the same.
    pub(crate) same_label: Vec<Option<usize>>,
}

pub(crate) struct Layout {
    /// The fields of numbers come first.
    pub(crate) fields: PerField<Field>,
    pub(crate) continuous: usize,
    pub(crate) inputs: usize,
    pub(crate) masks: usize,
    pub(crate) outputs: usize,
    pub(crate) bins: usize,
    pub(crate) details: usize,
}

impl Features {
    /// The next `count` features of a tensor that has `len` so far.
    fn appended(len: &mut usize, count: usize) -> Self {
        *len += count;
        Self { first: *len - count, count }
    }

    /// That of a label, or with 0 that of a number.
    #[inline]
    pub(crate) fn nth(self, label: usize) -> Feature {
        Feature(self.first + label)
    }

    pub(crate) fn len(self) -> usize {
        self.count
    }

    pub(crate) fn range(self) -> Range<usize> {
        self.first..self.first + self.count
    }
}

impl Field {
    #[inline]
    pub(crate) fn is_number(&self) -> bool {
        matches!(self.kind, FieldKind::Number(_))
    }

    /// Empty but for a number in a model that knows shapes.
    pub(crate) fn bins(&self) -> &[super::shape::Bin] {
        match &self.kind {
            FieldKind::Number(scale) => scale.shape.bins(),
            FieldKind::Label => &[],
        }
    }

    /// One for each of those.
    #[inline(always)]
    pub(crate) fn ramps(&self) -> impl Iterator<Item = Ramp> {
        ramps(self.bins())
    }

    pub(crate) fn is_gold(&self) -> bool {
        matches!(self.role, Role::Gold(_))
    }

    pub(crate) fn is_surrogate(&self) -> bool {
        matches!(self.role, Role::Input { is_surrogate: true, .. })
    }

    #[inline]
    pub(crate) fn surrogate(&self) -> Option<&Surrogate> {
        match &self.role {
            Role::Gold(surrogate) => surrogate.as_ref(),
            Role::Input { .. } => None,
        }
    }

    /// Whether it has no value, be that because it does not apply.
    #[inline]
    pub(crate) fn is_gap(&self, row: &Row) -> bool {
        row[self.column].is_nan()
    }

    #[inline]
    pub(crate) fn is_wanted(&self, row: &Row) -> bool {
        is_wanted(row[self.column])
    }

    /// The likeliest label; or of ordered ones the median, which is the fewest grades off.
    pub(crate) fn best_label(&self, probabilities: &[f64]) -> usize {
        let mut below = 0.0;
        let passes_half = |probability: &f64| {
            below += probability;
            below >= 0.5
        };
        let median = self.is_ordered.then(|| probabilities.iter().position(passes_half)).flatten();
        median.unwrap_or_else(|| likeliest(probabilities))
    }

    /// The cell as the model sees it, standardised or as a label's index; NaN for a gap.
    /// A value beyond the outlier limits is moved onto them.
    #[inline]
    pub(crate) fn encode(&self, row: &Row) -> f32 {
        let cell = row[self.column];
        match &self.kind {
            FieldKind::Number(scale) => {
                let (low, high) = scale.outlier_limits;
                scale.standardise(f64::from(cell).clamp(low, high)) as f32
            }
            FieldKind::Label if cell >= 0.0 && cell < self.output.len() as f32 => cell,
            FieldKind::Label => f32::NAN,
        }
    }

    /// Like [`Self::encode`], but a value beyond the outlier limits is a gap, so that nothing learns from it.
    #[inline]
    pub(crate) fn trusted(&self, row: &Row) -> f32 {
        match &self.kind {
            FieldKind::Number(scale) => {
                let cell = f64::from(row[self.column]);
                let encoded = scale.standardise(cell) as f32;
                std::hint::select_unpredictable(scale.is_inside(cell), encoded, f32::NAN)
            }
            FieldKind::Label => self.encode(row),
        }
    }
}

fn same_labels(surrogate: &Column, gold: &Column) -> Vec<Option<usize>> {
    let find =
        |label: &String| gold.labels()?.iter().position(|own| own.to_lowercase() == label.to_lowercase());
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
                Kind::Continuous(scale) => (FieldKind::Number(scale.clone()), 1),
                Kind::Categorical { labels, .. } => (FieldKind::Label, labels.len()),
            };
            let role = match schema.surrogate_of(column) {
                Some(surrogate) => Role::Gold(order.position(|&other| other == surrogate).map(|field| {
                    Surrogate { field, same_label: same_labels(&columns[surrogate], &columns[column]) }
                })),
                None => Role::Input {
                    input: Features::appended(&mut layout.inputs, width),
                    mask: Features::appended(&mut layout.masks, 1).nth(0),
                    is_surrogate: schema.is_surrogate(column),
                },
            };
            let output = Features::appended(&mut layout.outputs, width);
            layout.continuous += usize::from(columns[column].is_continuous());
            let bins = Features::appended(
                &mut layout.bins,
                columns[column].scale().map_or(0, |own| own.shape.bins().len()),
            );
            let details = if matches!(role, Role::Gold(_)) { width + 1 } else { bins.len() };
            let details = Features::appended(&mut layout.details, details);
            let is_ordered = columns[column].is_continuous() || columns[column].is_ordered;
            layout.fields.push(Field { index, column, kind, is_ordered, output, role, bins, details });
        }
        layout
    }

    pub(crate) fn numbers(&self) -> &[Field] {
        &self.fields.raw[..self.continuous]
    }

    pub(crate) fn labels(&self) -> &[Field] {
        &self.fields.raw[self.continuous..]
    }

    /// A categorical field's features in a tensor that holds labels alone.
    #[inline]
    pub(crate) fn among_labels(&self, field: &Field) -> Features {
        Features { first: field.output.first - self.continuous, ..field.output }
    }

    /// The same for each of them.
    pub(crate) fn label_groups(&self) -> Vec<Range<usize>> {
        self.labels().iter().map(|field| self.among_labels(field).range()).collect()
    }

    /// The bins of each number that has any.
    pub(crate) fn bin_groups(&self) -> impl Iterator<Item = Range<usize>> {
        self.numbers().iter().map(|field| field.bins.range()).filter(|bins| !bins.is_empty())
    }

    /// The numbers that are not gold. They are the first features of input and mask, in this order.
    pub(crate) fn continuous_inputs(&self) -> impl Iterator<Item = &Field> {
        self.numbers().iter().filter(|field| !field.is_gold())
    }

    pub(crate) fn golds(&self) -> impl Iterator<Item = &Field> {
        self.fields.iter().filter(|field| field.is_gold())
    }

    /// The field that a gold field corrects.
    pub(crate) fn surrogate_of(&self, gold: &Field) -> Option<&Field> {
        gold.surrogate().map(|surrogate| &self.fields[surrogate.field])
    }
}
