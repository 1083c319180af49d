//! Warnings about values that are probably not what they seem.

use htree_model::Schema;

use super::profile::Profile;
use super::{Binding, Role, Table};
use htree_proto::wire::offer::Content;

/// Numbers that often stand for "missing".
const STAND_INS: [f64; 15] = [
    0.0, -1.0, -9.0, -99.0, -999.0, -9999.0, 99.0, 99.9, 777.0, 888.0, 999.0, 999.9, 7777.0, 9999.0, 99999.0,
];
/// The smallest usual ratio of units: pounds to kilograms, or Fahrenheit to Celsius for a fever.
const UNIT_RATIO: f64 = 1.6;

/// The usual stand-ins counted apart, and the other values summarised.
#[derive(Clone, Copy)]
pub(super) struct Spread {
    stand_ins: [u64; STAND_INS.len()],
    count: f64,
    mean: f64,
    squares: f64,
    range: (f64, f64),
}

impl Default for Spread {
    fn default() -> Self {
        Self {
            stand_ins: [0; STAND_INS.len()],
            count: 0.0,
            mean: 0.0,
            squares: 0.0,
            range: (f64::MAX, f64::MIN),
        }
    }
}

impl Spread {
    #[inline]
    pub(super) fn add(&mut self, value: f64) {
        if STAND_INS.iter().fold(false, |found, &stand_in| found | (stand_in == value)) {
            self.stand_ins
                .iter_mut()
                .zip(STAND_INS)
                .for_each(|(count, stand_in)| *count += u64::from(stand_in == value));
            return;
        }
        let apart = value - self.mean;
        self.count += 1.0;
        self.mean += apart / self.count;
        self.squares += apart * (value - self.mean);
        self.range = (self.range.0.min(value), self.range.1.max(value));
    }

    fn sd(&self) -> f64 {
        (self.squares / self.count).sqrt()
    }

    /// The stand-ins that lie far from all other values, and how often each occurs.
    fn spikes(&self) -> impl Iterator<Item = (f64, u64)> {
        STAND_INS.into_iter().zip(self.stand_ins).filter(|&(value, count)| {
            let distance = (self.range.0 - value).max(value - self.range.1);
            // A zero or −1 next to small codes is just one more code.
            let is_code = distance <= 1.0 && self.range.0.fract() == 0.0;
            count > 0
                && self.count >= 10.0
                && !is_code
                && self.sd() > 0.0
                && distance > self.sd() * if count == 1 { 3.0 } else { 1.0 }
        })
    }
}

impl Profile {
    fn spread(&self, mark: super::DecimalMark) -> &Spread {
        &self.spreads[mark as usize]
    }
}

/// Whether a last row's first cell marks a spreadsheet's summary row.
pub(super) fn is_total(cell: &str) -> bool {
    let word = cell.trim().trim_end_matches(':').to_lowercase();
    ["total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal", "mean", "average"]
        .contains(&word.as_str())
}

impl Table {
    /// What the user should know about how the file was read.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let total = |line| {
            format!(
                "Line {line} looks like a row of totals, but is read as a patient. If it is one, remove it."
            )
        };
        let mut warnings: Vec<String> = self.total_line.map(total).into_iter().collect();
        let modelled = || self.columns.iter().filter(|column| matches!(column.role, Role::Modelled(_)));
        let is_foreign =
            |column: &super::FileColumn| !column.heading.is_ascii() || column.profile.has_foreign_text;
        if self.source.is_guessed && self.columns.iter().any(is_foreign) {
            warnings.push(format!("The file is not UTF-8 and was read as {}. If accented letters look wrong, name its encoding with --encoding.", self.source.encoding.name()));
        }
        for column in modelled().filter(|column| column.role != Role::Modelled(Content::Labels)) {
            for (value, count) in column.profile.spread(column.mark).spikes() {
                let name = column.name();
                let key = if name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte)) {
                    name.to_owned()
                } else {
                    format!("{name:?}")
                };
                warnings.push(format!("Column {name:?} holds the code {value} in {count} rows, far from its other values. If that means missing, add this under [missing] in the plan: {key} = [\"{value}\"]"));
            }
        }
        warnings
    }
}

impl Binding<'_> {
    /// Columns whose values here are far from the pooled ones, as when one site has metres and the others centimetres.
    pub(crate) fn unit_warnings(&self, schema: &Schema) -> Vec<String> {
        let suspect = |(bound, known): (&Option<super::binding::Bound>, &htree_model::Column)| {
            let (column, pooled) = (bound.as_ref()?.column, known.mean()?);
            let (spread, renaming) = (column.profile.spread(column.mark), &column.rule.renaming);
            let (mean, sd) = (spread.mean * renaming.factor + renaming.offset, spread.sd() * renaming.factor);
            let ratio = pooled / mean;
            // A column that is centred near zero has no meaningful ratio.
            let is_far = spread.count >= 10.0
                && mean.abs() > sd
                && (pooled - mean).abs() > 2.5 * sd
                && ratio > 0.0
                && ratio.max(ratio.recip()) > UNIT_RATIO;
            let name = column.name();
            is_far.then(|| format!("Column {name:?} may be in another unit here than at other sites: the mean over all sites is {ratio:.2} times this site's. If so, set its `factor` in a --settings file."))
        };
        self.columns.iter().zip(schema.columns()).filter_map(suspect).collect()
    }
}
