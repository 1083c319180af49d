//! The paper's two tables, and one for each open question.

use htree_report::plot::three_digits;
use maud::{Markup, html};

use super::methods::{Method, OpenQuestion};
use super::replicates::Replicates;
use super::spread::Spread;
use crate::cohort::{Measure, Score, ScoredCells};

fn table(
    methods: &[Method],
    columns: &[(String, Score)],
    done: &Replicates,
    published: &Replicates,
) -> Markup {
    html! {
        table {
            tr { th { "method" } th { "R" } @for (heading, _) in columns { th { (heading) } } }
            @for method in methods {
                tr {
                    td { (method.kind) small { (method.variant) } }
                    td { (done.count(method)) }
                    @for &(_, score) in columns {
                        td {
                            @if let Some(Spread { mean, sd, quartiles: [low, median, high] }) = Spread::of(&done.series(method, score)) {
                                b { (three_digits(mean)) } " (" (three_digits(sd)) ")"
                                small { (three_digits(median)) " [" (three_digits(low)) ", " (three_digits(high)) "]" }
                            } @else { "–" }
                            @for mean in published.series(method, score).values() { small { i.c1 { "paper: " (format!("{mean:.3}")) } } }
                        }
                    }
                }
            }
        }
    }
}

fn by_subgroup(task: ScoredCells, measure: Measure) -> Vec<(String, Score)> {
    task.subgroups()
        .map(|subgroup| (format!("subgroup {}", subgroup + 1), Score(task, measure, Some(subgroup))))
        .collect()
}

pub(super) fn main_study(methods: &[Method], done: &Replicates, published: &Replicates) -> Markup {
    html! {
        h2 { "Table 1: all subjects" }
        p.note { "Mean (SD) over R replicates; below it the median [quartiles], and the mean that the paper prints. Lower is better." }
        @for task in ScoredCells::ALL {
            h3 { (task.name()) }
            (table(methods, &Measure::ALL.map(|measure| (measure.name().into(), Score(task, measure, None))), done, published))
        }
        h2 { "Table 2: by subgroup" }
        p.note { "Subgroups 1 and 3 are small and badly measured. Visits are missed completely at random in 1, by age in 2, by their own values in 3, and never in 4." }
        @for task in ScoredCells::ALL { @for measure in [Measure::Mse, Measure::Mae] {
            h3 { (task.name()) ", " (measure.name()) }
            (table(methods, &by_subgroup(task, measure), done, published))
        } }
    }
}

pub(super) fn questions(methods: &[Method], done: &Replicates) -> Markup {
    let mut columns = Vec::from(
        ScoredCells::ALL.map(|task| (format!("{}, MSE", task.name()), Score(task, Measure::Mse, None))),
    );
    columns.push((
        "Measurement error at site 1, MSE".into(),
        Score(ScoredCells::Measurement, Measure::Mse, Some(0)),
    ));
    let headings = [
        (OpenQuestion::Importance, "importance weighting"),
        (OpenQuestion::Changing, "gaps whose cause changes over time"),
        (OpenQuestion::Federation, "federation"),
    ];
    html! {
        @for (question, heading) in headings {
            @let compared: Vec<Method> = methods.iter().filter(|method| method.question == Some(question)).cloned().collect();
            @if !compared.is_empty() { h2 { "Open question: " (heading) } (table(&compared, &columns, done, &Replicates::default())) }
        }
    }
}

/// Each method's mean MSEs, for a terminal.
pub(super) fn text(methods: &[Method], done: &Replicates) -> String {
    let heading = "Mean MSE";
    let width = methods.iter().map(|method| method.name().len()).fold(heading.len(), usize::max);
    let line = |name: &str, count: &str, [overall, measurement, imputation]: [&str; 3]| {
        format!("{name:width$}  {count:>4}  {overall:>8}  {measurement:>17}  {imputation:>10}\n")
    };
    let method_line = |method: &Method| {
        let mean = |task| {
            Spread::of(&done.series(method, Score(task, Measure::Mse, None)))
                .map_or(f64::NAN, |spread| spread.mean)
        };
        line(
            &method.name(),
            &done.count(method).to_string(),
            ScoredCells::ALL.map(mean).map(three_digits).each_ref().map(String::as_str),
        )
    };
    line(heading, "R", ScoredCells::ALL.map(ScoredCells::name))
        + &methods.iter().map(method_line).collect::<String>()
}
