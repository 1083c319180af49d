//! Columns that tell patients apart. With several rows for each patient, a chart number or a surname is
//! as common as any category, so it is known by how it behaves.

use std::ops::RangeInclusive;

use htree_plan::columns::Content;
use htree_plan::names::name_key;
use rayon::prelude::*;

use super::column::TableColumn;
use super::role::{ColumnRole, IDENTIFIER, SKIPPED};
use crate::profile::{FirstRows, Groups, column_names};
use crate::read::TableIndex;

/// Up to so many rows may be one patient's, without further proof.
const FEW_ROWS: u64 = 60;
const MANY_VALUES: usize = 20;
/// The fewer values a column has, the more must agree within them, because wards and treatments also
/// fix a column or two.
const SOME_VALUES: usize = 6;
const FEWEST_VALUES: usize = 3;
/// So many columns are looked at for ones that are fixed, which bounds the time for a wide table.
const MOST_COMPARED: usize = 128;
/// A value that is fixed for each patient, and that about so many of them share, is as telling as a surname,
const NAMESAKES: u64 = 3;
/// if the column has so many values.
const FEWEST_NAMES: usize = 8;
/// Traits of a patient, which no ward, diagnosis or country fixes.
const TRAITS: [&str; 9] =
    ["age", "sex", "gender", "height", "dob", "birth", "birthdate", "birthyear", "born"];
/// Whole numbers from here up are seldom measured to the last digit. From ten times this, hardly ever.
const LONG: f64 = 1e4;
/// Shorter chart numbers lie within this factor of each other, and are no years.
const NARROW: f64 = 1.1;
const SHORT: f64 = 1e3;
const YEARS: RangeInclusive<f64> = 1880.0..=2100.0;

/// What the column's name says that it records of the patient.
pub(crate) fn trait_of(column: &TableColumn) -> Option<&'static str> {
    let name = name_key(column.name());
    TRAITS.into_iter().find(|&known| name.split(|c: char| !c.is_alphabetic()).any(|word| word == known))
}

/// How often a column's values occur.
#[derive(Clone, Copy)]
struct Frequency {
    rows: u64,
    /// How many rows share the median row's value. One placeholder does not move that, nor do rare categories.
    typical: u64,
}

impl Frequency {
    fn of(column: &TableColumn) -> Self {
        let mut counts: Vec<u64> = column.profile.spellings.values().map(|&(count, _)| count).collect();
        counts.sort_unstable();
        let (rows, mut below) = (counts.iter().sum(), 0);
        let typical = counts.into_iter().find(|count| {
            below += count;
            2 * below >= rows
        });
        Self { rows, typical: typical.unwrap_or(1) }
    }

    /// Whether the values are many, and more than the rows that each has.
    fn is_thin(self) -> bool {
        self.typical <= FEW_ROWS && self.rows / self.typical >= self.typical.max(MANY_VALUES as u64)
    }
}

struct Search<'a> {
    columns: &'a [TableColumn],
    first_rows: &'a FirstRows,
    traits: Vec<TableIndex>,
}

