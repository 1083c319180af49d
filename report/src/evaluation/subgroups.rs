//! The subgroups: their sizes, what sets each apart, and its route through the tree.

use htree_model::{Evaluation, Subgroup};
use maud::{Markup, html};

use crate::page::height;
use crate::percent;
use crate::plot::{Axis, Plot, legend};

const BRANCHES: [&str; 6] = ["c8", "c5", "c2", "c3", "c7", "c6"];
const WIDTH: f64 = 215.0;

fn profile(subgroup: &Subgroup, reach: f64) -> Markup {
    let names = Axis::names("", subgroup.profile.iter().map(|(name, _)| name));
    let mut plot = Plot::new(
        Axis::linear("SDs from the mean", [-reach, reach]),
        names,
        (WIDTH, height(subgroup.profile.len())),
    );
    for (y, &(_, mean)) in (0..).map(f64::from).zip(&subgroup.profile) {
        plot.bar(if mean < 0.0 { "c1" } else { "c0" }, (0.0, mean), (y - 0.34, y + 0.34));
    }
    plot.finish("The columns that set the subgroup apart")
}

fn route(subgroup: &Subgroup) -> Markup {
    let depths = Axis::names("", (1..=subgroup.branches.len()).map(|depth| format!("fork {depth}")));
    let mut plot = Plot::new(
        Axis::linear("% of its rows", [0.0, 100.0]),
        depths,
        (WIDTH, height(subgroup.branches.len())),
    );
    for (y, shares) in (0..).map(f64::from).zip(&subgroup.branches) {
        let mut before = 0.0;
        for (class, share) in BRANCHES.iter().cycle().zip(shares) {
            plot.bar(class, (before, before + 100.0 * share), (y - 0.34, y + 0.34));
            before += 100.0 * share;
        }
    }
    plot.finish("The branches that the subgroup takes")
}

/// `own_shares` are those of one site's rows, if the report is a site's.
pub(crate) fn subgroups(evaluation: &Evaluation, own_shares: &[f64]) -> Markup {
    let all = &evaluation.subgroups;
    let reach =
        all.iter().flat_map(|own| &own.profile).fold(1.0f64, |reach, (_, mean)| reach.max(mean.abs()));
    let branches = all.iter().flat_map(|own| &own.branches).map(Vec::len).max().unwrap_or(0);
    html! {
        @if all.len() == 1 {
            h2 { "Subgroups" }
            p { "The rows form one group: no part of them stands clearly apart." }
        } @else if !all.is_empty() {
            h2 { "Subgroups" }
            p.note { "Groups of rows that stand clearly apart, the columns in which each differs most, and the branch that its rows take at each fork of the model's tree." }
            (legend(BRANCHES.iter().cycle().zip((1..=branches).map(|branch| format!("branch {branch}")))))
            div.panels.small { @for (at, subgroup) in all.iter().enumerate() {
                figure {
                    figcaption { "Subgroup " (at + 1) }
                    p.note { (percent(subgroup.share)) " of all rows" @if let Some(&share) = own_shares.get(at) { ", " (percent(share)) " here" } }
                    (profile(subgroup, reach)) (route(subgroup))
                }
            } }
        }
    }
}
