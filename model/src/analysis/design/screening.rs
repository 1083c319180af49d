//! The rows of a site that the disclosure rule lets into a regression.
//!
//! Leaving out rows by their terms does not bias a regression, but leaving them out by their outcome does. So a site
//! with too few of one outcome adds nothing at all, which spares the slopes if not the intercept.

use std::collections::{BTreeMap, BTreeSet};

use nalgebra::DMatrix;
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::formula::Formula;
use crate::analysis::frame::{AnalysisFrame, CellMatrix};
use crate::data::Schema;
use crate::disclosure::{DisclosureRule, RowScreener, RowSet, Screened, Strata};
use crate::math::glm::Family;
use crate::math::random::Seed;

/// A blurred patient counts this much more, or less.
const BLUR: f64 = 0.5;

/// Screens rows for one sum, which uses the first `width` columns of a frame.
#[derive(Clone, Copy)]
pub(crate) struct Screen<'a> {
    pub(crate) schema: &'a Schema,
    pub(crate) formula: Option<&'a Formula>,
    pub(crate) frame: &'a AnalysisFrame,
    pub(crate) width: usize,
    /// The values that are summed, as `[values, all rows]`, if they are not the formula's terms and outcome.
    pub(crate) points: Option<&'a DMatrix<f64>>,
}

/// The rows that hold each choice of categories at some `positions`.
fn category_groups(positions: &[usize], cells: &CellMatrix, rows: &RowSet) -> Vec<Vec<usize>> {
    let mut groups = BTreeMap::<u64, Vec<usize>>::new();
    for row in rows.ones().filter(|&row| positions.iter().all(|&position| !cells.row(row)[position].is_nan()))
    {
        let categories = positions.iter().map(|&position| u64::from(cells.row(row)[position] as u16));
        groups
            .entry(categories.fold(0, |key, category| key.rotate_left(12) ^ category))
            .or_default()
            .push(row);
    }
    groups.into_values().collect()
}

impl<'a> Screen<'a> {
    /// The screen for a formula's columns.
    pub(crate) fn of(schema: &'a Schema, formula: &'a Formula, frame: &'a AnalysisFrame) -> Self {
        Self { schema, formula: Some(formula), frame, width: formula.columns.len(), points: None }
    }

    fn is_categorical(&self, position: usize) -> bool {
        !self.schema.columns[self.frame.columns[position]].is_continuous()
    }

    /// The positions of the categorical factors in each product; or only in the products that also have a number.
    fn crossings(&self, with_number: bool) -> BTreeSet<Vec<usize>> {
        let terms =
            self.formula.into_iter().flat_map(|formula| &formula.terms).filter(|term| term.has_category());
        let terms =
            terms.filter(|term| !with_number || term.factors.iter().any(|factor| factor.category.is_none()));
        terms
            .map(|term| {
                term.factors
                    .iter()
                    .filter(|factor| factor.category.is_some())
                    .map(|factor| factor.position)
                    .collect()
            })
            .collect()
    }

    /// The groups of `rows` whose sums show apart: the holders of each category from the `first` position on, and of
    /// each choice of categories in a product.
    fn groups(&self, cells: &CellMatrix, rows: &RowSet, first: usize) -> Vec<Vec<usize>> {
        let mut crossings = self.crossings(false);
        crossings.extend(
            (first..self.width)
                .filter(|&position| self.is_categorical(position))
                .map(|position| vec![position]),
        );
        let mut groups =
            Vec::from_iter(crossings.iter().flat_map(|positions| category_groups(positions, cells, rows)));
        if let Some(formula) = self.formula.filter(|formula| formula.condition.is_some()) {
            let sides: (Vec<_>, _) =
                rows.ones().partition(|&row| formula.selects(cells.row(row)) == Some(true));
            groups.extend(<[_; 2]>::from(sides));
        }
        groups
    }

    fn strata(
        &self,
        ledger: &RowScreener,
        cells: &CellMatrix,
        rows: &RowSet,
        groups: &[Vec<usize>],
    ) -> Strata {
        let mut strata = ledger.strata();
        groups.iter().for_each(|group| strata.add(group.iter().copied()));
        strata.add_disagreements(groups, rows);
        for position in 0..self.width {
            // An equation for this column has only the rows in which it applies.
            let applies = |row: &usize| cells.row(*row)[position].is_finite();
            if !rows.ones().all(|row| applies(&row)) {
                strata.add(rows.ones().filter(applies));
                strata.add(rows.ones().filter(|row| !applies(row)));
            }
            if let Some(scale) = self.schema.columns[self.frame.columns[position]].scale() {
                let value = |row: usize| f64::from(cells.row(row)[position]) / scale.unit();
                strata.add_exceptions(rows, |row| {
                    Some(value(row)).filter(|scaled| scaled.is_finite()).unwrap_or(0.0)
                });
            }
        }
        let Some(formula) = self.formula else { return strata };
        if let Some(weights) = &formula.weights {
            strata.weigh((0..cells.len()).map(|row| weights.value(cells.row(row)).max(0.0)).collect());
        }
        if formula.family != Family::Linear {
            // A score is the sum of the terms over the events, less what is expected.
            let outcome = |row: usize| formula.response(cells.row(row)).map(|response| response > 0.0);
            let products = self
                .crossings(true)
                .into_iter()
                .flat_map(|positions| category_groups(&positions, cells, rows));
            for group in products.chain([rows.ones().collect()]) {
                strata.add_witnessed(&group, |row| outcome(row) == Some(true));
                if formula.family == Family::Logistic {
                    strata.add_witnessed(&group, |row| outcome(row) == Some(false));
                }
            }
        }
        strata
    }

