//! Which covariates' products would rest on few patients, within one component at one site.

use std::ops::Range;

use super::Covariates;
use crate::disclosure::{DisclosureRule, Support};
use crate::sums::{Sum, sum};

/// The groups of rows whose sums can be worked out from the cross-products. A group's index is that of a
/// covariate: the rows that lack a number, or that hold a category. Two more groups follow for each
/// categorical field.
pub(super) struct RowGroups {
    continuous: usize,
    size: usize,
    fields: Vec<Range<usize>>,
}

impl RowGroups {
    pub(super) fn new(covariates: &Covariates) -> Self {
        Self {
            continuous: covariates.continuous(),
            size: covariates.len(),
            fields: covariates.indicator_runs(),
        }
    }

    pub(super) fn count(&self) -> usize {
        self.size + 2 * self.fields.len()
    }

    /// The group of the rows whose category in `field` has no indicator.
    fn other_categories(&self, field: usize) -> usize {
        self.size + 2 * field
    }

    /// The group of the rows that lack the categorical `field`.
    fn lacking(&self, field: usize) -> usize {
        self.other_categories(field) + 1
    }

    /// Writes the groups of a row, those of its missing numbers first, and returns how many numbers it lacks.
    pub(super) fn of(&self, point: &[f64], groups: &mut Vec<usize>) -> usize {
        groups.clear();
        groups.extend((0..self.continuous).filter(|&number| point[number].is_nan()));
        let lacked = groups.len();
        groups.extend(self.fields.iter().enumerate().map(|(field, run)| match point[run.start].is_nan() {
            true => self.lacking(field),
            false => {
                run.clone().find(|&indicator| point[indicator] > 0.0).unwrap_or(self.other_categories(field))
            }
        }));
        lacked
    }
}

sum! {
    /// The patients in one of the [`RowGroups`], weighted by their responsibility.
    #[derive(Default)]
    struct GroupCount {
        support: Support,
        patients: f64,
        /// Those of them who lack each number.
        lacking: Vec<f64>,
    }
}

impl GroupCount {
    /// The group's patients in whom `number` is recorded.
    fn with(&self, number: usize) -> f64 {
        self.patients - self.lacking[number]
    }
}

sum! {
    /// The patients of one component, counted by group.
    pub(super) struct GroupCensus {
        patients: f64,
        groups: Vec<GroupCount>,
        /// For each number, the patients by their distance from the component's mean.
        spreads: Vec<Support>,
    }
}

impl GroupCensus {
    pub(super) fn empty(groups: &RowGroups) -> Self {
        let group = GroupCount { lacking: vec![0.0; groups.continuous], ..GroupCount::default() };
        Self {
            patients: 0.0,
            groups: vec![group; groups.count()],
            spreads: vec![Support::default(); groups.continuous],
        }
    }

    /// Counts one patient, whose `groups` and `lacked` are from [`RowGroups::of`].
    #[inline(always)]
    pub(super) fn add_patient(
        &mut self,
        (groups, lacked): (&[usize], usize),
        deviation: &[f64],
        responsibility: f64,
        copies: f64,
    ) {
        self.patients += responsibility;
        for &group in groups {
            let group = &mut self.groups[group];
            group.support.add_patient(responsibility * copies);
            group.patients += responsibility;
            groups[..lacked].iter().for_each(|&number| group.lacking[number] += responsibility);
        }
        let root = (responsibility * copies).sqrt();
        self.spreads
            .iter_mut()
            .zip(deviation)
            .for_each(|(spread, deviation)| spread.add_patient(root * deviation));
    }

    fn recorded(&self, number: usize) -> f64 {
        self.patients - self.groups[number].patients
    }

    /// For each covariate, whether it must be withheld.
    pub(super) fn thin_covariates(&self, rule: DisclosureRule, groups: &RowGroups) -> Vec<bool> {
        let mut is_thin = vec![false; groups.size];
        // Of two numbers that meet in few patients, the sparser gives way.
        let mut numbers = Vec::from_iter(0..groups.continuous);
        numbers.sort_by(|&a, &b| self.recorded(b).total_cmp(&self.recorded(a)));
        let mut kept: Vec<usize> = Vec::new();
        for number in numbers {
            let meets = |other: usize| self.recorded(number) - self.groups[other].with(number);
            is_thin[number] = rule.is_dominated(self.spreads[number])
                || kept.iter().chain([&number]).any(|&other| rule.is_thin(meets(other)));
            kept.extend((!is_thin[number]).then_some(number));
        }
        // A sparse number gives way to the indicators too, or one such column would cost them all.
        let categories = || {
            self.groups[groups.continuous..groups.size].iter().filter(|group| !rule.is_thin(group.patients))
        };
        for &number in kept.iter().filter(|&&number| 2.0 * self.recorded(number) < self.patients) {
            is_thin[number] = categories().any(|category| rule.is_thin(category.with(number)));
        }
        kept.retain(|&number| !is_thin[number]);
        for field in 0..groups.fields.len() {
            self.thin_indicators(rule, groups, field, &kept)
                .into_iter()
                .for_each(|indicator| is_thin[indicator] = true);
        }
        is_thin
    }

    /// The indicators of a categorical `field` that must be withheld, if these `numbers` are sent.
    fn thin_indicators(
        &self,
        rule: DisclosureRule,
        groups: &RowGroups,
        field: usize,
        numbers: &[usize],
    ) -> Vec<usize> {
        // Where no patient has a category, its indicator still sets apart those whose category was imputed.
        let shows_few = |group: &GroupCount| match group.patients > 0.0 {
            true => {
                rule.forbids(group.support) || numbers.iter().any(|&number| rule.is_thin(group.with(number)))
            }
            false => rule.forbids(self.groups[groups.lacking(field)].support),
        };
        let (mut thin, mut kept): (Vec<usize>, Vec<usize>) =
            groups.fields[field].clone().partition(|&indicator| shows_few(&self.groups[indicator]));
        // The rows that have none of the remaining indicators are a group too.
        let mut rest = self.groups[groups.other_categories(field)].clone();
        thin.iter().for_each(|&indicator| rest.add(&self.groups[indicator]));
        kept.sort_by(|&a, &b| self.groups[b].patients.total_cmp(&self.groups[a].patients));
        while shows_few(&rest)
            && let Some(smallest) = kept.pop()
        {
            rest.add(&self.groups[smallest]);
            thin.push(smallest);
        }
        thin
    }
}
