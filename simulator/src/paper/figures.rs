//! The paper's four figures.

use std::collections::BTreeMap;

use htree_report::plot::{Axis, Plot, legend};
use maud::{Markup, html};

use super::methods::{BAYES_LIMIT, FEDERATED, Method, PAPER_KINDS};
use super::replicates::Replicates;
use super::spread::Spread;
use crate::cohort::{Measure, Score, ScoredCells};

const RANK_CLASSES: [&str; PAPER_KINDS.len()] = ["c0", "c5", "grey", "c1"];

/// For each method, its value in each replicate.
type ValuesByMethod = Vec<BTreeMap<u32, f64>>;

fn series(
    methods: &[Method],
    done: &Replicates,
    task: ScoredCells,
    subgroup: Option<usize>,
) -> ValuesByMethod {
    methods.iter().map(|method| done.series(method, Score(task, Measure::Mse, subgroup))).collect()
}

/// Each method's value in every replicate that all of them have.
fn paired(series: &ValuesByMethod) -> Vec<Vec<f64>> {
    let replicates = series.first().into_iter().flat_map(BTreeMap::keys);
    replicates
        .filter_map(|replicate| {
            series.iter().map(|by_replicate| by_replicate.get(replicate).copied()).collect()
        })
        .collect()
}

fn error_axis(series: &ValuesByMethod) -> Axis {
    Axis::log("MSE", series.iter().flat_map(BTreeMap::values).copied())
}

fn method_axis(methods: &[Method]) -> Axis {
    Axis::names("", methods.iter().map(|method| method.kind))
}

fn trace_plot(methods: &[Method], series: &ValuesByMethod) -> Markup {
    let mut plot = Plot::new(method_axis(methods), error_axis(series), (760.0, 320.0));
    paired(series)
        .into_iter()
        .for_each(|values| plot.line("grey thin light", (0..).map(f64::from).zip(values)));
    for (index, by_replicate) in series.iter().enumerate() {
        let x = index as f64;
        plot.dots(&format!("c{index} thin"), by_replicate.values().map(|&value| (x, value)));
        if let Some(Spread { quartiles: [_, median, _], .. }) = Spread::of(by_replicate) {
            plot.line("ink", [(x - 0.2, median), (x + 0.2, median)]);
        }
    }
    plot.finish("Each method's overall MSE in each replicate")
}

fn box_plot(methods: &[Method], series: &ValuesByMethod) -> Markup {
    let mut plot =
        Plot::new(error_axis(series), method_axis(methods), (440.0, 50.0 + 26.0 * methods.len() as f64));
    for (index, by_replicate) in series.iter().enumerate() {
        let (y, Some(Spread { quartiles: [low, median, high], .. })) =
            (index as f64, Spread::of(by_replicate))
        else {
            continue;
        };
        plot.bar(&format!("c{index} light"), (low, high), (y - 0.32, y + 0.32));
        plot.dots(&format!("c{index} thin light"), by_replicate.values().map(|&value| (value, y)));
        plot.line("ink", [(median, y - 0.32), (median, y + 0.32)]);
    }
    plot.finish("Each method's MSE in one subgroup")
}

fn rank_plot(methods: &[Method], series: &ValuesByMethod) -> Markup {
    let (mut plot, replicates) = (
        Plot::new(Axis::linear("% of replicates", [0.0, 100.0]), method_axis(methods), (310.0, 160.0)),
        paired(series),
    );
    for index in 0..methods.len() {
        let (y, mut start) = (index as f64, 0.0);
        for (rank, class) in RANK_CLASSES.into_iter().enumerate() {
            let has_rank =
                |values: &&Vec<f64>| values.iter().filter(|&&other| other < values[index]).count() == rank;
            let share = 100.0 * replicates.iter().filter(has_rank).count() as f64 / replicates.len() as f64;
            plot.bar(class, (start, start + share), (y - 0.35, y + 0.35));
            start += share;
        }
    }
    plot.finish("How often each method has each rank")
}

pub(super) fn all(methods: &[Method], done: &Replicates) -> Markup {
    let chosen = |is_chosen: &dyn Fn(&Method) -> bool| {
        methods.iter().filter(|method| is_chosen(method)).cloned().collect::<Vec<_>>()
    };
    let paper_methods = chosen(&|method| PAPER_KINDS.contains(&method.kind));
    let drawn = chosen(&|method| {
        PAPER_KINDS.contains(&method.kind) || method.variant == FEDERATED || method.kind == BAYES_LIMIT
    });
    html! {
        h2 { "Figure 1: overall error in each replicate" }
        p.note { "Grey lines join the methods fitted to one cohort, and bars mark medians. In all figures htree is federated." }
        figure { (trace_plot(&drawn, &series(&drawn, done, ScoredCells::Overall, None))) }
        @for (number, task) in [(2, ScoredCells::Measurement), (3, ScoredCells::Imputation)] {
            h2 { "Figure " (number) ": " (task.name().to_lowercase()) " by subgroup" }
            p.note { "A dot is a replicate. Boxes span the quartiles, with a bar at the median." }
            div.panels.wide { @for subgroup in task.subgroups() {
                figure { figcaption { "Subgroup " (subgroup + 1) } (box_plot(&drawn, &series(&drawn, done, task, Some(subgroup)))) }
            } }
        }
        h2 { "Figure 4: ranks of the paper's four methods" }
        p.note { "By MSE within each replicate that all of them have." }
        (legend(RANK_CLASSES.into_iter().zip(["first", "second", "third", "fourth"])))
        div.panels { @for task in ScoredCells::ALL {
            figure { figcaption { (task.name()) } (rank_plot(&paper_methods, &series(&paper_methods, done, task, None))) }
        } }
    }
}
