//! The study's report, which is also its live status page.

use std::time::Duration;

use htree_model::Evaluation;
use maud::{Markup, html};

use crate::evaluation::{Verdict, accuracy, privacy, regressions, subgroups};
use crate::page::{cautions, page, tiles};
use crate::plot::{Axis, Plot};
use crate::thousands;

const RELOAD_SECONDS: u32 = 3;
const MOST_POINTS: usize = 1000;

/// What the report shows.
pub struct StudyReport<'a> {
    /// What has been measured so far.
    pub evaluation: &'a Evaluation,
    /// The plan's text.
    pub plan: &'a str,
    /// Each site's name and state.
    pub sites: Vec<(String, String)>,
    /// Who took part from when on, a sentence for each change.
    pub attendance: Vec<String>,
    /// Present while the study is being served.
    pub live: Option<Live<'a>>,
}

/// Where a running study stands.
pub struct Live<'a> {
    /// Its phase.
    pub phase: &'a str,
    /// The most rounds that there will be; zero while that is unknown.
    pub rounds: u32,
    /// The longest that training will still take, at its pace so far.
    pub time_left: Option<Duration>,
    /// Whom it is waiting for.
    pub waiting_for: Option<&'a str>,
}

fn roughly(time: Duration) -> String {
    match time.as_secs() {
        seconds @ ..100 => format!("{seconds} s"),
        seconds @ ..6000 => format!("{} min", seconds.div_ceil(60)),
        seconds => format!("{:.1} h", seconds as f64 / 3600.0),
    }
}

/// The kept round's place among the losses. Each design that a search tried before it adds a closing loss.
fn kept(Evaluation { losses, rounds, best_round, .. }: &Evaluation) -> Option<(f64, f64)> {
    let designs = losses.len().saturating_sub(*rounds as usize).max(1);
    let places = (0..).map(f64::from).zip(losses.iter().copied()).skip(*best_round as usize).take(designs);
    places.min_by(|a, b| a.1.total_cmp(&b.1)).filter(|_| *best_round > 0)
}

fn losses(evaluation: &Evaluation) -> Markup {
    let all = (0..).map(f64::from).zip(evaluation.losses.iter().copied());
    let points =
        all.step_by(evaluation.losses.len().div_ceil(MOST_POINTS).max(1)).filter(|&(_, loss)| loss > 0.0);
    let rounds = Axis::linear("round", [0.0, evaluation.losses.len().max(6) as f64 - 1.0]);
    let mut plot =
        Plot::new(rounds, Axis::log("held-out loss", points.clone().map(|(_, loss)| loss)), (900.0, 230.0));
    plot.line("c0", points);
    let best = kept(evaluation);
    plot.dots("c1", best);
    html! {
        h2 { "Training" }
        p.note { "The network's loss on held-out rows of all sites." @if best.is_some() { " The dot marks the round whose network was kept." } }
        figure { (plot.finish("The held-out loss in each round")) }
    }
}

impl StudyReport<'_> {
    fn headline(&self) -> Markup {
        let evaluation = self.evaluation;
        let (sites, rows) =
            ((self.sites.len().to_string(), "sites"), (thousands(evaluation.rows), "rows over all sites"));
        let Some(Live { phase, rounds, time_left, waiting_for }) = &self.live else {
            let columns = evaluation.columns.len() + evaluation.pairs.len();
            return tiles(&[
                sites,
                rows,
                (columns.to_string(), "columns evaluated"),
                (evaluation.rounds.to_string(), "rounds of training"),
            ]);
        };
        let round = if *rounds > 0 { format!("{} of {rounds}", evaluation.rounds) } else { "–".into() };
        let time_left = (time_left.map_or("–".into(), roughly), "of training left, at most");
        html! {
            (tiles(&[((*phase).to_owned(), "phase"), (round, "rounds, at most"), time_left, sites, rows]))
            @if let Some(waiting) = waiting_for { p.note { "The study is " (waiting) "." } }
        }
    }

    /// The page.
    pub fn html(&self) -> String {
        let evaluation = self.evaluation;
        let measured = evaluation.columns.iter().chain(evaluation.pairs.iter().map(|pair| &pair.accuracy));
        let Verdict { findings, doubts } =
            Verdict::on(evaluation, &measured.map(|own| own.column.as_str()).collect::<Vec<_>>());
        let content = html! {
            (self.headline())
            @if let Some(guarantee) = privacy(evaluation) { div.box { p { (guarantee) } } }
            @if !findings.is_empty() { div.box { @for finding in &findings { p { (finding) } } } }
            (cautions("Columns not to trust", &doubts))
            (cautions("Warnings", &evaluation.warnings))
            (regressions(evaluation))
            h2 { "Sites" }
            table { @for (name, state) in &self.sites { tr { td { b { (name) } } td { (state) } } } }
            @for sentence in &self.attendance { p.note { (sentence) } }
            @if evaluation.losses.len() > 1 { (losses(evaluation)) }
            (accuracy(evaluation))
            (subgroups(evaluation, &[]))
            h2 { "The plan" }
            pre { @if self.plan.trim().is_empty() { "All settings have their defaults." } @else { (self.plan) } }
        };
        match self.live {
            Some(_) => page("Study status", "This page reloads itself.", Some(RELOAD_SECONDS), &content),
            None => page(
                "Study report",
                "Made from sums over the sites. It holds no patient's row.",
                None,
                &content,
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kept_round_is_found_among_several_designs() {
        let mut evaluation = Evaluation::default();
        (evaluation.losses, evaluation.rounds, evaluation.best_round) =
            (vec![9.0, 5.0, 4.0, 9.0, 2.0, 3.0], 4, 3);
        assert_eq!(kept(&evaluation), Some((4.0, 2.0)));
    }
}
