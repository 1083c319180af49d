//! The paper's four figures.

use std::collections::BTreeMap;

use htree_report::plot::{Axis, Plot, legend};
use maud::{Markup, html};

use super::methods::{BAYES_LIMIT, FEDERATED, Method, PAPER_KINDS};
use super::replicates::Replicates;
use super::scores::{Measure, Score, Task};
use super::spread::Spread;

const RANKS: [&str; PAPER_KINDS.len()] = ["c0", "c5", "grey", "c1"];

/// For each method, its value in each replicate.
type Series = Vec<BTreeMap<u32, f64>>;

fn series(methods: &[Method], done: &Replicates, task: Task, subgroup: Option<usize>) -> Series {
    methods.iter().map(|method| done.series(method, Score(task, Measure::Mse, subgroup))).collect()
}

/// Each method's value in every replicate that all of them have.
fn paired(series: &Series) -> Vec<Vec<f64>> {
    let replicates = series.first().into_iter().flat_map(BTreeMap::keys);
    replicates
        .filter_map(|replicate| series.iter().map(|own| own.get(replicate).copied()).collect())
        .collect()
}

fn errors(series: &Series) -> Axis {
    Axis::log("MSE", series.iter().flat_map(BTreeMap::values).copied())
}

fn names(methods: &[Method]) -> Axis {
    Axis::names("", methods.iter().map(|method| method.kind))
}

fn traces(methods: &[Method], series: &Series) -> Markup {
    let mut plot = Plot::new(names(methods), errors(series), (760.0, 320.0));
    paired(series)
        .into_iter()
        .for_each(|values| plot.line("grey thin light", (0..).map(f64::from).zip(values)));
    for (at, own) in series.iter().enumerate() {
        let x = at as f64;
        plot.dots(&format!("c{at} thin"), own.values().map(|&value| (x, value)));
        if let Some(Spread { quartiles: [_, median, _], .. }) = Spread::of(own) {
            plot.line("ink", [(x - 0.2, median), (x + 0.2, median)]);
        }
    }
    plot.finish("Each method's overall MSE in each replicate")
}

fn boxes(methods: &[Method], series: &Series) -> Markup {
    let mut plot = Plot::new(errors(series), names(methods), (440.0, 50.0 + 26.0 * methods.len() as f64));
    for (at, own) in series.iter().enumerate() {
        let (y, Some(Spread { quartiles: [low, median, high], .. })) = (at as f64, Spread::of(own)) else {
            continue;
        };
        plot.bar(&format!("c{at} light"), (low, high), (y - 0.32, y + 0.32));
        plot.dots(&format!("c{at} thin light"), own.values().map(|&value| (value, y)));
        plot.line("ink", [(median, y - 0.32), (median, y + 0.32)]);
    }
    plot.finish("Each method's MSE in one subgroup")
}

fn ranks(methods: &[Method], series: &Series) -> Markup {
    let (mut plot, replicates) = (
        Plot::new(Axis::linear("% of replicates", [0.0, 100.0]), names(methods), (310.0, 160.0)),
        paired(series),
    );
    for at in 0..methods.len() {
        let (y, mut before) = (at as f64, 0.0);
        for (rank, class) in RANKS.into_iter().enumerate() {
            let has_rank =
                |values: &&Vec<f64>| values.iter().filter(|&&other| other < values[at]).count() == rank;
            let share = 100.0 * replicates.iter().filter(has_rank).count() as f64 / replicates.len() as f64;
            plot.bar(class, (before, before + share), (y - 0.35, y + 0.35));
            before += share;
        }
    }
    plot.finish("How often each method has each rank")
}

pub(super) fn all(methods: &[Method], done: &Replicates) -> Markup {
    let chosen = |is_chosen: &dyn Fn(&Method) -> bool| {
        methods.iter().filter(|method| is_chosen(method)).cloned().collect::<Vec<_>>()
    };
    let papers = chosen(&|method| PAPER_KINDS.contains(&method.kind));
    let drawn = chosen(&|method| {
        PAPER_KINDS.contains(&method.kind) || method.variant == FEDERATED || method.kind == BAYES_LIMIT
    });
    html! {
        h2 { "Figure 1: overall error in each replicate" }
        p.note { "Grey lines join the methods fitted to one cohort, and bars mark medians. In all figures htree is federated." }
        figure { (traces(&drawn, &series(&drawn, done, Task::Overall, None))) }
        @for (number, task) in [(2, Task::Measurement), (3, Task::Imputation)] {
            h2 { "Figure " (number) ": " (task.name().to_lowercase()) " by subgroup" }
            p.note { "A dot is a replicate. Boxes span the quartiles, with a bar at the median." }
            div.panels.wide { @for at in task.subgroups() {
                figure { figcaption { "Subgroup " (at + 1) } (boxes(&drawn, &series(&drawn, done, task, Some(at)))) }
            } }
        }
        h2 { "Figure 4: ranks of the paper's four methods" }
        p.note { "By MSE within each replicate that all of them have." }
        (legend(RANKS.into_iter().zip(["first", "second", "third", "fourth"])))
        div.panels { @for task in Task::ALL {
            figure { figcaption { (task.name()) } (ranks(&papers, &series(&papers, done, task, None))) }
        } }
    }
}
