//! The permissions of new files, in terms that suit every system.

use std::path::Path;

/// Who may read a file.
#[derive(Clone, Copy)]
pub enum Access<'a> {
    /// Whoever the user's umask allows.
    Usual,
    /// Its owner alone.
    Owner,
    /// Its owner, and nobody else who cannot read all of these files, from which it is made.
    Like(&'a [&'a Path]),
}
