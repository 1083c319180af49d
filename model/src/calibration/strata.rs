//! The groups of rows in which some must be validated. Without any, nothing shows how a surrogate errs in that group.

use crate::data::Column;

/// A group lacks validation if it has fewer validated rows than this, and less than this share of what random validation would have
/// given it. That must have been at least so many, or chance alone could leave it without any.
const FEWEST_VALIDATED: f64 = 5.0;
const LEAST_SHARE: f64 = 0.1;
const FEWEST_EXPECTED: f64 = 15.0;
/// The strata of a number are this share of its lowest values, and of its highest.
const TAIL: f64 = 0.25;
const RAREST_CATEGORY: f64 = 0.01;

/// One category of a column, or one end of its range.
#[derive(Clone)]
pub(crate) struct Stratum {
    range: [f32; 2],
    /// As in `coded = 0`.
    pub(crate) description: String,
}

impl Stratum {
    pub(crate) fn all_of(column: &Column) -> Vec<Self> {
        let of = |range: [f64; 2], text: String| Self {
            range: range.map(|end| end as f32),
            description: format!("{} {text}", column.name),
        };
        if !column.varies() {
            return Vec::new();
        }
        let Some(labels) = column.labels() else {
            let (quantile, decimals) =
                (|share| Some(column.scale()?.admissible(column.quantile(share)?)), column.decimals());
            let low = quantile(TAIL).map(|low| of([f64::MIN, low], format!("up to {low:.decimals$}")));
            let high =
                quantile(1.0 - TAIL).map(|high| of([high, f64::MAX], format!("from {high:.decimals$}")));
            return low.into_iter().chain(high).collect();
        };
        let common = (0..labels.len()).filter(|&category| column.shares()[category] >= RAREST_CATEGORY);
        common.map(|category| of([category as f64; 2], format!("= {}", labels[category]))).collect()
    }

    pub(crate) fn holds(&self, cell: f32) -> bool {
        (self.range[0]..=self.range[1]).contains(&cell)
    }
}

/// Whether a group has hardly any `validated` rows, where random validation would have given it the `expected` number.
pub(crate) fn lacks_validation(validated: f64, expected: f64) -> bool {
    expected >= FEWEST_EXPECTED && validated < FEWEST_VALIDATED.min(LEAST_SHARE * expected)
}
