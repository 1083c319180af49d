//! A fault in a plan, and the line on which it stands.

/// What is wrong with a plan.
pub(crate) struct Flaw {
    /// A word by which to find the line.
    word: String,
    pub(crate) problem: String,
}

impl Flaw {
    pub(crate) fn new(word: &str, problem: impl ToString) -> Self {
        Self { word: word.to_owned(), problem: problem.to_string() }
    }

    /// The first line of `text` that has the word outside a comment, counted from 1.
    pub(crate) fn line_in(&self, text: &str) -> Option<usize> {
        let has_word = |line: &str| line.split('#').next().is_some_and(|line| line.contains(&self.word));
        text.lines().position(has_word).map(|at| at + 1)
    }
}
