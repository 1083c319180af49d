//! The study's report, which is also its live status page.

use std::time::Duration;

use htree_model::Evaluation;
use maud::{Markup, html};

use crate::analyses::{disagreements, general_warnings, methods_section, results_section};
use crate::evaluation::{accuracy_section, column_cautions, findings, route_section, subgroup_section};
use crate::format::{percent, thousands};
use crate::page::{cautions, page, tiles};
use crate::plot::{Axis, Plot, height_for_names};
use crate::wording::privacy_statement;

const RELOAD_SECONDS: u32 = 3;
/// A longer series of losses is thinned to this many points.
const MOST_POINTS: usize = 1000;
const MOST_COLUMNS: usize = 60;

/// The contents of a study's report.
pub struct StudyReport<'a> {
    /// What has been measured so far.
    pub evaluation: &'a Evaluation,
    /// The study's name.
    pub name: &'a str,
    /// The date of the report.
    pub date: &'a str,
    /// The settings in force, each with its key.
    pub settings: &'a [(String, String)],
    /// What the sites doubt about their tables.
    pub doubts: &'a [String],
    /// Each site's name and state.
    pub sites: Vec<(String, String)>,
    /// Who took part from when on, a sentence for each change.
    pub attendance: Vec<String>,
    /// The study's later questions, oldest first.
    pub questions: Vec<QuestionLine>,
    /// The study's progress, while it is being served.
    pub live: Option<Live<'a>>,
}

/// Where a later question stands.
pub struct QuestionLine {
    /// The question's name.
    pub name: String,
    /// Its state, and whom it waits for.
    pub state: String,
    /// The address of its report, relative to the page, once it has one.
    pub report: Option<String>,
}

/// Where a running study stands.
pub struct Live<'a> {
    /// The name of the current phase.
    pub phase: &'a str,
    /// The most rounds that there will be; zero while that is unknown.
    pub rounds: u32,
    /// The longest that training will still take, at its pace so far.
    pub time_left: Option<Duration>,
    /// Why the study does not go on: whom it waits for, or why it has stopped.
    pub hold_up: Option<String>,
}

fn rough_duration(time: Duration) -> String {
    match time.as_secs() {
        seconds @ ..100 => format!("{seconds} s"),
        seconds @ ..6000 => format!("{} min", seconds.div_ceil(60)),
        seconds => format!("{:.1} h", seconds as f64 / 3600.0),
    }
}

/// The position and loss of the round whose network was kept. Each design that a search tried before that round
/// adds a closing loss to the series, so the round may lie some places later than its number.
fn best_round_point(Evaluation { losses, rounds, best_round, .. }: &Evaluation) -> Option<(f64, f64)> {
    let designs = losses.len().saturating_sub(*rounds as usize).max(1);
    let candidates =
        (0..).map(f64::from).zip(losses.iter().copied()).skip(*best_round as usize).take(designs);
    candidates.min_by(|a, b| a.1.total_cmp(&b.1)).filter(|_| *best_round > 0)
}

fn loss_section(evaluation: &Evaluation) -> Markup {
    let losses = (0..).map(f64::from).zip(evaluation.losses.iter().copied());
    let points =
        losses.step_by(evaluation.losses.len().div_ceil(MOST_POINTS).max(1)).filter(|&(_, loss)| loss > 0.0);
    let rounds = Axis::linear("round", [0.0, evaluation.losses.len().max(6) as f64 - 1.0]);
    let mut plot =
        Plot::new(rounds, Axis::log("held-out loss", points.clone().map(|(_, loss)| loss)), (900.0, 230.0));
    plot.line("c0", points);
    let best = best_round_point(evaluation);
    plot.dots("ink", best);
    html! {
        h3 { "Training" }
        p.note { "The network's loss on held-out rows of all sites." @if best.is_some() { " The dot marks the round whose network was kept." } }
        figure { (plot.finish("The held-out loss in each round")) }
    }
}

fn missingness_section(Evaluation { gaps, privacy, .. }: &Evaluation) -> Markup {
    let mut incomplete =
        Vec::from_iter(gaps.iter().map(|(name, &share)| (name, share)).filter(|&(_, share)| share > 0.0));
    incomplete.sort_by(|a, b| b.1.total_cmp(&a.1));
    let shown = &incomplete[..incomplete.len().min(MOST_COLUMNS)];
    let names = Axis::names("", shown.iter().map(|(name, share)| format!("{} {name}", percent(*share))));
    let mut plot =
        Plot::new(Axis::linear("% of rows", [0.0, 100.0]), names, (900.0, height_for_names(shown.len())));
    for (y, (_, share)) in (0..).map(f64::from).zip(shown) {
        plot.bar_at_name("c0", (0.0, 100.0 * share), y);
    }
    html! {
        @if !gaps.is_empty() {
            h2 { "Gaps by column" }
            p.note {
                "Over all sites, " (incomplete.len()) " of " (gaps.len()) " columns have gaps. A column that a site lacks counts as all gaps there."
                @if privacy.is_some() { " These shares have noise, and one that is within it counts as none. Columns that were not shared are left out." }
                @if incomplete.len() > shown.len() { " The emptiest are shown." }
            }
            @if !shown.is_empty() { figure { (plot.finish("Each column's share of gaps")) } }
        }
    }
}

