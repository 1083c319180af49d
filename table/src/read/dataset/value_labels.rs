//! Whether a column's value labels stand for its values. They may also only remark on a few, as on 999 among ages, or on the ends of a scale.

use std::collections::{BTreeSet, HashMap};

use crate::read::conventions::Conventions;
use crate::read::format::ValueLabel;

/// A column with more different values that lack a label holds numbers.
const MOST_UNLABELLED: usize = 5;
/// A slip is in at most one row in so many.
const SLIP_ONE_IN: u64 = 100;

/// A column's labels, and what a pass has seen of their use.
#[derive(Default)]
pub(super) struct ValueLabels {
    /// The labels, by the text of their value.
    by_code: HashMap<String, String>,
    /// How many of the codes are not negative, and the highest.
    answers: usize,
    highest: f64,
    seen: BTreeSet<String>,
    unlabelled: BTreeSet<String>,
    rows: u64,
    /// The rows with an unlabelled value that could be a step of the labelled scale. A negative or a far higher one could not.
    rows_on_the_scale: u64,
}

impl FromIterator<(String, String)> for ValueLabels {
    fn from_iter<I: IntoIterator<Item = (String, String)>>(pairs: I) -> Self {
        let by_code = HashMap::from_iter(pairs.into_iter().filter(|(_, label)| !label.trim().is_empty()));
        let answers = by_code.keys().filter(|code| !code.starts_with('-')).count();
        let highest = by_code.keys().filter_map(|code| code.parse().ok()).fold(f64::MIN, f64::max);
        Self { by_code, answers, highest, ..Self::default() }
    }
}

impl ValueLabels {
    pub(super) fn is_empty(&self) -> bool {
        self.by_code.is_empty()
    }

    pub(super) fn of(&self, code: &str) -> Option<&str> {
        self.by_code.get(code).map(String::as_str)
    }

    /// Notes that a row holds this `code`.
    pub(super) fn note(&mut self, code: &str) {
        if code.is_empty() || self.is_empty() || self.unlabelled.len() > MOST_UNLABELLED {
            return;
        }
        self.rows += 1;
        let is_labelled = self.by_code.contains_key(code);
        let is_apart = || code.parse().is_ok_and(|value: f64| value < 0.0 || value > self.highest + 1.0);
        self.rows_on_the_scale += u64::from(!is_labelled && !is_apart());
        let codes = if is_labelled { &mut self.seen } else { &mut self.unlabelled };
        if !codes.contains(code) {
            codes.insert(code.to_owned());
        }
    }

    /// Whether the labels stand for the values that were noted, because those without one are exceptions.
    pub(super) fn are_used(&self, conventions: Conventions) -> bool {
        let are_few = self.unlabelled.len() <= MOST_UNLABELLED.min(self.answers);
        let are_slips = self.rows_on_the_scale <= (self.rows / SLIP_ONE_IN).max(1);
        let is_alone = self.unlabelled.len() == 1 && self.seen.len() > 1;
        self.unlabelled.is_empty()
            || (conventions.is_current() && self.answers > 1 && are_few && (are_slips || is_alone))
    }

    /// The labels in the order of their codes. If they [are used](Self::are_used), the codes without one are among them.
    pub(super) fn listed(&self, conventions: Conventions) -> Vec<ValueLabel> {
        let bare = self.unlabelled.iter().filter(|_| self.are_used(conventions)).map(|code| (code, None));
        let (mut all, size) = (
            Vec::from_iter(self.by_code.iter().map(|(code, label)| (code, Some(label))).chain(bare)),
            |code: &str| code.parse().unwrap_or(f64::INFINITY),
        );
        all.sort_by(|(left, _), (right, _)| size(left).total_cmp(&size(right)).then(left.cmp(right)));
        all.into_iter()
            .map(|(code, label)| ValueLabel { code: code.clone(), label: label.cloned() })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether labels for these `codes` are used, where 600 rows take turns among some `values`, and one holds each of the `slips`.
    fn are_used(codes: &[i32], values: &[i32], slips: &[i32]) -> bool {
        let mut labels =
            ValueLabels::from_iter(codes.iter().map(|code| (code.to_string(), "label".to_owned())));
        values.iter().cycle().take(600).chain(slips).for_each(|value| labels.note(&value.to_string()));
        labels.are_used(Conventions::Current)
    }

    #[test]
    fn a_few_odd_codes_leave_the_labels_in_use_but_remarks_on_numbers_do_not() {
        assert!(are_used(&[0, 1], &[0, 1], &[9]) && are_used(&[0, 1], &[0, 1, 9, 9, -1], &[]));
        assert!(are_used(&[1, 2, 3], &[1, 2, 3], &[0, 4]) && are_used(&[1, 2], &[0, 1, 2], &[]));
        assert!(!are_used(&[1, 5], &[1, 2, 3, 4, 5], &[]) && !are_used(&[8, 9], &[0, 1, 8, 9], &[]));
        assert!(!are_used(&[-9, -8], &[0, 1, -8, -9], &[]) && !are_used(&[999], &[50], &[999]));
    }
}
