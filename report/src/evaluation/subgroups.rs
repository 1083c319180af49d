//! The subgroups: what sets each apart, and for specialists its route through the tree.

use htree_model::{Evaluation, Subgroup, Trait};
use maud::{Markup, html};

use crate::format::percent;
use crate::plot::{Axis, Plot, height_for_names, legend, three_digits};

const BRANCH_CLASSES: [&str; 6] = ["c8", "c5", "c2", "c3", "c7", "c6"];
const PLOT_WIDTH: f64 = 215.0;

/// Describes a trait, as in `higher age (62, against 54 overall)`.
pub(super) fn describe_trait(Trait { column, label, value, overall, .. }: &Trait) -> String {
    let side = |words: [&'static str; 2]| words[usize::from(value > overall)];
    match label {
        Some(category) => format!(
            "{column} is {} {category} ({}, against {} overall)",
            side(["less often", "more often"]),
            percent(*value),
            percent(*overall)
        ),
        None => format!(
            "{} {column} ({}, against {} overall)",
            side(["lower", "higher"]),
            three_digits(*value),
            three_digits(*overall)
        ),
    }
}

/// The description of a subgroup that has no traits.
pub(super) const NO_TRAITS: &str = "close to the average in every single column";

/// The table of subgroups. `site_shares` holds each subgroup's share of one site's rows, or is empty if there is no
/// such column to show.
pub(crate) fn subgroup_section(subgroups: &[Subgroup], site_shares: &[f64]) -> Markup {
    html! {
        @if subgroups.len() == 1 {
            h2 { "Subgroups" }
            p { "The rows form one group: no part of them stands clearly apart." }
        } @else if !subgroups.is_empty() {
            h2 { "Subgroups" }
            p.note { "Groups of patients who stand clearly apart, with the columns in which each differs most. A group may also reflect how one hospital measures." }
            table {
                tr { th { "subgroup" } th { "of all rows" } @if !site_shares.is_empty() { th { "of rows here" } } th.words { "what sets it apart" } }
                @for (index, subgroup) in subgroups.iter().enumerate() { tr {
                    td { b { (index + 1) } } td { (percent(subgroup.share)) }
                    @if let Some(&share) = site_shares.get(index) { td { (percent(share)) } }
                    td.words { @for difference in &subgroup.traits { div { (describe_trait(difference)) } } @if subgroup.traits.is_empty() { (NO_TRAITS) } }
                } }
            }
        }
    }
}

fn route_plot(subgroup: &Subgroup) -> Markup {
    let depths = Axis::names("", (1..=subgroup.branches.len()).map(|depth| format!("depth {depth}")));
    let mut plot = Plot::new(
        Axis::linear("% of its rows", [0.0, 100.0]),
        depths,
        (PLOT_WIDTH, height_for_names(subgroup.branches.len())),
    );
    for (y, shares) in (0..).map(f64::from).zip(&subgroup.branches) {
        let mut start = 0.0;
        for (class, share) in BRANCH_CLASSES.iter().cycle().zip(shares) {
            plot.bar_at_name(class, (start, start + 100.0 * share), y);
            start += 100.0 * share;
        }
    }
    plot.finish("The branches that the subgroup takes")
}

/// Plots of the branches that each subgroup takes through the encoder's tree.
pub(crate) fn route_section(Evaluation { subgroups, .. }: &Evaluation) -> Markup {
    let branches = subgroups.iter().flat_map(|subgroup| &subgroup.branches).map(Vec::len).max().unwrap_or(0);
    html! {
        @if subgroups.len() > 1 {
            h3 { "Routes through the tree" }
            p.note { "The branch that each subgroup's rows take at each depth of the network's encoder." }
            (legend(BRANCH_CLASSES.iter().cycle().zip((1..=branches).map(|branch| format!("branch {branch}")))))
            div.panels.small { @for (index, subgroup) in subgroups.iter().enumerate() { figure { figcaption { "Subgroup " (index + 1) } (route_plot(subgroup)) } } }
        }
    }
}
