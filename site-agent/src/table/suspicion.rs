//! Warnings about values that are probably not what they seem.

use htree_proto::wire::offer::Content;

use super::binding::Bound;
use super::{Binding, FileColumn, Role, Table};
use crate::read::Hidden;

/// The smallest usual ratio of units: pounds to kilograms, or Fahrenheit to Celsius for a fever.
const UNIT_RATIO: f64 = 1.6;
/// How many of its own standard deviations from the pooled mean a site is far from it.
const FAR_FROM_POOLED: f64 = 2.5;

/// Whether a last row's first cell marks a spreadsheet's summary row.
pub(super) fn is_total(cell: &str) -> bool {
    let word = cell.trim().trim_end_matches(':').to_lowercase();
    ["total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal", "mean", "average"]
        .contains(&word.as_str())
}

fn left_out(Hidden { rows, columns }: Hidden) -> Vec<String> {
    const LEFT_OUT: &str = "are left out, of the completed table too; unhide them to use them";
    let rows = (rows > 0).then(|| format!("The sheet's hidden rows ({rows}) {LEFT_OUT}."));
    let columns =
        (!columns.is_empty()).then(|| format!("The sheet's hidden columns {columns:?} {LEFT_OUT}."));
    columns.into_iter().chain(rows).collect()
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
        warnings.extend(left_out(self.reader.hidden()));
        let keys =
            self.columns.iter().filter(|column| column.is_key && matches!(column.role, Role::Passed(_)));
        let keys: Vec<&str> = keys.map(FileColumn::name).collect();
        if !keys.is_empty() {
            warnings.push(format!("The columns {keys:?} behave like a patient's key, so they are passed through and never sent. List each under `skip` in the plan if it is one, and else under `categorical` or `continuous`."));
        }
        let modelled = || self.columns.iter().filter(|column| matches!(column.role, Role::Modelled(_)));
        let is_foreign = |column: &FileColumn| !column.heading.is_ascii() || column.profile.has_foreign_text;
        let form = self.reader.form();
        if form.is_encoding_guessed && self.columns.iter().any(is_foreign) {
            warnings.push(format!("The file is not UTF-8 and was read as {}. If accented letters look wrong, name its encoding with --encoding.", form.encoding));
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
    pub(crate) fn unit_warnings(&self) -> Vec<String> {
        let suspect = |bound: &Bound| {
            let (column, pooled) = (bound.column, self.known(bound.in_schema).mean()?);
            let (spread, renaming) = (column.profile.spread(column.mark), &column.rule.renaming);
            let (mean, sd) = (spread.mean * renaming.factor + renaming.offset, spread.sd() * renaming.factor);
            let ratio = pooled / mean;
            // A column that is centred near zero has no meaningful ratio.
            let is_far = spread.has_enough()
                && mean.abs() > sd
                && (pooled - mean).abs() > FAR_FROM_POOLED * sd
                && ratio > 0.0
                && ratio.max(ratio.recip()) > UNIT_RATIO;
            let name = column.name();
            is_far.then(|| format!("Column {name:?} may be in another unit here than at other sites: the mean over all sites is {ratio:.2} times this site's. If so, set its `factor` in a --settings file."))
        };
        self.bound_columns().filter_map(suspect).collect()
    }
}
