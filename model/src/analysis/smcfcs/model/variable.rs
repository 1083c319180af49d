//! A column as a chain's equations see it.

use std::ops::Range;

use crate::analysis::design::categories_in_use;
use crate::data::{Column, ReadingError, Scale};

/// A count is taken for an outcome of 0 and 1 if its mean square exceeds its mean by at most this share. Only larger counts add to that.
const BINARY_EXCESS: f64 = 0.05;

pub(crate) enum VariableKind {
    Number(Scale),
    /// The categories in use.
    Categories(Vec<usize>),
}

/// On which scale a number's equations are linear.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scaling {
    /// One that makes it symmetric.
    Symmetric,
    /// Its own, because the regression is about its mean.
    Plain,
    /// Its own, on which it takes whole numbers from zero up.
    Count,
}

pub(crate) struct FcsVariable {
    pub(crate) kind: VariableKind,
    pub(crate) scaling: Scaling,
    /// The column's range among a row's predictors: its standardised value, or an indicator for each category but the first.
    pub(crate) predictors: Range<usize>,
    /// 1 if its high values go missing, and −1 if its low ones do.
    pub(crate) sign: Option<f64>,
    /// Whether it is the outcome, or is in the analysis only because the outcome is derived from it.
    pub(crate) is_of_outcome: bool,
    /// For a gold column, the position of its surrogate.
    pub(crate) surrogate: Option<usize>,
    /// If it is the true value behind some readings, how those err.
    pub(crate) reading_error: Option<ReadingError>,
}

impl VariableKind {
    pub(crate) fn of(column: &Column, scaling: Scaling) -> Self {
        let Some(scale) = column.scale() else { return Self::Categories(categories_in_use(column)) };
        let mean_square = scale.unit().powi(2) + scale.mean.powi(2);
        let is_binary =
            scale.decimals == 0 && scale.bounds.0 >= 0.0 && mean_square <= (1.0 + BINARY_EXCESS) * scale.mean;
        match scaling {
            Scaling::Count if is_binary => Self::Categories(vec![0, 1]),
            Scaling::Symmetric => Self::Number(column.symmetric_scale().unwrap_or_default()),
            _ => Self::Number(Scale {
                cofactor: None,
                centre: scale.mean,
                spread: scale.unit(),
                ..scale.clone()
            }),
        }
    }

    pub(crate) fn predictor_count(&self) -> usize {
        match self {
            Self::Number(_) => 1,
            Self::Categories(categories) => categories.len().saturating_sub(1),
        }
    }
}

impl FcsVariable {
    pub(crate) fn is_number(&self) -> bool {
        matches!(self.kind, VariableKind::Number(_))
    }

    /// Writes a cell's predictors. A cell that does not apply counts as the mean, or as the first category.
    #[inline]
    pub(crate) fn write(&self, cell: f32, predictors: &mut [f64]) {
        let slots = &mut predictors[self.predictors.clone()];
        match &self.kind {
            VariableKind::Number(scale) if cell.is_finite() && scale.spread > 0.0 => {
                slots[0] =
                    scale.standardise(f64::from(cell).clamp(scale.outlier_limits.0, scale.outlier_limits.1));
            }
            VariableKind::Number(_) => slots[0] = 0.0,
            VariableKind::Categories(categories) => slots
                .iter_mut()
                .zip(categories.iter().skip(1))
                .for_each(|(indicator, &category)| *indicator = f64::from(cell == category as f32)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::ColumnKind;

    #[test]
    fn a_count_is_binary_by_its_moments_also_where_it_has_no_bins() {
        let is_binary = |mean: f64, variance: f64| {
            let (spread, bounds) = (variance.sqrt(), (0.0, f64::MAX));
            let scale = Scale { recorded: true, centre: mean, mean, spread, bounds, ..Scale::default() };
            let mut column = Column::continuous("ill");
            column.kind = ColumnKind::Continuous(scale);
            matches!(VariableKind::of(&column, Scaling::Count), VariableKind::Categories(_))
        };
        for mean in [0.1, 0.5, 0.9] {
            assert!(is_binary(mean, mean * (1.0 - mean)) && !is_binary(mean, mean), "{mean}");
        }
    }
}
