//! Doubts that come of comparing a table with the rows that a model learnt from. Only the odd one out has them.

use htree_model::Column;
use htree_plan::DoubtKind;

use super::doubt::{Doubt, DoubtedColumn, MOST_ALIKE, Remedy, toml_key};
use super::other_labels::compare_categories;
use crate::encode::{Binding, BoundColumn};
use crate::infer::UNIT_RATIO;
use crate::profile::{Outliers, is_usual_code};

/// Fewer rows can be odd by chance.
const FEWEST_ROWS: u64 = 20;
/// The share of a table's values, at either end, that does not count for its range.
const TAIL: f64 = 0.02;
const QUANTILES: u32 = 100;
/// The model holds its values less exactly than the file, by up to this share of their range.
const SLACK: f64 = 1e-3;
/// A code lies at least this share of the way from itself to the others' median short of their first value.
const GAP_AFTER_A_CODE: f64 = 0.25;
/// The next whole number is not apart.
const LEAST_GAP: f64 = 1.5;
/// Few units are less than twice another. If more columns than so many seem to be, it is the patients who differ.
const MOST_IN_NEAR_UNITS: usize = 4;
const DISTANT_UNIT_RATIO: f64 = 2.0;

/// What comparing one column gives.
struct ColumnComparison {
    /// The doubt about its unit, and how many times apart the medians are. Whether that is enough depends on the other columns.
    unit: Option<(f64, Doubt)>,
    /// The doubt that holds if its unit is not doubted.
    otherwise: Option<Doubt>,
}

impl ColumnComparison {
    fn plain(doubt: Doubt) -> Self {
        Self { unit: None, otherwise: Some(doubt) }
    }

    fn is_in_a_near_unit(&self) -> bool {
        self.unit.as_ref().is_some_and(|&(apart, _)| apart <= DISTANT_UNIT_RATIO)
    }
}

/// Compares a column's range with the quantiles of the model's.
fn compare_numbers(bound: &BoundColumn, known: &Column) -> Option<ColumnComparison> {
    let (column, outliers) = (bound.column, Outliers::of(bound.column.values()));
    let is_mostly_exact = 2 * column.profile.limits < column.profile.recorded;
    let (body, settings) = (outliers.bulk().filter(|_| is_mostly_exact)?, &column.spec.settings);
    let [low, median, high] =
        [TAIL, 0.5, 1.0 - TAIL].map(|share| body.quantile(share) * settings.factor + settings.offset);
    let pooled: Vec<f64> = (0..QUANTILES)
        .map(|nth| known.quantile((f64::from(nth) + 0.5) / f64::from(QUANTILES)))
        .collect::<Option<_>>()?;
    let (lowest, highest) = (pooled[0], pooled[pooled.len() - 1]);
    let slack = SLACK * (highest - lowest);
    let (below, above) = (
        pooled.partition_point(|&quantile| quantile < low - slack),
        pooled.partition_point(|&quantile| quantile <= high + slack),
    );
    let others = std::cmp::max_by_key(&pooled[..below], &pooled[above..], |side| side.len());
    // The model takes this table's results at a limit to lie beyond its range too.
    let exact = 1.0 - column.profile.limits as f64 / column.profile.recorded as f64;
    if (others.len() as f64) < (1.0 - MOST_ALIKE * exact) * pooled.len() as f64 {
        return None;
    }
    let (subject, typical) =
        (DoubtedColumn::new(column.name(), column.profile.recorded), others[others.len() / 2]);
    if body.distinct() == 1 {
        let nearest = others.iter().map(|value| (value - median).abs()).fold(f64::MAX, f64::min);
        let code = body.quantile(0.5);
        let is_apart = nearest > (GAP_AFTER_A_CODE * (typical - median).abs()).max(LEAST_GAP) || code < 0.0;
        let text = format!(
            "every value is {code}, unlike the model's other rows, and is used as a value. If it means missing, add this to a --settings file"
        );
        let line = format!("[columns.{}]\nmissing = [\"{code}\"]", toml_key(&column.heading));
        let is_doubted =
            is_usual_code(code) && is_apart && !column.spec.missing_codes.decides(&code.to_string());
        return is_doubted.then(|| {
            ColumnComparison::plain(Doubt::new(DoubtKind::MissingCode, subject, text, Remedy::Whole(line)))
        });
    }
    let ratio = typical / median;
    let apart = ratio.max(ratio.recip());
    // A column that comes near zero has no meaningful ratio.
    let unit = (low > 0.0 && typical > 0.0 && apart > UNIT_RATIO).then(|| {
        let text = format!(
            "this may be in another unit than the model's other rows, whose median is {ratio:.3} times this table's. If so, convert it in a --settings file"
        );
        let line = format!("[columns.{}]\nfactor = FACTOR", toml_key(&column.heading));
        (apart, Doubt::new(DoubtKind::Unit, subject.clone(), text, Remedy::Whole(line)))
    });
    let text = "most values lie outside the range that the model learnt from, so guesses that rest on them are unreliable. Check the heading and the unit.";
    let is_far = !(lowest - slack..=highest + slack).contains(&median);
    Some(ColumnComparison {
        unit,
        otherwise: is_far.then(|| Doubt::new(DoubtKind::Far, subject, text, Remedy::None)),
    })
}

impl Binding<'_> {
    /// The doubts that come of comparing the table with a fitted model's schema. The table raises none of them by itself.
    pub fn doubts(&self) -> Vec<Doubt> {
        let all = Vec::from_iter(self.bound_columns().filter_map(|bound| self.compare(bound)));
        let patients_differ =
            all.iter().filter(|comparison| comparison.is_in_a_near_unit()).count() > MOST_IN_NEAR_UNITS;
        let doubt = |comparison: ColumnComparison| {
            let is_excused = patients_differ && comparison.is_in_a_near_unit();
            comparison.unit.filter(|_| !is_excused).map(|(_, doubt)| doubt).or(comparison.otherwise)
        };
        all.into_iter().filter_map(doubt).collect()
    }

    fn compare(&self, bound: &BoundColumn) -> Option<ColumnComparison> {
        let known = self.known(bound.in_schema);
        match known.labels() {
            _ if self.leaves_blanks(bound) => Some(ColumnComparison::plain(bound.column.flag_doubt())),
            _ if bound.column.profile.recorded < FEWEST_ROWS || self.is_gold(bound.in_schema) => None,
            Some(_) => compare_categories(bound, known, self.table.min_count).map(ColumnComparison::plain),
            None => compare_numbers(bound, known),
        }
    }
}