    /// Writes the values of a row that are summed.
    fn point(&self, cells: &CellMatrix, row: usize, point: &mut [f64]) {
        if let Some(points) = self.points {
            return point.copy_from_slice(points.column(row).as_slice());
        }
        let Some(formula) = self.formula else { return };
        formula.write_terms(cells.row(row), point);
        // The intercept's place is free for the outcome.
        point[0] = formula.response(cells.row(row)).unwrap_or(0.0);
        point
            .iter_mut()
            .filter(|coordinate| !coordinate.is_finite())
            .for_each(|coordinate| *coordinate = 0.0);
    }

    /// The rows that all imputations choose from. `cells` has the recorded categories, and any imputation of the
    /// numbers. `also_summed` are the sets of rows behind the column statistics.
    pub(crate) fn admit(
        &self,
        ledger: &mut RowScreener,
        cells: &CellMatrix,
        rows: RowSet,
        also_summed: &[RowSet],
    ) -> Screened {
        if ledger.rule().is_off() {
            let no_strata = ledger.strata();
            return self.admit_by_strata(ledger, cells, rows, &no_strata, &[]);
        }
        let mut strata = self.strata(ledger, cells, &rows, &self.groups(cells, &rows, 0));
        // Two imputations' sums differ by the rows that were filled in. The few events among those must stay, so it is
        // a later sum that makes way for them.
        let groups = self.groups(cells, &rows, self.formula.map_or(0, |formula| formula.outcome_columns));
        for position in 0..self.formula.map_or(0, |formula| formula.columns.len()) {
            let filled = &cells.set_of(self.frame.rows_imputed_at(position)) & &rows;
            strata.add(filled.ones());
            groups
                .iter()
                .for_each(|group| strata.add(group.iter().copied().filter(|&row| filled.contains(row))));
        }

        let (recorded, all_rows) = (&self.frame.recorded, cells.rows_where(|_| true));
        for position in (0..self.width).filter(|&position| self.is_categorical(position)) {
            category_groups(&[position], recorded, &all_rows)
                .into_iter()
                .for_each(|holders| strata.add_category(cells.set_of(holders)));
        }
        if let Some(formula) = self.formula.filter(|formula| formula.condition.is_some()) {
            strata.add_category(recorded.rows_where(|row| formula.selects(row) != Some(false)));
        }
        self.admit_by_strata(ledger, cells, rows, &strata, &Vec::from_iter(also_summed))
    }

    fn admit_by_strata(
        &self,
        ledger: &mut RowScreener,
        cells: &CellMatrix,
        rows: RowSet,
        strata: &Strata,
        also_summed: &[&RowSet],
    ) -> Screened {
        let width = self.points.map_or(self.formula.map_or(0, Formula::len), DMatrix::nrows);
        ledger.admit(rows, strata, also_summed, width, |row, point| self.point(cells, row, point))
    }

    /// Those of the admitted `rows` that one imputation may sum, each with a factor of its weight.
    ///
    /// Two imputations could differ by the one patient whose category was drawn otherwise. So each gives `min_count`
    /// patients of every group another weight, by a `seed` that must be secret.
    pub(crate) fn blurred(
        &self,
        rule: DisclosureRule,
        seed: Seed,
        cells: &CellMatrix,
        rows: RowSet,
    ) -> Vec<(usize, f64)> {
        if rule.is_off() {
            return rows.ones().map(|row| (row, 1.0)).collect();
        }
        let patients = &self.frame.patients;
        let mut ledger = RowScreener::new(rule, seed, None).of_patients(patients.clone());
        let mut groups = self.groups(cells, &rows, 0);
        let strata = self.strata(&ledger, cells, &rows, &groups);
        let screened = self.admit_by_strata(&mut ledger, cells, rows, &strata, &[]);
        let rows = screened.rows();
        groups.push(rows.ones().collect());
        let (mut random, mut factors) = (seed.named("blur").stream(), vec![1.0; cells.len()]);
        for group in groups {
            let members = patients.among(group.into_iter().filter(|&row| rows.contains(row)));
            for patient in members.into_iter().sample(&mut random, rule.min_count()) {
                let factor = if random.random() { 1.0 + BLUR } else { 1.0 - BLUR };
                patients.rows_of(patient).for_each(|row| factors[row as usize] = factor);
            }
        }
        rows.ones().map(|row| (row, factors[row])).collect()
    }
}
