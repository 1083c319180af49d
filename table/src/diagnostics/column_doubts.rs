//! Doubts that one column raises by itself.

use htree_plan::DoubtKind;
use htree_plan::columns::Content;

use super::doubt::{Doubt, DoubtedColumn, Remedy, quoted};
use crate::infer::{COMMENTS, ColumnRole, Reclassification, TableColumn};
use crate::profile::is_usual_code;
use crate::read::ValueLabel;

impl TableColumn {
    /// Whether the operator may learn of it: it is offered, or would be but for a doubt that the plan can settle.
    pub(super) fn may_be_named(&self) -> bool {
        matches!(self.role, ColumnRole::Modelled(_)) || self.reclassification.is_some()
    }

    pub(super) fn doubts(&self) -> impl Iterator<Item = Doubt> {
        let text = "its values behave like a patient's key, so they are passed through and never sent. If it is none, list it under `categorical` or `continuous`; if it is one, name it as the plan's `patient`, or add this to the plan";
        let subject = DoubtedColumn::new(self.name(), self.profile.recorded);
        let key = (self.is_key && matches!(self.role, ColumnRole::Passed(_)))
            .then(|| Doubt::new(DoubtKind::Key, subject, text, Remedy::Listed("skip")));
        let (formulas, text) = (
            self.profile.uncalculated,
            "formulas have no stored value, so their cells read as empty. Open the workbook in a spreadsheet program, and save it again.",
        );
        let subject =
            DoubtedColumn { line: Some(formulas.line), ..DoubtedColumn::new(self.name(), formulas.count) };
        let formulas = formulas.any().then(|| Doubt::new(DoubtKind::Formulas, subject, text, Remedy::None));
        let reclassified = self.reclassification.as_ref().map(|reason| self.reclassification_doubt(reason));
        let of_plan = [self.negative_time_doubt(), self.bounds_doubt()];
        [key, formulas, self.comments_doubt(), self.zeros_doubt(), reclassified]
            .into_iter()
            .chain(of_plan)
            .flatten()
    }

    /// The doubt about codes like 9 that have none of the column's value `labels`.
    pub(super) fn unlabelled_doubt(&self, labels: &[ValueLabel]) -> Option<Doubt> {
        let rows = |code: &str| self.profile.spellings.get(code).map_or(0, |&(rows, _)| rows);
        let is_doubted = |code: &&String| {
            code.parse().is_ok_and(is_usual_code) && rows(code) > 0 && !self.spec.missing_codes.decides(code)
        };
        let bare = labels.iter().filter(|named| named.label.is_none()).map(|named| &named.code);
        let codes = Vec::from_iter(bare.filter(is_doubted).cloned());
        let text = format!(
            "the code {} has no value label, and is used as a category. If it is one, list it under [not_missing]; if it means missing, add this under [missing] in the plan",
            codes.join(" or ")
        );
        let subject = DoubtedColumn::new(self.name(), codes.iter().map(|code| rows(code)).sum());
        (self.role == ColumnRole::Modelled(Content::Labels) && !codes.is_empty())
            .then(|| Doubt::new(DoubtKind::MissingCode, subject, text, Remedy::Spelt(codes)))
    }

    fn comments_doubt(&self) -> Option<Doubt> {
        let text = "most of its texts are sentences that occur once, so they are taken for comments, passed through and never sent. If they are categories, list them under `categorical`; if not, add this to the plan";
        (self.role == ColumnRole::Passed(COMMENTS))
            .then(|| self.doubt(DoubtKind::Layout, text, Remedy::Listed("skip")))
    }

    fn negative_time_doubt(&self) -> Option<Doubt> {
        let text = "a survival time is negative, and is used as it is. If dates were subtracted the wrong way round, correct the file; if the number is a code, list it under [missing] in the plan.";
        let negative = self.values().negative;
        let subject =
            DoubtedColumn { line: Some(negative.line), ..DoubtedColumn::new(self.name(), negative.count) };
        (self.spec.is_a_survival_time && negative.any())
            .then(|| Doubt::new(DoubtKind::NegativeTime, subject, text, Remedy::None))
    }

