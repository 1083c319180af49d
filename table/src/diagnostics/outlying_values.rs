//! Doubts about values that lie apart from the rest of their column.

use htree_plan::DoubtKind;
use htree_plan::columns::Content;

use super::doubt::{Doubt, DoubtedColumn, Remedy};
use crate::infer::{ColumnRole, TableColumn};
use crate::profile::{Extreme, Outliers, Verdict, is_usual_code};

/// The doubts about codes for "missing" and stray values, in all numeric `columns`.
pub(super) fn outlier_doubts(columns: &[TableColumn]) -> Vec<Doubt> {
    let numeric = columns
        .iter()
        .filter(|column| matches!(column.role, ColumnRole::Modelled(Content::Numbers | Content::Codes)));
    let all = Vec::from_iter(numeric.map(|column| (column, Outliers::of(column.values()))));
    let mut sure = Vec::from_iter(
        all.iter().flat_map(|(_, outliers)| outliers.with(Verdict::Code)).map(|extreme| extreme.value),
    );
    sure.sort_by(f64::total_cmp);
    sure.dedup();
    let mut doubts = Vec::new();
    for (column, outliers) in all {
        let is_open = |extreme: &Extreme| !column.spec.missing_codes.decides(&extreme.value.to_string());
        let subject = |extremes: &[Extreme]| {
            DoubtedColumn::new(column.name(), extremes.iter().map(|extreme| extreme.rows).sum())
        };
        let ends_follow_up = |extreme: &Extreme| {
            column.ends_with_follow_up() && extreme.value > 0.0 && !is_usual_code(extreme.value)
        };
        let codes = Vec::from_iter(
            outliers.codes(&sure).into_iter().filter(|extreme| is_open(extreme) && !ends_follow_up(extreme)),
        );
        if !codes.is_empty() {
            let texts = Vec::from_iter(codes.iter().map(|extreme| extreme.value.to_string()));
            let text = format!(
                "the code {} stands apart from the other values, and is used as a value. If it is one, list it under [not_missing]; if it means missing, add this under [missing] in the plan",
                texts.join(" or ")
            );
            doubts.push(Doubt::new(DoubtKind::MissingCode, subject(&codes), text, Remedy::Spelt(texts)));
        }
        let strays = Vec::from_iter(outliers.with(Verdict::Stray).filter(is_open));
        if let line @ Some(_) = strays.iter().map(|extreme| extreme.line).min() {
            let text = "a value lies very far from all others, and is kept as written. If it is a slip, correct it in the file.";
            doubts.push(Doubt::new(
                DoubtKind::Stray,
                DoubtedColumn { line, ..subject(&strays) },
                text,
                Remedy::None,
            ));
        }
    }
    doubts
}
