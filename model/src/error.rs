//! The crate's error type. No message holds a cell's value.

/// Why a model could not be fitted, loaded or asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The plan or the data cannot work. The text names the remedy.
    #[error("{0}")]
    Unusable(String),
    /// A model or a message is not what this program writes.
    #[error("{0}")]
    Malformed(String),
}

/// Fails with [`Error::Malformed`] unless `holds`. The message calls the damaged `parts` by that name.
pub(crate) fn well_formed(holds: bool, parts: &str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Malformed(format!("the model's {parts} are damaged"))) }
}
