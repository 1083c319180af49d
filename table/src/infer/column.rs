//! One column of a table, and what was inferred about it.

use std::borrow::Cow;

use super::role::{ColumnRole, DATE, IDENTIFIER, PATIENT, SKIPPED, role_from_cells};
use crate::profile::{ColumnProfile, ColumnSpec, Holders, NumberSketch, is_either};
use crate::read::{Cell, CellType, DecimalMark};

/// Why a column has another role than its cells suggest at first sight.
pub(crate) enum Reclassification {
    /// It has one value, and blanks that may mean "no".
    Flag,
    /// Its commas part ticked answers.
    Answers,
    /// Its numbers are dates.
    Dates,
    /// Its name says that its numbers are codes.
    Codes { are_too_many: bool },
    /// Its values fall into two heaps, of which the smaller has this share.
    TwoUnits { share: f64 },
    /// It holds several quantities, which only the column with this name tells apart.
    Quantities { told_by: String },
}

/// One column of a [`Table`](crate::Table).
pub struct TableColumn {
    /// Its name as the header writes it.
    pub(crate) heading: String,
    pub(crate) role: ColumnRole,
    pub(crate) spec: ColumnSpec,
    pub(crate) mark: DecimalMark,
    pub(crate) profile: ColumnProfile,
    /// The patients behind its values, if a patient may have several rows.
    pub(crate) holders: Option<Holders>,
    /// Whether it would hold categories or numbers, but behaves like a patient's key.
    pub(crate) is_key: bool,
    /// Whether its categories are told apart by zeros at their end.
    pub(crate) has_telling_zeros: bool,
    pub(crate) reclassification: Option<Reclassification>,
}

impl TableColumn {
    /// Its name in the study.
    pub fn name(&self) -> &str {
        &self.spec.name
    }

    /// Whether it is modelled, and as what.
    pub fn role(&self) -> ColumnRole {
        self.role
    }

    /// Why a modelled column would have been passed through, had the plan said nothing of it.
    #[doc(hidden)]
    pub fn would_be_passed(&self) -> Option<&'static str> {
        let is_modelled = matches!(self.role, ColumnRole::Modelled(_)) && self.profile.recorded > 0;
        match is_modelled.then(|| role_from_cells(&self.spec, false, &self.profile, self.mark)) {
            Some(Ok(ColumnRole::Passed(reason))) => Some(reason),
            Some(_) if self.is_key => Some(IDENTIFIER),
            _ => None,
        }
    }

    /// Whether it may help to find a row's chart: an identifier, a date, or a column that the plan skips.
    pub(crate) fn identifies(&self) -> bool {
        matches!(self.role, ColumnRole::Passed(IDENTIFIER | PATIENT | DATE | SKIPPED))
    }

    /// Whether it is the plan's `patient`.
    pub(crate) fn is_of_patients(&self) -> bool {
        self.role == ColumnRole::Passed(PATIENT)
    }

    /// Whether `name` is its heading in the table, or its name in the study.
    pub fn is_called(&self, name: &str) -> bool {
        is_either(name, &self.heading, self.name())
    }

    pub(crate) fn values(&self) -> &NumberSketch {
        self.profile.values(self.mark)
    }

    /// What its numbers have before and after them, such as a currency.
    pub(crate) fn unit(&self) -> [&str; 2] {
        self.profile.unit.as_ref().map_or(["", ""], |[before, after]| [before, after])
    }

    pub(crate) fn has_limits(&self) -> bool {
        self.profile.limits > 0
    }

    /// How many of its values are missing.
    pub fn missing_count(&self) -> u64 {
        self.profile.missing
    }

    /// Converts a value and a difference of values from the study's unit to the site's. The third number is how many
    /// more decimals they need there.
    pub(crate) fn in_site_unit(&self, value: f64, difference: f64) -> (f64, f64, isize) {
        let settings = &self.spec.settings;
        (
            (value - settings.offset) / settings.factor,
            difference / settings.factor,
            settings.factor.log10().round() as isize,
        )
    }

    /// A recorded cell as the completed table writes it: its own text, except that a number has a
    /// decimal point and no group separators.
    pub(crate) fn plain<'c>(&self, Cell { text: cell, r#type }: Cell<'c>) -> Cow<'c, str> {
        if r#type != CellType::Text
            || self.spec.has_answers
            || self.profile.text.any()
            || matches!(self.role, ColumnRole::Passed(_))
        {
            return cell.into();
        }
        match self.mark.rewrite(cell.trim()) {
            Some(Cow::Owned(rewritten))
                if rewritten != cell.trim() && self.mark.parse(cell.trim()).is_some() =>
            {
                rewritten.into()
            }
            _ => cell.into(),
        }
    }
}
