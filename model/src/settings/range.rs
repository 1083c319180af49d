//! The check that a setting is in range.

use std::ops::RangeInclusive;

use crate::error::Error;

/// Fails with a message that names the plan's `key` if `value` is given and lies outside `range`.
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
