//! The bounded set of standardised numbers on which the mixture and the calibration work.
//!
//! Both cost the square of its size, so in a wide table only some columns take part; the network
//! serves the rest.

use serde::{Deserialize, Serialize};

use crate::layout::{Layout, Role};
use crate::network::Example;
use crate::schema::Schema;

/// A pattern of gaps fits one `u64`.
pub(crate) const MAX_COVARIATES: usize = 64;
const RESERVED_FOR_LABELS: usize = 16;
const RAREST_LABEL: f64 = 0.01;

/// A continuous field, or the indicator of one label.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Covariate {
    pub(crate) field: usize,
    /// The label's index and its share of the rows.
    pub(crate) label: Option<(usize, f64)>,
}

impl Covariate {
    /// Its feature in the network's output.
    pub(crate) fn feature(&self, layout: &Layout) -> usize {
        layout.fields[self.field].output.start + self.label.map_or(0, |(label, _)| label)
    }

    /// From a standardised value or a label's probability.
    pub(crate) fn standardise(&self, value: f64) -> f64 {
        self.label.map_or(value, |(_, share)| (value - share) / (share * (1.0 - share)).sqrt())
    }

    pub(crate) fn restore(&self, value: f64) -> f64 {
        self.label.map_or(value, |(_, share)| share + value * (share * (1.0 - share)).sqrt())
    }

    pub(crate) fn seen(&self, example: &Example) -> Option<f64> {
        let cell = example.seen(self.field)?;
        Some(self.standardise(self.label.map_or(cell.into(), |(label, _)| f64::from(cell as usize == label))))
    }

    pub(crate) fn fits(&self, layout: &Layout) -> bool {
        layout.fields.get(self.field).is_some_and(|field| match self.label {
            None => field.scale.is_some(),
            Some((label, share)) => {
                field.scale.is_none() && label < field.output.len() && share > 0.0 && share < 1.0
            }
        })
    }
}

/// Continuous covariates first. Surrogates are never crowded out.
pub(crate) fn choose(schema: &Schema, layout: &Layout) -> Vec<Covariate> {
    let mut inputs: Vec<usize> =
        (0..layout.fields.len()).filter(|&at| !layout.fields[at].is_gold()).collect();
    inputs.sort_by_key(|&at| !matches!(layout.fields[at].role, Role::Input { is_surrogate: true, .. }));
    let (mut values, mut labels) = (Vec::new(), Vec::new());
    for field in inputs {
        let shares = schema.columns[layout.fields[field].column].shares();
        if shares.is_empty() {
            values.push(Covariate { field, label: None });
        }
        // The commonest label is what the others leave.
        let commonest = crate::belief::likeliest(shares);
        let kept =
            shares.iter().enumerate().filter(|&(label, &share)| label != commonest && share >= RAREST_LABEL);
        labels.extend(kept.map(|(label, &share)| Covariate { field, label: Some((label, share)) }));
    }
    values.truncate(MAX_COVARIATES - labels.len().min(RESERVED_FOR_LABELS));
    labels.truncate(MAX_COVARIATES - values.len());
    [values, labels].concat()
}