fn question_section(questions: &[QuestionLine]) -> Markup {
    html! {
        @if !questions.is_empty() {
            h2 { "Questions" }
            table { @for QuestionLine { name, state, report } in questions {
                tr { td { b { (name) } } td.words { (state) } td { @if let Some(report) = report { a href=(report) { "report" } } } }
            } }
        }
    }
}

impl StudyReport<'_> {
    fn headline(&self) -> Markup {
        let evaluation = self.evaluation;
        let is_private = evaluation.privacy.is_some();
        let sites = (self.sites.len().to_string(), "sites");
        let rows = (
            thousands(evaluation.rows),
            if is_private { "patients, roughly" } else { "rows over all sites" },
        );
        let Some(Live { phase, rounds, time_left, hold_up }) = &self.live else {
            let columns = evaluation.gaps.len().max(evaluation.columns.len() + evaluation.pairs.len());
            let columns = (columns.to_string(), if is_private { "columns shared" } else { "columns" });
            let rounds =
                (evaluation.rounds > 0).then(|| (evaluation.rounds.to_string(), "rounds of training"));
            return tiles(&Vec::from_iter([sites, rows, columns].into_iter().chain(rounds)));
        };
        let round = if *rounds > 0 { format!("{} of {rounds}", evaluation.rounds) } else { "–".into() };
        let time_left = (time_left.map_or("–".into(), rough_duration), "of training left, at most");
        html! {
            (tiles(&[((*phase).to_owned(), "phase"), (round, "rounds, at most"), time_left, sites, rows]))
            @if let Some(hold_up) = hold_up { p.note { (hold_up) } }
        }
    }

    /// Renders the report as one HTML page.
    pub fn html(&self) -> String {
        let evaluation = self.evaluation;
        let measured = evaluation.columns.iter().chain(evaluation.pairs.iter().map(|pair| &pair.accuracy));
        // How well a column is imputed does not matter if it has no missing value.
        let is_imputed = |name: &&str| evaluation.gaps.get(*name).is_none_or(|&share| share > 0.0);
        let (findings, names) = (
            findings(evaluation),
            Vec::from_iter(measured.map(|accuracy| accuracy.column.as_str()).filter(is_imputed)),
        );
        let content = html! {
            (self.headline())
            (question_section(&self.questions))
            (cautions("Fits that disagree", &disagreements(evaluation)))
            @if let Some(guarantee) = privacy_statement(evaluation) { div.box { p { (guarantee) } } }
            (cautions("Warnings", &general_warnings(evaluation)))
            @if !self.doubts.is_empty() && evaluation.analysis_count() > 0 { p.note { "Some sites have doubts about their tables, which stand under Sites below. Settle those before you publish." } }
            (results_section(evaluation, &[]))
            (methods_section(evaluation))
            @if !findings.is_empty() { h2 { "Imputation" } div.box { @for finding in &findings { p { (finding) } } } }
            (cautions("Columns not to trust", &column_cautions(&evaluation.columns, &evaluation.pairs, &names)))
            h2 { "Sites" }
            (cautions("The sites' doubts about their tables", self.doubts))
            table { @for (name, state) in &self.sites { tr { td { b { (name) } } td { (state) } } } }
            @for sentence in &self.attendance { p.note { (sentence) } }
            (missingness_section(evaluation))
            (subgroup_section(&evaluation.subgroups, &[]))
            h2 { "Settings in force" }
            table.settings { @for (key, value) in self.settings { tr { td { code { (key) } } td.words { (value) } } } }
            @if evaluation.losses.len() > 1 {
                h2 { "For specialists" }
                (loss_section(evaluation)) (accuracy_section(evaluation)) (route_section(evaluation))
            }
        };
        let (title, note, reload) = match self.live {
            Some(_) => ("Study status", "This page reloads itself.", Some(RELOAD_SECONDS)),
            None => ("Study report", "Made from sums over the sites. It holds no patient's row.", None),
        };
        let name = if self.name.is_empty() { String::new() } else { format!("Study {}; ", self.name) };
        page(title, &format!("{name}{}. {note}", self.date), reload, &content)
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
        assert_eq!(best_round_point(&evaluation), Some((4.0, 2.0)));
    }
}
