//! A column has four different numbers on its way through the model, and each has its own type.

use serde::{Deserialize, Serialize};
use typed_index_collections::TiVec;

macro_rules! index {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        #[serde(transparent)]
        pub(crate) struct $name(pub(crate) usize);

        impl From<usize> for $name {
            fn from(index: usize) -> Self {
                Self(index)
            }
        }

        impl From<$name> for usize {
            fn from(index: $name) -> Self {
                index.0
            }
        }
    };
}

index! {
    /// A place among the schema's columns, and so among a row's cells.
    ColumnIndex
}
index! {
    /// A place among the layout's fields, which are the columns that vary.
    FieldIndex
}
index! {
    /// A place in one of the network's inputs or outputs, where each category has its own.
    Feature
}
index! {
    /// A place among the covariates of the mixture and the calibration.
    CovariateIndex
}

pub(crate) type PerColumn<T> = TiVec<ColumnIndex, T>;
pub(crate) type PerField<T> = TiVec<FieldIndex, T>;
