//! A paragraph for a paper's methods section, from what was really run.

use htree_model::{Addition, ModelKind, Settings};
use htree_support::listing::listing;

use super::contents::{SiteReport, has_addition};
use crate::analyses::analysis_sentences;
use crate::format::{counted, thousands};
use crate::wording::{mnar_sentences, reliability_sentences};

fn model_name(Settings { model, .. }: &Settings) -> String {
    let name = match model.kind {
        ModelKind::Miwae => "MIWAE (Mattei and Frellsen, 2019)",
        ModelKind::NotMiwae => "not-MIWAE (Ipsen, Mattei and Frellsen, 2021)",
        ModelKind::Psmvae => "PSMVAE (Ghalebikesabi and others, 2021)",
        _ => "HTree-VAE (Khadem Charvadeh, Yi, Gönen and Faroughi)",
    };
    let stacking =
        if has_addition(model, Addition::Mixture) { ", blended with a Gaussian mixture" } else { "" };
    format!("the variational autoencoder {name}{stacking}")
}

fn training_sentences(report: &SiteReport, settings: &Settings) -> String {
    let study = report.evaluation;
    let (rounds, seed) = (counted(report.fit_evaluation().rounds.into(), "round"), settings.seed);
    let masks = if report.occasion.study.as_ref().is_some_and(|membership| membership.is_masked) {
        " with secure aggregation"
    } else {
        ""
    };
    let (rows, sites) = (thousands(study.rows), counted(study.sites as u64, "site"));
    let adapted = if has_addition(&settings.model, Addition::Adaptation) {
        " It was then adapted to this table's own rows."
    } else {
        ""
    };
    let start = format!("The model was {}", model_name(settings));
    match (study.privacy, &report.occasion.study) {
        (Some(spent), _) => format!(
            "{start}, trained on this table only for {rounds} (seed {seed}). Its predictions were combined, by cross-validation, with those of a Gaussian model{} fitted across {sites} to about {rows} patients under differential privacy ({}){masks}.",
            if study.rounds > 0 { " and a shallow network" } else { "" },
            spent.planned
        ),
        (None, Some(_)) => format!(
            "{start}, trained by federated averaging{masks} on {rows} rows at {sites} for {rounds} (seed {seed}); no row left its site.{adapted}"
        ),
        (None, None) => {
            format!("{start}, trained on {rows} rows in one place for {rounds} (seed {seed}).{adapted}")
        }
    }
}

pub(super) fn paragraph(report: &SiteReport) -> String {
    let (schema, fitted) = (report.model.schema(), report.fit_evaluation());
    let filled = Vec::from_iter(report.columns.iter().map(|column| column.filled).filter(|&count| count > 0));
    let mut sentences = vec![format!(
        "In a table of {}, {} in {} were replaced by single best guesses with htree {}.",
        counted(report.rows as u64, "row"),
        counted(filled.iter().sum(), "missing value"),
        counted(filled.len() as u64, "column"),
        env!("CARGO_PKG_VERSION")
    )];
    sentences.extend(fitted.settings.as_ref().map(|settings| training_sentences(report, settings)));
    for column in report.columns.iter().filter(|column| column.corrected + column.copied > 0) {
        let Some(pair) = column.schema_index.and_then(|index| schema.pair_of(index)) else { continue };
        let (name, surrogate, recorded) = (
            &column.name,
            report.column(pair.surrogate).name(),
            thousands(report.rows as u64 - column.missing),
        );
        sentences.push(match column.copied {
            0 => format!("{name}, recorded in {recorded} rows here, was predicted from the error-prone {surrogate} in {} more.", thousands(column.corrected)),
            copied => format!("No correction of {surrogate} improved on it, so it stands in for {name} in {}.", counted(copied, "row")),
        });
    }
    let ruled_columns =
        Vec::from_iter(std::collections::BTreeSet::from_iter(report.model.rules().map(|rule| &*rule.column)));
    sentences.extend((!ruled_columns.is_empty()).then(|| {
        format!("Filled values keep to skip logic, formulas or bounds for {}.", listing(&ruled_columns))
    }));
    sentences.extend(
        schema.patient().map(|patient_column| {
            format!("Rows with the same {patient_column} were treated as one patient's.")
        }),
    );
    sentences.extend(reliability_sentences(fitted));
    if report.evaluation.analysis_count() > 0 {
        sentences.push("The analyses did not use those guesses.".into());
        sentences.extend(analysis_sentences(report.evaluation));
    }
    sentences.extend(mnar_sentences(fitted));
    sentences.push(format!(
        "{} were assumed to be missing at random.",
        if fitted.not_at_random.is_empty() { "Values" } else { "Other values" }
    ));
    sentences.join(" ")
}
