//! One column of the file.

use std::borrow::Cow;

use htree_plan::columns::Content;

use super::doubt::Doubt;
use super::keys::trait_of;
use super::patients::Holders;
use super::profile::Profile;
use super::role::{self, IDENTIFIER, Role};
use super::spec::{self, ColumnSpec};
use super::values::Values;
use crate::read::number::DecimalMark;
use crate::read::{Cell, Type};

pub(crate) struct FileColumn {
    /// As the header writes it.
    pub(crate) heading: String,
    pub(crate) role: Role,
    pub(super) spec: ColumnSpec,
    pub(super) mark: DecimalMark,
    pub(super) profile: Profile,
    /// Where a patient may have several rows.
    pub(super) holders: Option<Holders>,
    /// Whether it would hold labels or numbers, but behaves like a patient's key.
    pub(super) is_key: bool,
    /// Whether its labels are told apart by zeros at their end.
    pub(crate) has_telling_zeros: bool,
    /// Why it has another role than its cells suggest.
    pub(super) doubt: Option<Doubt>,
}

impl FileColumn {
    /// Its name in the study.
    pub(crate) fn name(&self) -> &str {
        &self.spec.name
    }

    /// Passes the column through, unless the plan has it modelled.
    pub(super) fn take_for_key(&mut self) {
        let Role::Modelled(content) = self.role else { return };
        let is_open = self.spec.declared.is_none() && !self.spec.is_paired;
        if is_open && content == Content::Codes && trait_of(self).is_some() {
            // A handful of patients' ages are measurements, and only must not be named.
            self.role = Role::Modelled(Content::Numbers);
            return;
        }
        self.is_key = true;
        if is_open {
            (self.role, self.doubt) = (Role::Passed(IDENTIFIER), None);
        }
    }

    /// Why a modelled column would have been passed through, had the plan said nothing of it.
    pub(crate) fn would_be_passed(&self) -> Option<&'static str> {
        let is_modelled = matches!(self.role, Role::Modelled(_)) && self.profile.recorded > 0;
        match is_modelled.then(|| role::from_cells(self.name(), false, &self.profile, self.mark)) {
            Some(Ok(Role::Passed(reason))) => Some(reason),
            Some(_) if self.is_key => Some(IDENTIFIER),
            _ => None,
        }
    }

    pub(crate) fn is_called(&self, name: &str) -> bool {
        spec::is_either(name, &self.heading, self.name())
    }

    pub(super) fn values(&self) -> &Values {
        self.profile.values(self.mark)
    }

    /// What its numbers have before and after them, such as a currency.
    pub(crate) fn unit(&self) -> [&str; 2] {
        self.profile.unit.as_ref().map_or(["", ""], |[before, after]| [before, after])
    }

    pub(crate) fn has_limits(&self) -> bool {
        self.profile.limits > 0
    }

    pub(crate) fn gaps(&self) -> u64 {
        self.profile.gaps
    }

    /// A value, and a difference of values, from the study's unit in the file's own; and the further
    /// decimals that this needs.
    pub(crate) fn in_own_unit(&self, value: f64, difference: f64) -> (f64, f64, isize) {
        let renaming = &self.spec.renaming;
        (
            (value - renaming.offset) / renaming.factor,
            difference / renaming.factor,
            renaming.factor.log10().round() as isize,
        )
    }

    /// A recorded cell as the completed table writes it: its own text, except that a number has a
    /// decimal point and no group separators.
    pub(crate) fn plain<'c>(&self, Cell { text: cell, r#type }: Cell<'c>) -> Cow<'c, str> {
        if r#type != Type::Text
            || self.spec.has_answers
            || self.profile.text.any()
            || matches!(self.role, Role::Passed(_))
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
