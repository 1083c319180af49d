//! What the plan says of a column, however its name is spelt.

use std::collections::BTreeMap;

use htree_model::{BaselineTable, Family, Regression, Rule, Survival};

use crate::names::name_key;
use crate::plan::{Plan, Spelling};

/// The key under `[missing]` and `[not_missing]` that holds for all columns.
pub const EVERY_COLUMN: &str = "*";

fn lists(names: &[String], name: &str) -> bool {
    let key = name_key(name);
    names.iter().any(|listed| name_key(listed) == key)
}

/// What a table keyed by column says about the column `name`.
pub fn entry<'a, T>(table: &'a BTreeMap<String, T>, name: &str) -> Option<&'a T> {
    let key = name_key(name);
    table.iter().find(|(column, _)| name_key(column) == key).map(|(_, value)| value)
}

/// What `[missing]` or `[not_missing]` lists for the column `name`.
pub fn spellings(table: &BTreeMap<String, Vec<Spelling>>, name: &str) -> Vec<String> {
    [table.get(EVERY_COLUMN), entry(table, name)]
        .into_iter()
        .flatten()
        .flatten()
        .map(Spelling::text)
        .collect()
}

/// How a plan says that a column is to be treated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Declared {
    /// Listed under `skip`, named as the `patient`, or left out of `columns`.
    Skip,
    /// Listed under `continuous` or `[replicates]`, given bounds, or taken for a number by an analysis.
    Continuous,
    /// Listed under `categorical`, `[labels]` or `[ordinal]`.
    Categorical,
}

impl Plan {
    pub(crate) fn skips(&self, name: &str) -> bool {
        let is_unlisted =
            self.columns.as_ref().is_some_and(|listed| !lists(listed, name) && !self.names(name));
        is_unlisted || lists(&self.skip, name) || lists(self.patient.as_slice(), name)
    }

    /// Whether any key but `columns`, `skip` and `patient` names the column.
    fn names(&self, name: &str) -> bool {
        let pairs = self.gold.iter().flat_map(|(gold, surrogate)| [gold, surrogate]);
        let sets = self.replicates.iter().flat_map(|(name, readings)| readings.iter().chain([name]));
        let spelt = [&self.missing, &self.not_missing, &self.ordinal, &self.labels].map(BTreeMap::keys);
        let typed = self.continuous.iter().chain(&self.categorical).chain(self.bounds.keys());
        let analysed = self.not_at_random.keys().chain(&self.validation.probability);
        let (key, named) = (name_key(name), pairs.chain(sets).chain(typed).chain(analysed));
        named.chain(spelt.into_iter().flatten()).any(|named| name_key(named) == key)
            || lists(&self.analysed_names(), name)
            || self.rules().iter().flat_map(Rule::columns).any(|columns| lists(&columns, name))
    }

    /// The plan's regressions, and those on which its survival curves rest.
    fn regressions(&self) -> impl Iterator<Item = Regression> {
        self.regression.iter().cloned().chain(self.survival.iter().map(Survival::regression))
    }

    /// The names that may be those of the columns of its analyses.
    pub(crate) fn analysed_names(&self) -> Vec<String> {
        self.regressions()
            .flat_map(|regression| regression.columns())
            .chain(self.table.iter().flat_map(BaselineTable::names))
            .collect()
    }

    /// The columns that an analysis takes for numbers, however few values they have.
    pub(crate) fn analysed_as_numbers(&self) -> impl Iterator<Item = &String> {
        let of_regressions = self.regression.iter().flat_map(Regression::numeric_columns);
        let of_curves =
            self.survival.iter().flat_map(|survival| survival.entry.iter().chain([&survival.time]));
        of_regressions.chain(of_curves).chain(self.not_at_random.keys()).chain(&self.validation.probability)
    }

    pub(crate) fn has_categories(&self, name: &str) -> bool {
        lists(&self.categorical, name) || self.listed_labels(name).is_some()
    }

    /// What the plan says of the column `name`. A pair's columns share their type.
    pub fn declared(&self, name: &str) -> Option<Declared> {
        let directly = |name: &str| {
            if lists(&self.continuous, name)
                || self.replicates.values().any(|readings| lists(readings, name))
                || entry(&self.bounds, name).is_some()
            {
                Some(Declared::Continuous)
            } else if self.has_categories(name) {
                Some(Declared::Categorical)
            } else {
                self.analysed_as_numbers()
                    .any(|column| name_key(column) == name_key(name))
                    .then_some(Declared::Continuous)
            }
        };
        self.skips(name)
            .then_some(Declared::Skip)
            .or_else(|| directly(name))
            .or_else(|| self.partners(name).find_map(directly))
    }

    /// Whether the column `name` holds counts, as a Poisson regression's outcome and its surrogate do. If it `is_binary`, a
    /// regression that needs it as categories goes first.
    pub(crate) fn holds_counts(&self, name: &str, is_binary: bool) -> bool {
        let uses = |families: &[Option<Family>], column: fn(&Regression) -> Option<&String>| {
            let mut regressions =
                self.regressions().filter(|regression| families.contains(&regression.family));
            let is_it = |used: &String| {
                self.partners(name).chain([name]).any(|paired| name_key(paired) == name_key(used))
            };
            regressions.any(|regression| column(&regression).is_some_and(is_it))
        };
        let needs_categories = uses(&[None, Some(Family::Logistic), Some(Family::Ordinal)], |regression| {
            Some(&regression.outcome)
        }) || uses(&[Some(Family::Cox)], |regression| regression.event.as_ref());
        uses(&[Some(Family::Poisson)], |regression| Some(&regression.outcome))
            && !(is_binary && needs_categories)
    }

    /// Whether the column `name` is the time of a Cox regression or of a survival analysis.
    pub fn is_a_survival_time(&self, name: &str) -> bool {
        let mut fits = self.regressions().filter(|regression| regression.family == Some(Family::Cox));
        fits.any(|regression| name_key(&regression.outcome) == name_key(name))
    }

    /// The columns that `name` is paired with.
    pub fn partners(&self, name: &str) -> impl Iterator<Item = &str> {
        let key = name_key(name);
        let both_ways = self.gold.iter().flat_map(|(gold, surrogate)| [(gold, surrogate), (surrogate, gold)]);
        both_ways.filter(move |(column, _)| name_key(column) == key).map(|(_, partner)| partner.as_str())
    }
}
