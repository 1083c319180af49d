//! Columns that are not what their cells look like: flags, ticked answers, dates and codes that pass for numbers, and
//! numbers in two units.

use std::ops::RangeInclusive;

use htree_plan::columns::Content;
use htree_plan::names::{label_key, name_key};

use super::column::{Reclassification, TableColumn};
use super::role::{CODE, ColumnRole, DATE};
use crate::profile::{Outliers, Sorted, column_names};

const TICKS: &str =
    "y yes x 1 true t checked + pos positive present ja j oui o si sí sì s sim tak evet да ✓ ✔ √";
/// Fewer rows may all hold the same value by chance.
const FEWEST_FLAGGED: u64 = 5;
const YEARS: RangeInclusive<u64> = 1880..=2100;
/// A spreadsheet's day numbers from 1905 to 2064.
const DAY_NUMBERS: RangeInclusive<f64> = 2000.0..=60_000.0;
const RECENT_DAY_NUMBER: f64 = 10_000.0;
/// From 1990 to 2035. Hardly any measurement keeps within these, or within the same years in seconds since 1970.
const TELLING_DAY_NUMBERS: RangeInclusive<f64> = 32_874.0..=49_674.0;
const TELLING_SECONDS: RangeInclusive<u64> = 631_152_000..=2_082_758_400;
/// The first day of 2001, with two digits for the year.
const LEAST_SHORT_DATE: u64 = 10_101;
/// Each of two units holds at least this share of the values, and so many different ones.
const SHARE_OF_A_UNIT: f64 = 0.02;
const VALUES_OF_A_UNIT: usize = 5;
/// The smallest usual ratio of units: mmol/L of haemoglobin to g/dL.
pub(crate) const UNIT_RATIO: f64 = 1.5;
/// On a logarithmic scale, the distance between two units is at least this share of the wider one's range.
const GAP_BETWEEN_UNITS: f64 = 0.6;

pub(crate) fn is_tick(label: &str) -> bool {
    TICKS.split(' ').any(|tick| tick == name_key(label))
}

/// Whether the numbers are dates: written year first or last, with or without the day, and with or without a time; or as seconds or milliseconds since 1970.
fn are_dates(values: Sorted) -> bool {
    let is_day =
        |year, month, day| YEARS.contains(&year) && (1..=12).contains(&month) && (1..=31).contains(&day);
    let year_first = |number: u64| is_day(number / 10_000, number / 100 % 100, number % 100);
    let is_short = |number: u64| (LEAST_SHORT_DATE..1_000_000).contains(&number);
    let layouts: [&dyn Fn(u64) -> bool; 10] = [
        &|number| is_short(number) && is_day(2000, number / 100 % 100, number % 100),
        &|number| is_short(number) && is_day(2000, number / 100 % 100, number / 10_000),
        &|number| TELLING_SECONDS.contains(&number),
        &|number| TELLING_SECONDS.contains(&(number / 1000)),
        &year_first,
        &|number| year_first(number / 10_000),
        &|number| year_first(number / 1_000_000),
        &|number| is_day(number / 100, number % 100, 1),
        &|number| is_day(number % 10_000, number / 10_000 % 100, number / 1_000_000),
        &|number| is_day(number % 10_000, number / 1_000_000, number / 10_000 % 100),
    ];
    // Counts that are rounded to a few digits can pass for dates.
    let step = 10f64.powf((values.quantile(0.0).log10().floor() - 4.0).max(3.0));
    let are_round = values.all().iter().all(|value| value % step == 0.0);
    values.are_whole()
        && !are_round
        && layouts.iter().any(|fits| values.all().iter().all(|&value| fits(value as u64)))
}

fn are_day_numbers(values: Sorted, name: &str) -> bool {
    if !column_names::is_of_a_date(name) {
        let are_telling = [0.0, 1.0].iter().all(|&end| TELLING_DAY_NUMBERS.contains(&values.quantile(end)));
        return are_telling && values.are_whole() && values.are_measured();
    }
    DAY_NUMBERS.contains(&values.quantile(0.02))
        && DAY_NUMBERS.contains(&values.quantile(1.0))
        && values.quantile(0.5) > RECENT_DAY_NUMBER
}

fn are_numbered_dates(values: Sorted, name: &str) -> bool {
    are_dates(values) || are_day_numbers(values, name)
}

/// The share of the values that are in the rarer of two units, if they fall into two heaps with nothing between.
fn second_unit(values: Sorted) -> Option<f64> {
    let all = values.all();
    let fewest = ((SHARE_OF_A_UNIT * all.len() as f64) as usize).max(VALUES_OF_A_UNIT);
    let gap = |upper: usize| (all[upper] / all[upper - 1]).ln();
    let upper = (fewest..=all.len().checked_sub(fewest)?)
        .filter(|_| all[0] > 0.0)
        .max_by(|&a, &b| gap(a).total_cmp(&gap(b)))?;
    let heap =
        |bounds| Sorted::within(all, bounds, fewest).filter(|heap| heap.distinct() >= VALUES_OF_A_UNIT);
    let (low, high) = (heap([0.0, all[upper - 1]])?, heap([all[upper], f64::MAX])?);
    let range = |heap: Sorted| (heap.quantile(0.95) / heap.quantile(0.05)).ln();
    let ratio = high.quantile(0.5) / low.quantile(0.5);
    let are_apart = gap(upper) > GAP_BETWEEN_UNITS * range(low).max(range(high)) && ratio > UNIT_RATIO;
    // A unit stretches the spread too, if less where it has an offset, as Fahrenheit has. Two doses do not.
    (are_apart && high.sd() > ratio.cbrt() * low.sd())
        .then(|| upper.min(all.len() - upper) as f64 / all.len() as f64)
}

