//! Counting the cells of some kind, so that a warning can point to the first.

/// How many cells are of some kind, and the line of the first.
#[derive(Clone, Copy, Default)]
pub(crate) struct Occurrences {
    pub(crate) count: u64,
    pub(crate) line: u64,
}

impl Occurrences {
    pub(crate) fn note(&mut self, line: u64) {
        if self.count == 0 {
            self.line = line;
        }
        self.count += 1;
    }

    pub(crate) fn any(self) -> bool {
        self.count > 0
    }
}
