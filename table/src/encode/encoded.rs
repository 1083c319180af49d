//! One cell as the model sees it.

use htree_model::{Limit, Remark};

/// What the model makes of one cell.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum EncodedCell {
    Missing,
    /// A number, or the index of a category.
    Value(f32),
    /// A result such as `<5`.
    Censored(Limit),
    /// A category that the model does not know, with its value if it is a number, or else NaN. It is kept as written.
    Unknown(f32),
}

impl EncodedCell {
    pub(crate) fn number(self) -> f32 {
        if let Self::Value(value) | Self::Censored(Limit { value, .. }) = self { value } else { f32::NAN }
    }

    pub(crate) fn remark(self) -> Option<Remark> {
        match self {
            Self::Censored(limit) => Some(Remark::Limit(limit)),
            Self::Unknown(number) => Some(Remark::OtherLabel(number)),
            Self::Missing | Self::Value(_) => None,
        }
    }
}