impl TableColumn {
    /// Whether the column has one category and blanks, which may well mean "no".
    pub(crate) fn is_flag(&self) -> bool {
        let profile = &self.profile;
        if profile.missing == 0
            || profile.has_more_spellings
            || self.spec.is_paired
            || self.spec.missing_codes.decides("")
        {
            return false;
        }
        let categories = Vec::from_iter(self.categories().into_values());
        let is_an_exception = (FEWEST_FLAGGED..profile.missing).contains(&profile.recorded);
        matches!(&categories[..], [only] if is_tick(&only.spelling) || (is_an_exception && label_key(&only.spelling) != "0"))
    }

    /// Whether it holds codes such as 250.00, which are other codes without their last zeros.
    pub(crate) fn has_codes_that_end_in_zeros(&self) -> bool {
        // A float that is whole is written with one zero.
        let ends_in_zeros = |code: &str| {
            code.split_once('.').is_some_and(|(_, decimals)| {
                decimals.ends_with('0') && (decimals.len() > 1 || self.profile.has_fractions)
            })
        };
        column_names::is_of_codes(self.name())
            && self.role != ColumnRole::Modelled(Content::Numbers)
            && self.profile.spellings.keys().any(|code| ends_in_zeros(code))
    }

    /// Whether it is a survival time, whose survivors may all stand far above the deaths.
    pub(crate) fn ends_with_follow_up(&self) -> bool {
        self.spec.is_a_survival_time && self.spec.conventions.is_current()
    }

    /// Whether the column is passed through and holds dates, and the policy allows their use.
    pub(crate) fn holds_dates(&self) -> bool {
        let are_numbered =
            || Outliers::of(self.values()).body().is_some_and(|body| are_numbered_dates(body, self.name()));
        matches!(self.role, ColumnRole::Passed(_))
            && !self.spec.is_withdrawn
            && (2 * self.profile.dates > self.profile.recorded || are_numbered())
    }

    /// The role of a column that the plan leaves open, if that is not the one that it seems to have.
    pub(crate) fn reclassified(&self) -> Option<(ColumnRole, Option<Reclassification>)> {
        let ColumnRole::Modelled(content) = self.role else { return None };
        if self.profile.uncalculated.any() {
            return Some((ColumnRole::Passed("formula"), None));
        }
        if self.is_flag() && self.spec.is_an_input {
            return None;
        }
        if self.is_flag() {
            return Some((ColumnRole::Passed("flag"), Some(Reclassification::Flag)));
        }
        if self.spec.has_answers {
            return Some((ColumnRole::Modelled(Content::Labels), Some(Reclassification::Answers)));
        }
        if !matches!(content, Content::Numbers | Content::Codes) {
            return None;
        }
        let outliers = Outliers::of(self.values());
        let body = outliers.body();
        if body.is_some_and(|body| are_numbered_dates(body, self.name())) {
            return Some((ColumnRole::Passed(DATE), Some(Reclassification::Dates)));
        }
        if content == Content::Numbers && column_names::is_of_codes(self.name()) {
            let are_too_many =
                self.profile.has_more_spellings || self.profile.spellings.len() > htree_model::MAX_LABELS;
            let role =
                if are_too_many { ColumnRole::Passed(CODE) } else { ColumnRole::Modelled(Content::Labels) };
            return Some((role, Some(Reclassification::Codes { are_too_many })));
        }
        let share = second_unit(body.filter(|body| body.are_measured() && !self.ends_with_follow_up())?)?;
        Some((ColumnRole::Passed("two units"), Some(Reclassification::TwoUnits { share })))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judged<T>(value: impl Fn(f64) -> f64, judge: fn(Sorted) -> T) -> T {
        let mut values = Vec::from_iter((0..200).map(|row| value(f64::from(row))));
        values.sort_by(f64::total_cmp);
        judge(Sorted::within(&values, [f64::MIN, f64::MAX], 1).unwrap())
    }

    #[test]
    fn dates_are_told_from_large_numbers() {
        assert!(judged(|row| 20_190_101.0 + 100.0 * (row % 12.0) + row % 28.0, are_dates));
        assert!(judged(|row| 1_012_019.0 + 1e4 * (row % 12.0) + 1e6 * (row % 28.0), are_dates));
        assert!(judged(|row| 190_101.0 + 100.0 * (row % 12.0) + row % 28.0, are_dates));
        assert!(judged(|row| 1_555_113_600_000.0 + 86_400_000.0 * row, are_dates));
        assert!(!judged(|row| 1e9 + 1e6 * row, are_dates));
        assert!(judged(|row| 43_500.0 + row, |values| are_day_numbers(values, "adm")));
        assert!(!judged(|row| 20_000.0 + 200.0 * row, |values| are_day_numbers(values, "income")));
        assert!(!judged(|row| 20_190_101.0 + 37.0 * row, are_dates));
        assert!(!judged(|row| 190_000.0 + 53.0 * row, are_dates));
    }

    #[test]
    fn two_units_are_told_from_a_long_tail_and_from_two_doses() {
        let celsius = |row: f64| 36.0 + row / 70.0;
        let mixed = |row| if row % 4.0 == 0.0 { 1.8 * celsius(row) + 32.0 } else { celsius(row) };
        assert_eq!(judged(mixed, second_unit), Some(0.25));
        assert_eq!(judged(|row| (201.0 - row).recip(), second_unit), None);
        assert_eq!(judged(|row| 10.0 + 30.0 * (row % 2.0) + row / 70.0, second_unit), None);
    }
}
