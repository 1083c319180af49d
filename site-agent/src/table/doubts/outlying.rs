//! Doubts about values that lie apart from the rest of their column.

use htree_plan::columns::Content;

use crate::table::doubt::{Doubt, Kind, Line, Subject};
use crate::table::outliers::{Outliers, Verdict};
use crate::table::values::Extreme;
use crate::table::{FileColumn, Role};

pub(super) fn doubts(columns: &[FileColumn]) -> Vec<Doubt> {
    let numeric = columns
        .iter()
        .filter(|column| matches!(column.role, Role::Modelled(Content::Numbers | Content::Codes)));
    let all = Vec::from_iter(numeric.map(|column| (column, Outliers::of(column.values()))));
    let mut sure =
        Vec::from_iter(all.iter().flat_map(|(_, own)| own.with(Verdict::Code)).map(|own| own.value));
    sure.sort_by(f64::total_cmp);
    sure.dedup();
    let mut doubts = Vec::new();
    for (column, outliers) in all {
        let is_open = |own: &Extreme| !column.spec.gaps.decides(&own.value.to_string());
        let subject = |own: &[Extreme]| Subject::new(column.name(), own.iter().map(|own| own.rows).sum());
        let codes = Vec::from_iter(outliers.codes(&sure).into_iter().filter(is_open));
        if !codes.is_empty() {
            let texts = Vec::from_iter(codes.iter().map(|own| own.value.to_string()));
            let text = format!(
                "the code {} stands apart from the other values, and is used as a value. If it is one, list it under [not_missing]; if it means missing, add this under [missing] in the plan",
                texts.join(" or ")
            );
            doubts.push(Doubt::new(Kind::MissingCode, subject(&codes), text, Line::Spelt(texts)));
        }
        let strays = Vec::from_iter(outliers.with(Verdict::Stray).filter(is_open));
        if let line @ Some(_) = strays.iter().map(|own| own.line).min() {
            let text = "a value lies very far from all others, and is kept as written. If it is a slip, correct it in the file.";
            doubts.push(Doubt::new(Kind::Stray, Subject { line, ..subject(&strays) }, text, Line::None));
        }
    }
    doubts
}
