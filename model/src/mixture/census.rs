//! Which covariates' products would rest on few patients, within one component at one site.

use std::ops::Range;

use super::Covariates;
use crate::sums::{Rule, Sum, Support, sum};

/// The groups of rows whose own sums can be worked out from the cross-products. A group's number is that of a
/// covariate: the rows that lack a number, or that hold a label. Two more follow for each categorical field.
pub(super) struct Groups {
    continuous: usize,
    size: usize,
    fields: Vec<Range<usize>>,
}

impl Groups {
    pub(super) fn new(covariates: &Covariates) -> Self {
        Self { continuous: covariates.continuous(), size: covariates.len(), fields: covariates.label_runs() }
    }

    fn count(&self) -> usize {
        self.size + 2 * self.fields.len()
    }

    /// The rows whose label has no indicator.
    fn other_labels(&self, field: usize) -> usize {
        self.size + 2 * field
    }

    fn lacking(&self, field: usize) -> usize {
        self.other_labels(field) + 1
    }

    /// Writes the groups of a row, lacked numbers first, and returns how many those are.
    pub(super) fn of(&self, point: &[f64], groups: &mut Vec<usize>) -> usize {
        groups.clear();
        groups.extend((0..self.continuous).filter(|&number| point[number].is_nan()));
        let lacked = groups.len();
        groups.extend(self.fields.iter().enumerate().map(|(field, run)| match point[run.start].is_nan() {
            true => self.lacking(field),
            false => {
                run.clone().find(|&indicator| point[indicator] > 0.0).unwrap_or(self.other_labels(field))
            }
        }));
        lacked
    }
}

sum! {
    /// Patients are weighted by their responsibility.
    #[derive(Default)]
    struct Group {
        support: Support,
        patients: f64,
        /// Those of them who lack each number.
        lacking: Vec<f64>,
    }
}

impl Group {
    fn with(&self, number: usize) -> f64 {
        self.patients - self.lacking[number]
    }
}

sum! {
    pub(super) struct Census {
        patients: f64,
        groups: Vec<Group>,
        /// For each number, the patients by their distance from the component's mean.
        spreads: Vec<Support>,
    }
}

impl Census {
    pub(super) fn empty(groups: &Groups) -> Self {
        let group = Group { lacking: vec![0.0; groups.continuous], ..Group::default() };
        Self {
            patients: 0.0,
            groups: vec![group; groups.count()],
            spreads: vec![Support::default(); groups.continuous],
        }
    }

    /// `groups` and `lacked` are from [`Groups::of`].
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
    pub(super) fn thin_covariates(&self, rule: Rule, groups: &Groups) -> Vec<bool> {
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
        // A sparse number gives way to the labels too, or one such column would cost them all.
        let labels =
            || self.groups[groups.continuous..groups.size].iter().filter(|own| !rule.is_thin(own.patients));
        for &number in kept.iter().filter(|&&number| 2.0 * self.recorded(number) < self.patients) {
            is_thin[number] = labels().any(|label| rule.is_thin(label.with(number)));
        }
        kept.retain(|&number| !is_thin[number]);
        for field in 0..groups.fields.len() {
            self.thin_labels(rule, groups, field, &kept)
                .into_iter()
                .for_each(|indicator| is_thin[indicator] = true);
        }
        is_thin
    }

    fn thin_labels(&self, rule: Rule, groups: &Groups, field: usize, numbers: &[usize]) -> Vec<usize> {
        // Where no patient has a label, the indicator still sets apart those whose label was filled in.
        let shows_few = |group: &Group| match group.patients > 0.0 {
            true => {
                rule.forbids(group.support) || numbers.iter().any(|&number| rule.is_thin(group.with(number)))
            }
            false => rule.forbids(self.groups[groups.lacking(field)].support),
        };
        let (mut thin, mut kept): (Vec<usize>, Vec<usize>) =
            groups.fields[field].clone().partition(|&indicator| shows_few(&self.groups[indicator]));
        // The rows that have none of the remaining indicators are a group too.
        let mut rest = self.groups[groups.other_labels(field)].clone();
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

/// How many patients of a component, and of each group in it, are still to be blurred.
#[derive(Clone)]
pub(super) struct Quotas {
    all: f64,
    groups: Vec<f64>,
}

impl Quotas {
    pub(super) fn new(rule: Rule, groups: &Groups) -> Self {
        let all = rule.min_count() as f64;
        Self { all, groups: vec![all; groups.count()] }
    }

    /// Counts so many `patients` of these `groups`, if any are still wanted, and returns whether they were.
    #[inline(always)]
    pub(super) fn take(&mut self, groups: &[usize], patients: f64) -> bool {
        let is_wanted = self.all > 0.0 || groups.iter().any(|&group| self.groups[group] > 0.0);
        if is_wanted {
            self.all -= patients;
            groups.iter().for_each(|&group| self.groups[group] -= patients);
        }
        is_wanted
    }
}
