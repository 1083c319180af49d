//! Rules that a table plainly keeps, though nobody stated them.

mod conditions;
mod sums;

use super::book::{self, Rulebook};
use super::{Rule, RuleKind, Worksheet};
use crate::data::{Rows, Schema, name_key};

/// What is found must hold in so many rows, spread over the table. The search for it may look at fewer.
const MOST_CHECKED: usize = 20_000;
/// Its fractional part.
const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;

/// About `most` rows, from all over a table of so many.
fn spread(rows: usize, most: usize) -> impl Iterator<Item = u32> {
    // A stride could keep step with visits or forms, and the golden ratio's multiples never do.
    let place = move |nth: usize| (nth as f64 * GOLDEN_RATIO).fract() * rows as f64;
    (0..rows.min(most)).map(move |nth| if rows <= most { nth as u32 } else { place(nth) as u32 })
}

impl Schema {
    /// Looks in `rows` for columns that are never recorded for some labels of another, for exact sums, and for sets of
    /// 0/1 columns with exactly one 1. A column keeps any rule that it has.
    ///
    /// `forms` is a column whose label says which form a row belongs to, if there is one. It needs no proof.
    pub fn find_rules(&self, rows: &Rows, forms: Option<usize>) -> Vec<Rule> {
        if rows.width() != self.columns.len() {
            return Vec::new();
        }
        let mut found = conditions::find(self, rows, forms.map(Into::into));
        // Gold is recorded for a few by design, so it applies where its surrogate does.
        for pair in &self.pairs {
            let [gold, surrogate] = [pair.gold(), pair.surrogate()].map(|own| &self.columns[own].name);
            let is_ruled =
                self.has_rule(RuleKind::Applies, gold) || found.iter().any(|rule| rule.column == *gold);
            let own = found.iter().find(|rule| rule.column == *surrogate).filter(|_| !is_ruled);
            found.extend(own.map(|rule| Rule::new(rule.kind, gold, &rule.text)));
        }
        found.extend(sums::find(self, rows));
        self.drop_circles(&mut found);
        self.drop_contradicted(&mut found, rows);
        found
    }

    fn drop_circles(&self, found: &mut Vec<Rule>) {
        let Ok(mut steps) = book::steps(&self.columns, self.rules.iter().chain(&*found)) else {
            return found.clear();
        };
        while let Err(circle) = book::depths(&steps) {
            let is_culprit =
                |step: &book::Step| circle.contains(&step.column) && step.rule >= self.rules.len();
            let Some(last) = steps.iter().rposition(is_culprit) else { return found.clear() };
            steps.remove(last);
            found.remove(last - self.rules.len());
        }
    }

    /// A condition can be sound alone, and yet rest on a column that does not apply where it is needed.
    fn drop_contradicted(&self, found: &mut Vec<Rule>, rows: &Rows) {
        let Ok(book) = Rulebook::new(self, found, |_| true) else { return found.clear() };
        let mut is_broken = vec![false; self.rules.len() + found.len()];
        for row in spread(rows.len(), if found.is_empty() { 0 } else { MOST_CHECKED }) {
            let mut sheet = Worksheet::new(&book, rows, row);
            book.groups.iter().flat_map(|group| sheet.broken(group)).for_each(|rule| is_broken[rule] = true);
        }
        let mut own = is_broken[self.rules.len()..].iter();
        found.retain(|rule| own.next() == Some(&false) || rule.kind == RuleKind::Derived);
    }

    fn has_rule(&self, kind: RuleKind, name: &str) -> bool {
        self.rules.iter().any(|rule| rule.kind == kind && name_key(&rule.column) == name_key(name))
    }
}
