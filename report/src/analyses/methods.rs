//! The sentences of a methods section that describe the analyses, from what was really run.

use htree_model::{Analysis, Evaluation, Family, KaplanMeier, StatisticKind, TableOne};
use maud::{Markup, html};

use super::average_effect::EFFECTS;
use super::performance::MEASURES;
use super::splines::knots;
use crate::format::{counted, thousands};
use crate::wording::{mnar_sentences, regression_name, regression_title, reliability_sentences};

fn table_sentence(TableOne { name, by, draws, .. }: &TableOne) -> String {
    let by = by.as_ref().map_or(String::new(), |by| format!(" by {by}, with standardised differences"));
    let imputed = if *draws > 1 {
        format!(" Means and percentages were also averaged over {draws} imputations.")
    } else {
        String::new()
    };
    format!(
        "The patients' recorded characteristics ({name}) were described{by}; quartiles came from pooled histograms.{imputed}"
    )
}

fn survival_sentence(KaplanMeier { name, outcome, by, log_rank, draws, .. }: &KaplanMeier) -> String {
    let by = by.as_ref().map_or(String::new(), |by| format!(" by {by}"));
    let test = if log_rank.is_some() { ", and compared by the log-rank test stratified by site" } else { "" };
    let imputed =
        if *draws > 1 { format!(" They were pooled over {draws} imputations.") } else { String::new() };
    format!(
        "Kaplan-Meier curves of {outcome}{by} ({name}) were estimated on a grid of times common to all sites, with Greenwood's intervals on the log scale{test}.{imputed}"
    )
}

fn regression_sentences((nth, analysis): (usize, &Analysis)) -> String {
    let how = match analysis.draws {
        0 => "was fitted to the complete rows of all sites, with intervals that account for the noise".into(),
        1 => "needed no imputation".into(),
        draws => format!("used {draws} multiple imputations, pooled by Rubin's rules"),
    };
    let check = match (&analysis.raked, &analysis.weighted) {
        (Some(raked), _) if raked.problem.is_none() => {
            " It was checked by generalised raking of the validated rows on their imputed influences (Han, Shaw and Lumley, 2021)."
        }
        (_, Some(weighted)) if weighted.problem.is_none() => {
            " It was checked by inverse probability weighting of the complete rows."
        }
        _ => "",
    };
    let verdict =
        if analysis.disagreement.is_some() { " The two fits differed by more than chance." } else { "" };
    let splines = analysis.splines.chunk_by(|a, b| a.term == b.term).map(|curves| {
        format!(
            " In it, {} was a natural cubic spline with knots at the pooled quantiles {}.",
            curves[0].variable,
            knots(&curves[0])
        )
    });
    format!(
        "The {} ({}) {how}.{check}{verdict}{}",
        regression_title(analysis),
        regression_name(analysis, nth),
        String::from_iter(splines)
    )
}

/// A sentence for each method that some regression has used.
fn shared_sentences(regressions: &[&Analysis]) -> impl Iterator<Item = &'static str> {
    let any = |holds: fn(&Analysis) -> bool| regressions.iter().any(|analysis| holds(analysis));
    let has = |kinds: &[StatisticKind]| {
        regressions
            .iter()
            .flat_map(|analysis| &analysis.statistics)
            .any(|found| kinds.contains(&found.statistic))
    };
    let sentences = [
        (any(|analysis| analysis.family == Family::Cox), "Tied times were handled by Efron's method."),
        (any(|analysis| analysis.family == Family::Ordinal), "Ordinal regression assumed proportional odds."),
        (
            any(|analysis| analysis.draws > 1),
            "Imputations were compatible with each regression (Bartlett and others, 2015).",
        ),
        (
            has(&[StatisticKind::Wald]),
            "Each term had a two-sided Wald test, joint over its coefficients, and no p-value was adjusted for multiplicity.",
        ),
        (
            any(|analysis| {
                analysis.draws > 1
                    && analysis.statistics.iter().any(|found| {
                        found.statistic == StatisticKind::Wald && found.degrees_of_freedom > Some(1.0)
                    })
            }),
            "Joint tests were pooled by the D1 method (Li, Raghunathan and Rubin, 1991; Reiter, 2007).",
        ),
        (
            has(&[StatisticKind::ProportionalHazards]),
            "Proportional hazards were checked by the score test of Grambsch and Therneau (1994), on the Kaplan-Meier scale of time.",
        ),
        (
            has(&[StatisticKind::I2]),
            "Heterogeneity between the sites' own estimates was measured by I² and by the τ² of DerSimonian and Laird (1986).",
        ),
        (
            has(&[StatisticKind::PredictionInterval]),
            "Prediction intervals followed Higgins, Thompson and Spiegelhalter (2009).",
        ),
        (
            has(&EFFECTS),
            "Average effects were estimated by augmented inverse probability weighting, with a logistic propensity model on the other terms.",
        ),
        (
            has(&MEASURES),
            "Performance was measured by internal-external cross-validation, in which each site was scored by a Newton approximation to the fit without it.",
        ),
    ];
    sentences.into_iter().filter(|&(is_used, _)| is_used).map(|(_, sentence)| sentence)
}

