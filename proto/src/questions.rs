//! What both ends must say alike of later questions: their names, and what their rosters show.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use htree_support::failure::Mistake;
use serde::{Deserialize, Serialize};

use crate::identity::safe_name;

/// The name under which a next study waits for approval. No question may have it.
pub const NEXT_STUDY: &str = "next-study";
/// The most bytes in a question's file.
pub const LONGEST_QUESTION: usize = 1 << 20;

/// A question's name, which is that of its file, and of the folder for its results.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct QuestionName(String);

impl QuestionName {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether it is `other`. Case does not count, because some file systems ignore it.
    pub fn is(&self, other: &str) -> bool {
        self.0.to_lowercase() == other.to_lowercase()
    }
}

impl TryFrom<String> for QuestionName {
    type Error = Mistake;

    fn try_from(name: String) -> Result<Self, Mistake> {
        safe_name(name, "question").map(Self)
    }
}

impl FromStr for QuestionName {
    type Err = Mistake;

    fn from_str(name: &str) -> Result<Self, Mistake> {
        name.to_owned().try_into()
    }
}

impl fmt::Display for QuestionName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// The id under which a next study with this `plan` is proposed. An approval then covers that plan, and no edit of it.
pub fn next_study_id(plan: &str) -> String {
    crate::digest(plan)
}

/// A warning for each site by which a `roster` differs from one of the `earlier` ones, if that is their only difference.
pub fn roster_warnings<'a>(
    roster: &[String],
    earlier: impl IntoIterator<Item = &'a Vec<String>>,
) -> Vec<String> {
    let roster = BTreeSet::from_iter(roster);
    let only_difference = |other: &'a Vec<String>| {
        let other = BTreeSet::from_iter(other);
        let differing = Vec::from_iter(roster.symmetric_difference(&other));
        (differing.len() == 1 && !other.is_empty()).then(|| differing[0].to_string())
    };
    let warning = |site: String| {
        format!(
            "These sums and earlier ones are over the same sites but for {site}, so their difference shows the sums of {site} alone. Secret weights still hide its single patients, unless its policy is `exact`."
        )
    };
    BTreeSet::from_iter(earlier.into_iter().filter_map(only_difference)).into_iter().map(warning).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_difference_of_one_site_is_warned_of() {
        let rosters = ["abc", "ab", "abcd", "abde", "a", ""]
            .map(|sites| Vec::from_iter(sites.chars().map(String::from)));
        let warnings = roster_warnings(&rosters[0], &rosters);
        assert!(
            warnings.len() == 2 && warnings[0].contains("but for c,") && warnings[1].contains("but for d,")
        );
    }

    #[test]
    fn a_name_cannot_leave_its_folder() {
        assert!(["..", "a/b", "a\\b", ""].iter().all(|name| name.parse::<QuestionName>().is_err()));
        assert!("Review 2".parse::<QuestionName>().unwrap().is("review 2"));
    }
}
