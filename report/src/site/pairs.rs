//! Each surrogate and its corrected values, against gold.

use htree_model::{Column, Completion, Error, Pair, Rows};
use maud::{Markup, html};

use super::{SiteReport, guessed};
use crate::counted;
use crate::plot::{Axis, Plot};

const MOST_DOTS: usize = 800;
const MOST_LABELS: usize = 10;

type Points = Vec<(f64, f64)>;

/// The axes hold `others` too, so that two pictures can be compared.
fn scatter([points, others]: [&Points; 2], [across, up]: [&str; 2], class: &str) -> Markup {
    let all = || points.iter().chain(others).flat_map(|&(x, y)| [x, y]);
    let mut plot = Plot::new(Axis::linear(across, all()), Axis::linear(up, all()), (440.0, 280.0));
    plot.dots(
        &format!("{class} thin light"),
        points.iter().copied().step_by(points.len().div_ceil(MOST_DOTS).max(1)),
    );
    plot.line(
        "ink thin dashed",
        [all().fold(f64::MAX, f64::min), all().fold(f64::MIN, f64::max)].map(|end| (end, end)),
    );
    plot.finish(&format!("{up} against {across}"))
}

/// A confusion matrix of the commonest labels.
fn confusion(points: &Points, titles: [&str; 2], labels: [&[String]; 2]) -> Markup {
    let count = |holds: &dyn Fn([usize; 2]) -> bool| {
        points.iter().filter(|&&(x, y)| holds([x as usize, y as usize])).count()
    };
    let [rows, columns] = [0, 1].map(|side| {
        let mut shown: Vec<usize> = (0..labels[side].len()).collect();
        shown.sort_by_cached_key(|&label| std::cmp::Reverse(count(&|own| own[side] == label)));
        shown.truncate(MOST_LABELS);
        shown.sort_unstable();
        shown
    });
    html! {
        table {
            tr { th { (titles[0]) " ↓ " (titles[1]) " →" } @for &column in &columns { th { (labels[1][column]) } } }
            @for &row in &rows { tr {
                td { (labels[0][row]) }
                @for &column in &columns { td.agreed[labels[0][row] == labels[1][column]] { (count(&|own| own == [row, column])) } }
            } }
        }
    }
}

fn picture(
    caption: &str,
    points: [&Points; 2],
    titles: [&str; 2],
    columns: [&Column; 2],
    class: &str,
) -> Markup {
    let picture = match columns.map(Column::labels) {
        [Some(first), Some(second)] => confusion(points[0], titles, [first, second]),
        _ => scatter(points, titles, class),
    };
    html! { figure { figcaption { (caption) } (picture) } }
}

pub(super) fn section(report: &SiteReport, completions: &[Completion]) -> Result<Markup, Error> {
    let schema = report.model.schema();
    let pairs: Vec<&Pair> = schema
        .pairs()
        .iter()
        .filter(|pair| report.columns.iter().any(|own| own.place == Some(pair.gold)))
        .collect();
    let hidden = |row: &[f32]| {
        (0..row.len())
            .map(|at| if schema.pair_of(at).is_some() { f32::NAN } else { row[at] })
            .collect::<Vec<_>>()
    };
    let corrections = report
        .model
        .complete(&Rows::new(schema.columns().len(), report.validated.iter().flat_map(hidden).collect()))?;
    let pair = |&Pair { gold: at, surrogate: from }: &Pair| {
        let (gold, surrogate, corrected) =
            (report.column(at), report.column(from), format!("corrected {}", report.column(at).name()));
        let validated = report
            .validated
            .iter()
            .zip(&corrections)
            .filter(|(row, _)| !row[at].is_nan() && !row[from].is_nan());
        let (before, after): (Points, Points) = validated
            .filter_map(|(row, own)| {
                Some(((row[at].into(), row[from].into()), (row[at].into(), guessed(own, at)?)))
            })
            .unzip();
        let measured = report.sample.iter().zip(completions).filter(|(row, _)| !row[from].is_nan());
        let changes: Points =
            measured.filter_map(|(row, own)| Some((row[from].into(), guessed(own, at)?))).collect();
        html! {
            h3 { (gold.name()) ", from " (surrogate.name()) }
            @if before.is_empty() {
                p.note { "This table has no validation row, so the correction cannot be checked here." }
                @if !changes.is_empty() { div.panels.wide { (picture("What the correction changed", [&changes; 2], [surrogate.name(), &corrected], [surrogate, gold], "c0")) } }
            } @else {
                p.note { "On " (counted(before.len() as u64, "validation row")) " of this table. The model may have learned from them, so the held-out error above is the fairer measure." }
                div.panels.wide {
                    (picture("As measured", [&before, &after], [gold.name(), surrogate.name()], [gold, surrogate], "grey"))
                    (picture("As corrected", [&after, &before], [gold.name(), &corrected], [gold, gold], "c0"))
                }
            }
        }
    };
    Ok(html! { @if !pairs.is_empty() { h2 { "Corrections" } @for own in &pairs { (pair(own)) } } })
}
