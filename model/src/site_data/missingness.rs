//! Counting which columns are missing together.

use crate::data::{CoMissingness, MAX_PAIRED_COLUMNS, Subset, for_each_missing_pair, is_wanted};
use crate::disclosure::{Count, disclosable};

disclosable! {
    pub(crate) struct MissingPairs {
        pub(crate) rows: Count,
        /// For each column, the rows that lack both it and each column up to it.
        lacking_both: Vec<Vec<Count>>,
    }
}

impl MissingPairs {
    pub(crate) fn zero(columns: usize) -> Self {
        let lacking_both =
            (1..=columns.min(MAX_PAIRED_COLUMNS)).map(|len| vec![Count::default(); len]).collect();
        Self { rows: Count::default(), lacking_both }
    }

    pub(crate) fn of(Subset { rows, indices }: Subset) -> Self {
        let mut pairs = Self { rows: Count::of(indices.len()), ..Self::zero(rows.width()) };
        for &row in indices {
            for_each_missing_pair(rows.row(row), |later, earlier| {
                pairs.lacking_both[later][earlier].add_one()
            });
        }
        pairs
    }

    /// `not_applicable[column][other]`, where given, counts the rows that lack `other` while `column` does not apply.
    pub(crate) fn ties(&self, not_applicable: &[Vec<f64>]) -> CoMissingness {
        let as_numbers = |counts: &Vec<Count>| counts.iter().map(|count| count.get()).collect();
        CoMissingness::new(
            self.rows.get(),
            &Vec::from_iter(self.lacking_both.iter().map(as_numbers)),
            not_applicable,
        )
    }
}

/// Which columns are missing together at one site. Unlike the pooled counts, this allows for cells that do not apply.
pub(crate) fn site_ties(subset: Subset) -> CoMissingness {
    let width = subset.rows.width().min(MAX_PAIRED_COLUMNS);
    let mut not_applicable = vec![vec![0.0; width]; width];
    for row in subset.indices.iter().map(|&row| subset.rows.row(row)) {
        let does_not_apply = |cell: f32| cell.is_nan() && !is_wanted(cell);
        for (counts, _) in not_applicable.iter_mut().zip(row).filter(|&(_, &cell)| does_not_apply(cell)) {
            counts.iter_mut().zip(row).for_each(|(count, cell)| *count += f64::from(cell.is_nan()));
        }
    }
    MissingPairs::of(subset).ties(&not_applicable)
}
