//! Which counts of a table are published.

use super::spec::TableSpec;
use super::state::Progress;

/// Where all but one count of a line are published, that one follows by subtraction. So the line's total is withheld too if it runs across the
/// groups, and otherwise the smallest of its other categories. Blurred counts need none of that.
fn withhold_complements(spec: &TableSpec, cells: &mut [Option<f64>]) {
    let in_a_group = spec.cell_count() / spec.groups.len();
    loop {
        let before = cells.iter().flatten().count();
        for total in 0..in_a_group {
            if (1..spec.groups.len()).filter(|group| cells[total + group * in_a_group].is_none()).count() == 1
            {
                cells[total] = None;
            }
        }
        for (group, column) in
            (0..spec.groups.len()).flat_map(|group| spec.described.iter().map(move |column| (group, column)))
        {
            let (.., categories) = spec.cells(group, column);
            let others =
                categories.clone().filter_map(|cell| Some((cell, cells[cell].filter(|&count| count > 0.5)?)));
            let smallest = others.min_by(|a, b| a.1.total_cmp(&b.1));
            if let (Some((smallest, _)), 1) =
                (smallest, categories.filter(|&cell| cells[cell].is_none()).count())
            {
                cells[smallest] = None;
            }
        }
        if cells.iter().flatten().count() == before {
            return;
        }
    }
}

/// Each of the recorded `counts` that may be published.
pub(super) fn published(
    spec: &TableSpec,
    Progress { check, protection, .. }: &Progress,
    counts: &[f64],
) -> Vec<Option<f64>> {
    let publish = |(cell, &count): (usize, &f64)| {
        (!check.is_withheld(cell) && protection.allows(count)).then_some(count)
    };
    let mut cells = Vec::from_iter(counts.iter().enumerate().map(publish));
    if protection.is_exact() {
        withhold_complements(spec, &mut cells);
    }
    cells
}
