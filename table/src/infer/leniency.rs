//! What is done with cells that would otherwise have a table refused, where no cell may stop a study.

use htree_model::MAX_LABELS;
use htree_plan::Declared;
use htree_plan::columns::Content;

use super::column::TableColumn;
use super::decimal_marks::MarkUsage;
use super::role::{ColumnRole, Obstacle, infer_role};
use crate::profile::{ColumnProfile, ColumnSpec};
use crate::read::{BrokenRows, DecimalMark, Reader};

/// Makes the text in a column of numbers count as missing, and says so. The column must then be profiled again.
pub(super) fn drop_text(
    spec: &mut ColumnSpec,
    profile: &ColumnProfile,
    usage: MarkUsage,
) -> Option<Obstacle> {
    let mark = usage.mark(profile).unwrap_or(DecimalMark::Point);
    let (line, problem) = infer_role(spec, profile, mark).err()?;
    spec.missing_codes.add_all_but_numbers();
    // It stays a column of numbers, however few are left.
    spec.declared = Some(Declared::Continuous);
    Some((line, format!("{problem}. Until then, such cells are filled like missing values.")))
}

/// Passes a column through if it has more categories than a model can hold, and says so.
pub(super) fn pass_if_overfull(column: &mut TableColumn) -> Option<String> {
    let is_overfull = matches!(column.role, ColumnRole::Modelled(Content::Codes | Content::Labels))
        && !column.spec.is_listed
        && (column.profile.has_more_spellings || column.categories().len() > MAX_LABELS);
    is_overfull.then(|| {
        column.role = ColumnRole::Passed("unreadable");
        format!(
            "Column {:?} has more than {MAX_LABELS} labels or a very long one, so it is passed through; group or shorten them.",
            column.name()
        )
    })
}

/// A warning of the `broken` rows, if there are any.
pub(super) fn warn_of_broken(reader: &Reader, broken: &BrokenRows) -> Option<String> {
    let &(line, column) = broken.first()?;
    Some(format!(
        "{}: the row does not split into the header's columns. Such rows ({}) are left out of the study, and of the completed table too; mend them, and put quotes around any cell that holds the separator.",
        reader.place(line, column),
        broken.len()
    ))
}
