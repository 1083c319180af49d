//! Settling what a column is: its role and its decimal mark, by the plan or else by its profile.

use htree_plan::Declared;
use htree_plan::columns::Content;
use htree_plan::names::have_telling_zeros;

use super::column::TableColumn;
use super::decimal_marks::MarkUsage;
use super::role::{ColumnRole, Obstacle, infer_role};
use crate::profile::{ColumnProfile, ColumnSpec};
use crate::read::DecimalMark;

/// An unclear decimal mark stands in the way only of a column that is modelled as numbers.
fn role_and_mark(
    spec: &ColumnSpec,
    profile: &ColumnProfile,
    usage: MarkUsage,
) -> Result<(ColumnRole, DecimalMark), Obstacle> {
    let mark = if spec.has_answers { Ok(DecimalMark::Point) } else { usage.mark(profile) };
    let mark_or_point = *mark.as_ref().unwrap_or(&DecimalMark::Point);
    let role = match spec.declared {
        None if spec.has_answers && !spec.name.is_empty() => ColumnRole::Modelled(Content::Labels),
        _ => infer_role(spec, profile, mark_or_point)?,
    };
    let is_numeric = matches!(role, ColumnRole::Modelled(content) if content != Content::Labels);
    Ok((role, if is_numeric { mark? } else { mark_or_point }))
}

/// A column that cannot be read is passed through, and comes with the reason.
pub(crate) fn infer_column(
    heading: &str,
    mut spec: ColumnSpec,
    profile: ColumnProfile,
    usage: MarkUsage,
) -> (TableColumn, Option<Obstacle>) {
    let is_unscreened = spec.conventions.is_unscreened();
    spec.has_answers |=
        !is_unscreened && spec.declared != Some(Declared::Continuous) && usage.are_answers(&profile);
    let (role, mark, obstacle) = match role_and_mark(&spec, &profile, usage) {
        Ok((role, mark)) => (role, mark, None),
        Err(obstacle) => (ColumnRole::Passed("unreadable"), DecimalMark::Point, Some(obstacle)),
    };
    let is_open = spec.declared.is_none() && !spec.is_paired && !is_unscreened;
    let mut column = TableColumn {
        heading: heading.to_owned(),
        role,
        spec,
        mark,
        profile,
        holders: None,
        is_key: false,
        has_telling_zeros: false,
        reclassification: None,
    };
    if is_open && let Some(reclassified) = column.reclassified() {
        (column.role, column.reclassification) = reclassified;
    }
    let spellings = column.profile.spellings.keys().map(|text| &**text);
    column.has_telling_zeros = !is_unscreened
        && column.role == ColumnRole::Modelled(Content::Labels)
        && have_telling_zeros(spellings);
    (column, obstacle)
}
