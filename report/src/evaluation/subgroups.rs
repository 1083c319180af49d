//! The subgroups: what sets each apart, and for specialists its route through the tree.

use htree_model::{Evaluation, Subgroup, Trait};
use maud::{Markup, html};

use crate::page::height;
use crate::percent;
use crate::plot::{Axis, Plot, legend, short};

const BRANCHES: [&str; 6] = ["c8", "c5", "c2", "c3", "c7", "c6"];
const WIDTH: f64 = 215.0;

/// `higher age (62, against 54 overall)`
pub(super) fn described(Trait { column, label, value, overall, .. }: &Trait) -> String {
    let side = |words: [&'static str; 2]| words[usize::from(value > overall)];
    match label {
        Some(label) => format!(
            "{column} is {} {label} ({}, against {} overall)",
            side(["less often", "more often"]),
            percent(*value),
            percent(*overall)
        ),
        None => format!(
            "{} {column} ({}, against {} overall)",
            side(["lower", "higher"]),
            short(*value),
            short(*overall)
        ),
    }
}

/// What stands in place of no traits.
pub(super) const LIKE_THE_REST: &str = "close to the average in every single column";

/// `own_shares` are those of one site's rows, if the report is a site's and the subgroups are the study's.
pub(crate) fn subgroups(all: &[Subgroup], own_shares: &[f64]) -> Markup {
    html! {
        @if all.len() == 1 {
            h2 { "Subgroups" }
            p { "The rows form one group: no part of them stands clearly apart." }
        } @else if !all.is_empty() {
            h2 { "Subgroups" }
            p.note { "Groups of patients who stand clearly apart, with the columns in which each differs most. A group may also reflect how one hospital measures." }
            table {
                tr { th { "subgroup" } th { "of all rows" } @if !own_shares.is_empty() { th { "of rows here" } } th.words { "what sets it apart" } }
                @for (at, subgroup) in all.iter().enumerate() { tr {
                    td { b { (at + 1) } } td { (percent(subgroup.share)) }
                    @if let Some(&share) = own_shares.get(at) { td { (percent(share)) } }
                    td.words { @for own in &subgroup.traits { div { (described(own)) } } @if subgroup.traits.is_empty() { (LIKE_THE_REST) } }
                } }
            }
        }
    }
}

fn route(subgroup: &Subgroup) -> Markup {
    let depths = Axis::names("", (1..=subgroup.branches.len()).map(|depth| format!("depth {depth}")));
    let mut plot = Plot::new(
        Axis::linear("% of its rows", [0.0, 100.0]),
        depths,
        (WIDTH, height(subgroup.branches.len())),
    );
    for (y, shares) in (0..).map(f64::from).zip(&subgroup.branches) {
        let mut before = 0.0;
        for (class, share) in BRANCHES.iter().cycle().zip(shares) {
            plot.bar_at_name(class, (before, before + 100.0 * share), y);
            before += 100.0 * share;
        }
    }
    plot.finish("The branches that the subgroup takes")
}

pub(crate) fn routes(Evaluation { subgroups: all, .. }: &Evaluation) -> Markup {
    let branches = all.iter().flat_map(|own| &own.branches).map(Vec::len).max().unwrap_or(0);
    html! {
        @if all.len() > 1 {
            h3 { "Routes through the tree" }
            p.note { "The branch that each subgroup's rows take at each depth of the network's encoder." }
            (legend(BRANCHES.iter().cycle().zip((1..=branches).map(|branch| format!("branch {branch}")))))
            div.panels.small { @for (at, subgroup) in all.iter().enumerate() { figure { figcaption { "Subgroup " (at + 1) } (route(subgroup)) } } }
        }
    }
}
