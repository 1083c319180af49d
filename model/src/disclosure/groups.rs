//! The groups of patients whose sums can be worked out from a regression's. All sites number them alike.

use std::collections::BTreeMap;
use std::ops::Range;

use nalgebra::DMatrix;

use crate::math::triangle;

/// What a predictor is made of. The intercept has neither a number nor a category.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Predictor {
    /// Predictors that have the same numbers as factors have the same key.
    pub(crate) number: Option<usize>,
    /// Its categorical factors, as a category for each column.
    pub(crate) categories: BTreeMap<usize, usize>,
}

/// A reference category, or a cell of a product that has one. It has no predictor, but its sums follow from the others' by subtraction.
#[derive(Clone)]
struct Reference {
    is_number: bool,
    /// The predictors that add up to it, each with its sign.
    parts: Vec<(usize, f64)>,
    /// The predictors whose category is compared with it.
    siblings: Vec<usize>,
}

/// The groups of one regression. Its *cells* are the predictors, and then the references.
#[derive(Clone)]
pub(crate) struct Groups {
    predictors: Vec<Predictor>,
    references: Vec<Reference>,
    /// Whether a category must have enough events too, and not only enough patients.
    pub(super) needs_events: bool,
}

impl Groups {
    pub(crate) fn new(predictors: Vec<Predictor>) -> Self {
        // A reference is known by its number, by the categories that it has, and by the columns in which it has the first category.
        let mut keys = Vec::new();
        for Predictor { number, categories } in &predictors {
            for choice in 1..1usize << categories.len() {
                let (first, others): (Vec<_>, Vec<_>) =
                    categories.iter().enumerate().partition(|(nth, _)| choice >> nth & 1 == 1);
                let columns = Vec::from_iter(first.into_iter().map(|(_, (&column, _))| column));
                keys.push((
                    *number,
                    BTreeMap::from_iter(
                        others.into_iter().map(|(_, (&column, &category))| (column, category)),
                    ),
                    columns,
                ));
            }
        }
        keys.sort();
        keys.dedup();
        let reference = |(number, kept, columns): (Option<usize>, BTreeMap<usize, usize>, Vec<usize>)| {
            let (mut parts, mut siblings) = (Vec::new(), Vec::new());
            for (index, predictor) in
                predictors.iter().enumerate().filter(|(_, predictor)| predictor.number == number)
            {
                let elsewhere = predictor.categories.iter().filter(|(column, _)| !columns.contains(column));
                if elsewhere.eq(&kept) {
                    let further = predictor.categories.len() - kept.len();
                    parts.push((index, if further % 2 == 0 { 1.0 } else { -1.0 }));
                    siblings.extend((further == columns.len()).then_some(index));
                }
            }
            Reference { is_number: number.is_some(), parts, siblings }
        };
        Self { references: keys.into_iter().map(reference).collect(), predictors, needs_events: false }
    }

    /// These groups, where a category with few events is withheld. Its slope would fit those patients so closely that they alone would
    /// carry its information.
    pub(crate) fn needing_events(self, needs_events: bool) -> Self {
        Self { needs_events, ..self }
    }

    /// The number of predictors. In a list of columns, that number stands for the outcome.
    pub(crate) fn predictors(&self) -> usize {
        self.predictors.len()
    }

    pub(super) fn cells(&self) -> usize {
        self.predictors.len() + self.references.len()
    }

    pub(super) fn is_number(&self, cell: usize) -> bool {
        self.predictors.get(cell).map_or_else(
            || self.references[cell - self.predictors()].is_number,
            |predictor| predictor.number.is_some(),
        )
    }

    pub(super) fn has_category(&self, cell: usize) -> bool {
        self.predictors.get(cell).is_none_or(|predictor| !predictor.categories.is_empty())
    }

    /// The predictor that must be withheld to hide a `cell`. Withholding a reference's first sibling joins the two.
    pub(super) fn predictor_of(&self, cell: usize, withheld: &[usize]) -> Option<usize> {
        match cell.checked_sub(self.predictors()) {
            None => Some(cell),
            Some(reference) => self.references[reference]
                .siblings
                .iter()
                .copied()
                .find(|sibling| !withheld.contains(sibling)),
        }
    }

    /// The values of the cells and then of the outcome, from those of the predictors and the outcome. Each has a column.
    pub(super) fn with_references(&self, values: &DMatrix<f64>, withheld: &[usize]) -> DMatrix<f64> {
        let mut all = values.clone().insert_columns(self.predictors(), self.references.len(), 0.0);
        withheld
            .iter()
            .filter(|&&column| column < self.predictors())
            .for_each(|&column| all.fill_column(column, 0.0));
        for (cell, Reference { parts, .. }) in (self.predictors()..).zip(&self.references) {
            for &(predictor, sign) in parts.iter().filter(|(predictor, _)| !withheld.contains(predictor)) {
                all.column_mut(cell).axpy(sign, &values.column(predictor), 1.0);
            }
        }
        all
    }

    /// The cells that are categories or products of categories.
    pub(super) fn indicators(&self) -> Vec<usize> {
        (0..self.cells()).filter(|&cell| self.has_category(cell) && !self.is_number(cell)).collect()
    }

    /// The groups of the patients who carry what each predictor, and then the outcome, adds to the predictors before it.
    pub(super) fn carriers(&self) -> Range<usize> {
        0..self.predictors() + 1
    }

    /// The groups of the patients in each cell: all of them, or with `Some` those who had the event or did not.
    pub(super) fn holders(&self, is_event: Option<bool>) -> Range<usize> {
        let first =
            self.carriers().end + self.cells() * is_event.map_or(0, |is_event| 1 + usize::from(!is_event));
        first..first + self.cells()
    }

    /// The groups of the patients in each pair of [indicators](Self::indicators), in the order of a lower triangle.
    pub(super) fn pairs(&self) -> Range<usize> {
        let first = self.holders(Some(false)).end;
        first..first + triangle(self.indicators().len().saturating_sub(1))
    }

    pub(super) fn count(&self) -> usize {
        self.pairs().end
    }

    /// The number of quantities that have a bound: the values of each cell and of the outcome, and then the residuals of the carriers.
    pub(super) fn scales(&self) -> usize {
        self.cells() + 1 + self.carriers().len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_cell_of_a_product_is_a_group_and_a_withheld_category_joins_the_reference() {
        let predictor = |categories: &[(usize, usize)]| Predictor {
            number: None,
            categories: categories.iter().copied().collect(),
        };
        let groups = Groups::new([&[][..], &[(0, 1)], &[(1, 1)], &[(0, 1), (1, 1)]].map(predictor).into());
        // The rows are the four cells, and the last column is the outcome.
        let rows = [[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]].map(|[a, b]| [1.0, a, b, a * b, 7.0]);
        let columns = |withheld: &[usize]| {
            let all = groups.with_references(&DMatrix::from_row_slice(4, 5, rows.as_flattened()), withheld);
            Vec::from_iter(
                all.column_iter()
                    .map(|column| column.iter().map(|cell| cell.to_string()).collect::<String>()),
            )
        };
        assert!(
            ["1000", "0100", "0010", "0001", "1100", "1010"]
                .iter()
                .all(|cell| columns(&[]).contains(&cell.to_string()))
        );
        assert_eq!((groups.cells(), &columns(&[])[groups.cells()][..]), (9, "7777"));
        assert!(!columns(&[3]).iter().any(|cell| ["1000", "0100", "0010", "0001"].contains(&&**cell)));
    }
}
