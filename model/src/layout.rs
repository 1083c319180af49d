//! Where each column sits in the network's input and output.

use std::ops::Range;

use crate::scale::Scale;
use crate::schema::Schema;

/// A column that varies. Constant and empty columns have no place in the network.
pub(crate) struct Field {
    /// Index into the schema's columns.
    pub(crate) column: usize,
    /// `None` for a categorical column.
    pub(crate) scale: Option<Scale>,
    /// Its features in the output: one, or one per label.
    pub(crate) output: Range<usize>,
    pub(crate) role: Role,
}

pub(crate) enum Role {
    Input {
        /// Its first feature in the input.
        start: usize,
        /// Its feature in the mask.
        mask: usize,
        is_surrogate: bool,
    },
    /// Gold is a target and never an input.
    Gold(Option<Surrogate>),
}

/// A gold field's surrogate, unless that is constant.
pub(crate) struct Surrogate {
    /// Index into the layout's fields.
    pub(crate) field: usize,
    /// For each of the surrogate's labels, the gold label that is spelled the same.
    pub(crate) same_label: Vec<Option<usize>>,
}

pub(crate) struct Layout {
    /// Continuous fields first, so that field `i` has output feature `i` among them.
    pub(crate) fields: Vec<Field>,
    pub(crate) continuous: usize,
    pub(crate) inputs: usize,
    pub(crate) masks: usize,
    pub(crate) outputs: usize,
}

impl Field {
    pub(crate) fn is_gold(&self) -> bool {
        matches!(self.role, Role::Gold(_))
    }

    pub(crate) fn surrogate(&self) -> Option<&Surrogate> {
        match &self.role {
            Role::Gold(surrogate) => surrogate.as_ref(),
            Role::Input { .. } => None,
        }
    }

    /// The cell as the model sees it, standardised or as a label's index; NaN for a gap.
    /// A value beyond the fences is moved onto them.
    #[inline]
    pub(crate) fn encode(&self, row: &[f32]) -> f32 {
        let cell = row[self.column];
        match &self.scale {
            Some(scale) => scale.standardise(f64::from(cell).clamp(scale.fences.0, scale.fences.1)) as f32,
            None if cell >= 0.0 && cell < self.output.len() as f32 => cell,
            None => f32::NAN,
        }
    }

    /// Like [`Self::encode`], but a value beyond the fences is a gap, so that nothing learns from it.
    #[inline]
    pub(crate) fn trusted(&self, row: &[f32]) -> f32 {
        match &self.scale {
            Some(scale) => {
                let cell = f64::from(row[self.column]);
                let encoded = scale.standardise(cell) as f32;
                std::hint::select_unpredictable(scale.is_inside(cell), encoded, f32::NAN)
            }
            None => self.encode(row),
        }
    }
}

impl Layout {
    pub(crate) fn new(schema: &Schema) -> Self {
        let mut order: Vec<usize> =
            (0..schema.columns.len()).filter(|&at| schema.columns[at].varies()).collect();
        order.sort_by_key(|&at| schema.columns[at].labels().is_some());
        let mut layout = Self { fields: Vec::new(), continuous: 0, inputs: 0, masks: 0, outputs: 0 };
        for &column in &order {
            let labels = schema.columns[column].labels();
            let width = labels.map_or(1, <[String]>::len);
            let role = match schema.pair_of(column) {
                Some(pair) => Role::Gold(order.iter().position(|&at| at == pair.surrogate).map(|field| {
                    let theirs = schema.columns[pair.surrogate].labels().unwrap_or_default();
                    let find = |label: &String| {
                        labels?.iter().position(|own| own.to_lowercase() == label.to_lowercase())
                    };
                    Surrogate { field, same_label: theirs.iter().map(find).collect() }
                })),
                None => {
                    let is_surrogate = schema.pairs.iter().any(|pair| pair.surrogate == column);
                    layout.inputs += width;
                    layout.masks += 1;
                    Role::Input { start: layout.inputs - width, mask: layout.masks - 1, is_surrogate }
                }
            };
            let output = layout.outputs..layout.outputs + width;
            layout.outputs = output.end;
            layout.continuous += usize::from(labels.is_none());
            layout.fields.push(Field {
                column,
                scale: schema.columns[column].scale().cloned(),
                output,
                role,
            });
        }
        layout
    }

    /// The features of each categorical field, counted from the first of them.
    pub(crate) fn label_groups(&self) -> Vec<Range<usize>> {
        let group = |field: &Field| field.output.start - self.continuous..field.output.end - self.continuous;
        self.fields[self.continuous..].iter().map(group).collect()
    }

    /// The continuous fields that are not gold. They are the first features of input and mask, in this order.
    pub(crate) fn continuous_inputs(&self) -> impl Iterator<Item = usize> {
        (0..self.continuous).filter(|&at| !self.fields[at].is_gold())
    }

    /// The gold fields, with their indices.
    pub(crate) fn golds(&self) -> impl Iterator<Item = (usize, &Field)> {
        self.fields.iter().enumerate().filter(|(_, field)| field.is_gold())
    }
}
