//! The rows of a site that the disclosure rule lets into a regression.
//!
//! Leaving out rows by their terms does not bias a regression, but leaving them out by their outcome does.
//! So a site with too few of one outcome adds nothing at all, which spares the slopes if not the intercept.

use std::collections::{BTreeMap, BTreeSet};

use nalgebra::DMatrix;
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::Formula;
use super::sample::{Cells, Sample};
use crate::data::Schema;
use crate::math::glm::Family;
use crate::math::random::Seed;
use crate::sums::{Ledger, RowSet, Rule, Screened, Strata};

/// A blurred patient counts this much more, or less.
const BLUR: f64 = 0.5;

/// The first `width` columns of a sample, as one sum uses them.
#[derive(Clone, Copy)]
pub(super) struct Screen<'a> {
    pub(super) schema: &'a Schema,
    pub(super) formula: Option<&'a Formula>,
    pub(super) sample: &'a Sample,
    pub(super) width: usize,
    /// The values that are summed, as `[values, all rows]`, if they are not the formula's terms and outcome.
    pub(super) points: Option<&'a DMatrix<f64>>,
}

/// The rows that hold each choice of labels at some `places`.
fn label_cells(places: &[usize], cells: &Cells, rows: &RowSet) -> Vec<Vec<usize>> {
    let mut groups = BTreeMap::<u64, Vec<usize>>::new();
    for row in rows.ones().filter(|&row| places.iter().all(|&place| !cells.row(row)[place].is_nan())) {
        let labels = places.iter().map(|&place| u64::from(cells.row(row)[place] as u16));
        groups.entry(labels.fold(0, |key, label| key.rotate_left(12) ^ label)).or_default().push(row);
    }
    groups.into_values().collect()
}

impl<'a> Screen<'a> {
    /// That of a formula's own columns.
    pub(super) fn of(schema: &'a Schema, formula: &'a Formula, sample: &'a Sample) -> Self {
        Self { schema, formula: Some(formula), sample, width: formula.columns.len(), points: None }
    }

    fn has_labels(&self, place: usize) -> bool {
        !self.schema.columns[self.sample.columns[place]].is_continuous()
    }

    /// The places of the labels in each product; or in those that also have a number.
    fn crossings(&self, with_number: bool) -> BTreeSet<Vec<usize>> {
        let terms = self.formula.into_iter().flat_map(|own| &own.terms).filter(|term| term.has_label());
        let terms = terms.filter(|term| !with_number || term.factors.iter().any(|own| own.label.is_none()));
        terms
            .map(|term| term.factors.iter().filter(|own| own.label.is_some()).map(|own| own.place).collect())
            .collect()
    }

    /// Those of `rows` whose own sums show: the holders of each label from the `first` place on, and of each choice of labels in a product.
    fn groups(&self, cells: &Cells, rows: &RowSet, first: usize) -> Vec<Vec<usize>> {
        let mut crossings = self.crossings(false);
        crossings
            .extend((first..self.width).filter(|&place| self.has_labels(place)).map(|place| vec![place]));
        let mut groups = Vec::from_iter(crossings.iter().flat_map(|places| label_cells(places, cells, rows)));
        if let Some(formula) = self.formula.filter(|own| own.condition.is_some()) {
            let sides: (Vec<_>, _) =
                rows.ones().partition(|&row| formula.selects(cells.row(row)) == Some(true));
            groups.extend(<[_; 2]>::from(sides));
        }
        groups
    }

