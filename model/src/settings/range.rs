//! Refusing a setting that is out of range.

use std::ops::RangeInclusive;

use crate::error::Error;

pub(super) fn within<T: PartialOrd + std::fmt::Display>(
    key: &str,
    value: Option<T>,
    range: RangeInclusive<T>,
) -> Result<(), Error> {
    match value {
        Some(value) if !range.contains(&value) => Err(Error::Unusable(format!(
            "`{key} = {value}` is out of range; choose a value from {} to {}",
            range.start(),
            range.end()
        ))),
        _ => Ok(()),
    }
}
