//! Discovery of rules that a table plainly keeps, though nobody stated them.

mod conditions;
mod sample;
mod sums;

use super::ConstrainedRow;
use super::rule_set::{CompiledRule, RuleSet, compile_all, depths};
use crate::data::{Rows, Rule, RuleKind, Schema};
use sample::spread_rows;

/// A rule that is found must hold in this many rows, spread over the table. The search for it may look at
/// fewer.
const MAX_CHECKED_ROWS: usize = 20_000;

impl Schema {
    /// Looks in `rows` for columns that are never recorded for some categories of another, for exact sums,
    /// and for sets of 0/1 columns with exactly one 1. A column keeps any rule that it has.
    ///
    /// `forms` is a column whose category says which form a row belongs to, if there is one. It needs no
    /// proof.
    pub fn find_rules(&self, rows: &Rows, forms: Option<usize>) -> Vec<Rule> {
        if rows.width() != self.columns.len() {
            return Vec::new();
        }
        let mut found = conditions::find(self, rows, forms.map(Into::into));
        // Gold is recorded for a few by design, so it applies where its surrogate does.
        for pair in &self.pairs {
            let [gold, surrogate] = [pair.gold(), pair.surrogate()].map(|column| &self.columns[column].name);
            let is_ruled =
                self.has_rule(RuleKind::Applies, gold) || found.iter().any(|rule| rule.column == *gold);
            let surrogate_rule = found.iter().find(|rule| rule.column == *surrogate).filter(|_| !is_ruled);
            found.extend(surrogate_rule.map(|rule| Rule::new(rule.kind, gold, &rule.text)));
        }
        found.extend(sums::find(self, rows));
        self.drop_circles(&mut found);
        self.drop_contradicted(&mut found, rows);
        found
    }

    /// Drops found rules, the last first, until no column depends on itself.
    fn drop_circles(&self, found: &mut Vec<Rule>) {
        let Ok(mut compiled) = compile_all(&self.columns, self.rules.iter().chain(&*found)) else {
            return found.clear();
        };
        while let Err(circle) = depths(&compiled) {
            let is_culprit =
                |rule: &CompiledRule| circle.contains(&rule.column) && rule.index >= self.rules.len();
            let Some(last) = compiled.iter().rposition(is_culprit) else { return found.clear() };
            compiled.remove(last);
            found.remove(last - self.rules.len());
        }
    }

    /// Drops the found conditions that some row breaks. A condition can be sound alone, and yet rest on a
    /// column that does not apply where it is needed.
    fn drop_contradicted(&self, found: &mut Vec<Rule>, rows: &Rows) {
        let Ok(rule_set) = RuleSet::new(self, found, |_| true) else { return found.clear() };
        let mut is_broken = vec![false; self.rules.len() + found.len()];
        for row in spread_rows(rows.len(), if found.is_empty() { 0 } else { MAX_CHECKED_ROWS }) {
            let mut constrained = ConstrainedRow::new(&rule_set, rows, row);
            rule_set
                .groups
                .iter()
                .flat_map(|group| constrained.broken(group))
                .for_each(|rule| is_broken[rule] = true);
        }
        let mut found_is_broken = is_broken[self.rules.len()..].iter();
        found.retain(|rule| found_is_broken.next() == Some(&false) || rule.kind == RuleKind::Derived);
    }
}