/// The sentences on each analysis that has a result, and on how its patients were hidden.
pub(crate) fn analysis_sentences(
    Evaluation { tables, survival, regressions, .. }: &Evaluation,
) -> Vec<String> {
    let fitted = || regressions.iter().enumerate().filter(|(_, analysis)| analysis.pooled.problem.is_none());
    let mut sentences =
        Vec::from_iter(tables.iter().filter(|table| !table.groups.is_empty()).map(table_sentence));
    sentences.extend(survival.iter().filter(|analysis| !analysis.curves.is_empty()).map(survival_sentence));
    sentences.extend(fitted().map(regression_sentences));
    sentences
        .extend(shared_sentences(&Vec::from_iter(fitted().map(|(_, analysis)| analysis))).map(String::from));
    let mut exactness = tables
        .iter()
        .map(|table| table.exact)
        .chain(survival.iter().map(|curves| curves.exact))
        .chain(regressions.iter().filter_map(|analysis| analysis.exact));
    sentences.extend(exactness.next().map(|is_exact| match is_exact {
        true => "The sums were exact: no site used secret weights.".into(),
        false => "Each patient was hidden by a secret random weight with mean 1, and counts were blurred; the intervals include that variance.".into(),
    }));
    sentences
}

/// The methods paragraph of a study's or a question's report; empty without an analysis.
pub(crate) fn methods_section(evaluation: &Evaluation) -> Markup {
    let sites =
        evaluation.rosters().next().map(Vec::len).filter(|&sites| sites > 0).unwrap_or(evaluation.sites);
    let (version, rows) = (env!("CARGO_PKG_VERSION"), thousands(evaluation.rows));
    let mut sentences = vec![match evaluation.privacy {
        Some(spent) => format!(
            "The patients of {} were analysed with htree {version} under differential privacy ({}).",
            counted(sites as u64, "site"),
            spent.planned
        ),
        None if sites > 1 => format!(
            "The patients of {sites} sites were analysed with htree {version}, from sums over the sites; no row left its site."
        ),
        None => format!("A table of {rows} rows was analysed in one place with htree {version}."),
    }];
    sentences.extend(
        analysis_sentences(evaluation)
            .into_iter()
            .chain(reliability_sentences(evaluation))
            .chain(mnar_sentences(evaluation)),
    );
    let draws = evaluation
        .regressions
        .iter()
        .map(|analysis| analysis.draws)
        .chain(evaluation.survival.iter().map(|curves| curves.draws));
    if draws.chain(evaluation.tables.iter().map(|table| table.draws)).any(|draws| draws > 1) {
        let values = if evaluation.not_at_random.is_empty() { "Values" } else { "Other values" };
        sentences.push(format!("{values} were assumed to be missing at random, and their imputations started from a model that all sites had trained together."));
    }
    html! { @if evaluation.analysis_count() > 0 { h2 { "Methods" } blockquote { (sentences.join(" ")) } } }
}