impl Search<'_> {
    /// Whether the `groups` of `candidate` fix at least the `wanted` number of other columns.
    fn fix(&self, groups: &Groups, candidate: TableIndex, wanted: usize) -> bool {
        let first = (0..self.columns.len().min(MOST_COMPARED)).map(TableIndex);
        let others = self.traits.iter().copied().chain(first.filter(|other| !self.traits.contains(other)));
        others.filter(|&other| other != candidate && groups.fix(other)).nth(wanted - 1).is_some()
    }

    /// Whether the `groups` fix a trait of another kind than their column's. That an age band fixes another says nothing.
    fn fix_a_trait(&self, groups: &Groups, candidate: TableIndex) -> bool {
        let named = |column: TableIndex| trait_of(&self.columns[column.0]);
        self.traits.iter().any(|&other| groups.fix(other) && named(other) != named(candidate))
    }

    fn categories_are_key(&self, candidate: TableIndex, frequency: Frequency) -> bool {
        let groups = self.first_rows.grouped_by(candidate);
        let (values, is_personal) = (groups.count(), || self.fix_a_trait(&groups, candidate));
        // A cause of death fixes other columns too, but few rows have one.
        let is_mostly_recorded = frequency.rows > self.columns[candidate.0].missing_count();
        frequency.is_thin()
            || (values >= FEWEST_VALUES && is_personal() && self.fix(&groups, candidate, 2))
            || (values >= SOME_VALUES
                && frequency.typical <= FEW_ROWS
                && (is_personal() || is_mostly_recorded && self.fix(&groups, candidate, 2)))
            || (values >= MANY_VALUES && self.fix(&groups, candidate, 3))
    }

    /// A patient's age behaves just like a key, so numbers must also look as if they were handed out.
    fn numbers_are_key(&self, candidate: TableIndex, frequency: Frequency) -> bool {
        let column = &self.columns[candidate.0];
        let mut values: Vec<f64> =
            column.profile.spellings.keys().filter_map(|text| column.mark.parse(text)).collect();
        values.sort_unstable_by(f64::total_cmp);
        let [low, second, .., high] = values[..] else { return false };
        if (frequency.typical < 2 && !column.profile.has_more_spellings)
            || trait_of(column).is_some()
            || values.iter().any(|value| value.fract() != 0.0)
        {
            return false;
        }
        let is_exact = values.iter().any(|value| value % 10.0 != 0.0);
        let is_narrow = low >= SHORT && high < NARROW * low && !YEARS.contains(&low);
        // Only the first values are kept, so some of a long run are lacking.
        let steps = values.windows(2).filter(|pair| pair[1] - pair[0] == 1.0).count();
        let counts_up = match column.profile.has_more_spellings {
            true => 2 * steps >= values.len(),
            false => values.windows(2).all(|pair| pair[1] - pair[0] == second - low),
        };
        let groups = self.first_rows.grouped_by(candidate);
        (is_exact && low >= 10.0 * LONG && frequency.typical >= 2 && frequency.is_thin())
            || (((is_exact && low >= LONG) || is_narrow || counts_up)
                && self.fix_a_trait(&groups, candidate)
                && self.fix(&groups, candidate, 2))
    }

    fn is_key(&self, candidate: TableIndex, frequency: Frequency) -> bool {
        let column = &self.columns[candidate.0];
        match column.role {
            _ if column.spec.conventions.is_current() && column_names::is_of_concepts(column.name()) => false,
            ColumnRole::Modelled(Content::Numbers) => self.numbers_are_key(candidate, frequency),
            ColumnRole::Modelled(Content::Labels | Content::Codes)
            | ColumnRole::Passed(IDENTIFIER | SKIPPED) => self.categories_are_key(candidate, frequency),
            _ => false,
        }
    }
}

/// The columns that behave like a patient's key.
pub(crate) fn find_keys(columns: &[TableColumn], first_rows: &FirstRows) -> Vec<TableIndex> {
    let all = || (0..columns.len()).map(TableIndex);
    let traits = all().filter(|column| trait_of(&columns[column.0]).is_some()).take(MOST_COMPARED).collect();
    let search = Search { columns, first_rows, traits };
    let frequencies: Vec<_> = columns.iter().map(Frequency::of).collect();
    let is_key = |(candidate, &frequency)| search.is_key(TableIndex(candidate), frequency);
    let mut found: Vec<bool> = frequencies.par_iter().enumerate().map(is_key).collect();

    // Namesakes differ in the fixed columns, so a surname shows only beside a chart number.
    let keys: Vec<_> = all().filter(|key| found[key.0]).take(MOST_COMPARED).collect();
    for key in keys {
        let patients = first_rows.grouped_by(key);
        for (other, column) in all().zip(columns) {
            found[other.0] = found[other.0]
                || (column.role == ColumnRole::Modelled(Content::Labels)
                    && column.profile.spellings.len() >= FEWEST_NAMES
                    && frequencies[other.0].typical <= NAMESAKES * frequencies[key.0].typical
                    && patients.fix(other));
        }
    }
    all().filter(|column| found[column.0]).collect()
}

impl TableColumn {
    /// Marks the column as a patient's key, and passes it through unless the plan has it modelled.
    pub(crate) fn take_for_key(&mut self) {
        let ColumnRole::Modelled(content) = self.role else { return };
        let is_open = self.spec.declared.is_none() && !self.spec.is_paired;
        if is_open && content == Content::Codes && trait_of(self).is_some() {
            // A handful of patients' ages are measurements, and only must not be named.
            self.role = ColumnRole::Modelled(Content::Numbers);
            return;
        }
        self.is_key = true;
        if is_open {
            (self.role, self.reclassification) = (ColumnRole::Passed(IDENTIFIER), None);
        }
    }
}
