//! Rules that a table keeps, and the plan does not state.

use htree_model::{Rule, RuleKind};

use crate::table::Table;
use crate::table::doubt::{Doubt, Kind, Line, Subject};

impl Table {
    /// For each rule that was `found`, the line that states it.
    pub(crate) fn doubts_about(&self, found: &[Rule]) -> Vec<Doubt> {
        let doubt = |rule: &Rule| {
            let (kind, text) = match rule.kind {
                RuleKind::Applies => (
                    Kind::Applies,
                    "this site records it only under the condition below, so elsewhere it does not apply and stays empty. If those cells are gaps, write \"true\" for the condition; either way, add this under [applies] in the plan",
                ),
                _ => (
                    Kind::Derived,
                    "it follows the formula below at this site, so filled cells keep to that. To have all sites do so, add this under [derived] in the plan",
                ),
            };
            let subject = Subject::new(&rule.column, self[self.find(&rule.column)?].profile.recorded);
            Some(Doubt::new(kind, subject, text, Line::Each(rule.text.clone())))
        };
        found.iter().filter_map(doubt).collect()
    }
}
