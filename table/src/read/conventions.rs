//! Which release's conventions a table is read by.

use htree_model::Schema;
use serde::{Deserialize, Serialize};

/// A study and its model keep the conventions that they began with, because a cell must go on meaning what it meant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Conventions {
    /// As under [`Self::Release02`]. Besides, hidden cells and patients' keys are used, and a header is believed unless it is mostly numbers.
    Release01,
    /// Numbers are taken as they are stored: 48% in a workbook is 0.48, a formula's placeholder is its value, and fewer formats mark a date.
    /// Value labels are used only if every value has one, `.a` is a category, and so may a comment be.
    Release02,
    /// Those of this release.
    #[default]
    Current,
}

impl Conventions {
    /// Those of the rows behind a model that has this `schema`.
    pub fn of(schema: &Schema) -> Self {
        if schema.reading_version().is_some() { Self::Current } else { Self::Release02 }
    }

    /// Whether hidden cells and patients' keys are used.
    pub fn is_unscreened(self) -> bool {
        self == Self::Release01
    }

    pub(crate) fn is_current(self) -> bool {
        self == Self::Current
    }
}
