//! What a completed table holds.

/// What a completed table holds besides the imputed values, or in their place.
#[derive(Clone, Copy, Debug, Default)]
pub struct CompletionOptions {
    /// Whether to append `.subgroup`, each row's subgroup, counted from 1.
    pub subgroups: bool,
    /// Whether each column with missing values is followed by `NAME.sd`, `NAME.lo90` and `NAME.hi90`, the standard
    /// deviation and 90% interval of each imputed number, or by `NAME.prob`, each imputed category's probability.
    pub spread: bool,
    /// Whether each column with missing values is followed by `NAME.filled`, which says where a value was imputed.
    pub mark: bool,
    /// How many random completions to give for multiple imputation, in the long layout of R's mice: the table with its
    /// missing values comes first, and `.imp` and `.id` number the copies and their rows. It excludes `spread`.
    pub draws: Option<u16>,
}

impl CompletionOptions {
    /// How many times the table is given.
    pub(super) fn copies(self) -> usize {
        1 + usize::from(self.draws.unwrap_or(0))
    }
}