    fn bounds_doubt(&self) -> Option<Doubt> {
        let text = "most values lie outside the plan's [bounds]. They are kept, but every imputed value lies within the bounds, and so is unlike them. Correct the bounds, or convert the column with `factor` in a --settings file.";
        let ((low, high), sample) = (self.spec.bounds?, self.values().sorted_sample());
        let [low, high] = [low, high].map(|bound| self.in_site_unit(bound, 0.0).0);
        let outside = sample.iter().filter(|value| !(low.min(high)..=low.max(high)).contains(value));
        (2 * outside.count() > sample.len()).then(|| self.doubt(DoubtKind::Bounds, text, Remedy::None))
    }

    /// A doubt that rests on all of the column's recorded cells.
    fn doubt(&self, kind: DoubtKind, text: &str, remedy: Remedy) -> Doubt {
        Doubt::new(kind, DoubtedColumn::new(self.name(), self.profile.recorded), text, remedy)
    }

    pub(super) fn flag_doubt(&self) -> Doubt {
        let text = "there is one value and otherwise blanks, which may mean \"no\", so the blanks are left as they are. If they are gaps, list \"\" under [missing]; if they are an answer, add this under [not_missing] in the plan";
        self.doubt(DoubtKind::Flag, text, Remedy::Spelt(vec![String::new()]))
    }

    /// The doubt about categories that are the same number, written with more or fewer zeros.
    fn zeros_doubt(&self) -> Option<Doubt> {
        let text = "some labels differ only in zeros at their end, and are kept apart, as diagnosis codes must be. If they mean the same, join them under `labels` in a --settings file.";
        (self.role == ColumnRole::Modelled(Content::Labels) && self.has_telling_zeros)
            .then(|| self.doubt(DoubtKind::Zeros, text, Remedy::None))
    }

    /// Says why the column was given another role, and how to overrule or confirm that.
    fn reclassification_doubt(&self, reclassification: &Reclassification) -> Doubt {
        match *reclassification {
            Reclassification::Flag => self.flag_doubt(),
            Reclassification::Answers => {
                let text = "cells with commas are read as several ticked answers, and each combination as a label. If they are decimal commas, give --decimal comma; if not, add this to the plan";
                self.doubt(DoubtKind::Answers, text, Remedy::Listed("categorical"))
            }
            Reclassification::Dates => {
                let text = "the numbers look like dates, so they are passed through. If they are measurements, list them under `continuous`; if not, add this to the plan";
                self.doubt(DoubtKind::Dates, text, Remedy::Listed("skip"))
            }
            Reclassification::Codes { are_too_many } => {
                let text = "by the name these are codes, so they are read as labels. If they are measurements, list them under `continuous`; if not, add this to the plan";
                self.doubt(
                    DoubtKind::Codes,
                    text,
                    Remedy::Listed(if are_too_many { "skip" } else { "categorical" }),
                )
            }
            Reclassification::Quantities { ref told_by } => {
                let text = format!(
                    "it seems to hold several quantities, which only {told_by:?} tells apart, so it is passed through. Best give each quantity a column of its own. If it is one quantity, list it under `continuous`; if not, add this to the plan"
                );
                self.doubt(
                    DoubtKind::Quantities,
                    &text,
                    Remedy::Whole(format!("categorical = [{}]", quoted(told_by))),
                )
            }
            Reclassification::TwoUnits { share } => {
                let text = "the values fall into two heaps far apart, as if in two units, so they are passed through. If so, convert one heap in the file; if not, add this to the plan";
                let subject =
                    DoubtedColumn::new(self.name(), (share * self.profile.recorded as f64).round() as u64);
                Doubt::new(DoubtKind::TwoUnits, subject, text, Remedy::Listed("continuous"))
            }
        }
    }
}
