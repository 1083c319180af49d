//! Rules that a table keeps, and the plan does not state.

use htree_model::{Rule, RuleKind};
use htree_plan::DoubtKind;

use super::doubt::{Doubt, DoubtedColumn, Remedy};
use crate::infer::Table;

impl Table {
    /// For each rule that was `found`, a doubt with the line of the plan that states it.
    pub fn doubts_about(&self, found: &[Rule]) -> Vec<Doubt> {
        let doubt = |rule: &Rule| {
            let (kind, text) = match rule.kind {
                RuleKind::Applies => (
                    DoubtKind::Applies,
                    "this site records it only under the condition below, so elsewhere it does not apply and stays empty. If those cells are gaps, write \"true\" for the condition; either way, add this under [applies] in the plan",
                ),
                _ => (
                    DoubtKind::Derived,
                    "it follows the formula below at this site, so filled cells keep to that. To have all sites do so, add this under [derived] in the plan",
                ),
            };
            let subject =
                DoubtedColumn::new(&rule.column, self.column(self.find(&rule.column)?).profile.recorded);
            Some(Doubt::new(kind, subject, text, Remedy::Each(rule.text.clone())))
        };
        found.iter().filter_map(doubt).collect()
    }
}