    fn strata(&self, ledger: &Ledger, cells: &Cells, rows: &RowSet, groups: &[Vec<usize>]) -> Strata {
        let mut strata = ledger.strata();
        groups.iter().for_each(|group| strata.add(group.iter().copied()));
        strata.add_disagreements(groups, rows);
        for place in 0..self.width {
            // An equation for this column has only the rows in which it applies.
            let applies = |row: &usize| cells.row(*row)[place].is_finite();
            if !rows.ones().all(|row| applies(&row)) {
                strata.add(rows.ones().filter(applies));
                strata.add(rows.ones().filter(|row| !applies(row)));
            }
            if let Some(scale) = self.schema.columns[self.sample.columns[place]].scale() {
                let value = |row: usize| f64::from(cells.row(row)[place]) / scale.unit();
                strata.add_exceptions(rows, |row| {
                    Some(value(row)).filter(|own| own.is_finite()).unwrap_or(0.0)
                });
            }
        }
        let Some(formula) = self.formula else { return strata };
        if let Some(weights) = &formula.weights {
            strata.weigh((0..cells.len()).map(|row| weights.value(cells.row(row)).max(0.0)).collect());
        }
        if formula.family != Family::Linear {
            // A score is the sum of the terms over the events, less what is expected.
            let outcome = |row: usize| formula.response(cells.row(row)).map(|own| own > 0.0);
            let products =
                self.crossings(true).into_iter().flat_map(|places| label_cells(&places, cells, rows));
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
    fn point(&self, cells: &Cells, row: usize, point: &mut [f64]) {
        if let Some(points) = self.points {
            return point.copy_from_slice(points.column(row).as_slice());
        }
        let Some(formula) = self.formula else { return };
        formula.write_terms(cells.row(row), point);
        // The intercept's place is free for the outcome.
        point[0] = formula.response(cells.row(row)).unwrap_or(0.0);
        point.iter_mut().filter(|own| !own.is_finite()).for_each(|own| *own = 0.0);
    }

    /// The rows that all versions of the table choose from. `cells` has the recorded labels, and any draw of the numbers.
    /// `also_summed` are the sets of the column statistics.
    pub(super) fn admit(
        &self,
        ledger: &mut Ledger,
        cells: &Cells,
        rows: RowSet,
        also_summed: &[RowSet],
    ) -> Screened {
        if ledger.rule().is_off() {
            let no_strata = ledger.strata();
            return self.through(ledger, cells, rows, &no_strata, &[]);
        }
        let mut strata = self.strata(ledger, cells, &rows, &self.groups(cells, &rows, 0));
        // Two versions' sums differ by the rows that were filled in. The few events among those must stay, so it is a
        // later sum that makes way for them.
        let groups = self.groups(cells, &rows, self.formula.map_or(0, |own| own.responses));
        for place in 0..self.formula.map_or(0, |own| own.columns.len()) {
            let filled = &cells.set_of(self.sample.rows_lacking(place)) & &rows;
            strata.add(filled.ones());
            groups
                .iter()
                .for_each(|group| strata.add(group.iter().copied().filter(|&row| filled.contains(row))));
        }

        let (recorded, all) = (&self.sample.recorded, cells.rows_where(|_| true));
        for place in (0..self.width).filter(|&place| self.has_labels(place)) {
            label_cells(&[place], recorded, &all)
                .into_iter()
                .for_each(|own| strata.add_label(cells.set_of(own)));
        }
        if let Some(formula) = self.formula.filter(|own| own.condition.is_some()) {
            strata.add_label(recorded.rows_where(|row| formula.selects(row) != Some(false)));
        }
        self.through(ledger, cells, rows, &strata, &Vec::from_iter(also_summed))
    }

    fn through(
        &self,
        ledger: &mut Ledger,
        cells: &Cells,
        rows: RowSet,
        strata: &Strata,
        also_summed: &[&RowSet],
    ) -> Screened {
        let width = self.points.map_or(self.formula.map_or(0, Formula::len), DMatrix::nrows);
        ledger.admit(rows, strata, also_summed, width, |row, point| self.point(cells, row, point))
    }

    /// Those of the admitted `rows` that one version may sum, each with a factor of its weight.
    ///
    /// Two versions could differ by the one patient whose label was drawn otherwise. So each gives `min_count` patients
    /// of every group another weight, by a `seed` that must be secret.
    pub(super) fn blurred(&self, rule: Rule, seed: Seed, cells: &Cells, rows: RowSet) -> Vec<(usize, f64)> {
        if rule.is_off() {
            return rows.ones().map(|row| (row, 1.0)).collect();
        }
        let patients = &self.sample.patients;
        let mut ledger = Ledger::new(rule, seed, None).of_patients(patients.clone());
        let mut groups = self.groups(cells, &rows, 0);
        let strata = self.strata(&ledger, cells, &rows, &groups);
        let screened = self.through(&mut ledger, cells, rows, &strata, &[]);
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
