//! What must hold of every stage, tried on the stored fits, which have one of each.

use htree_model::{Fit, NotAtRandom, Phase, Privacy, Question, Settings};
use htree_proto::unpack;
use serde_json::json;

use crate::stored_fits::{rows, stored_fits};

/// Each stored fit of a study, with the name of its stage.
fn fits(study: &str) -> impl Iterator<Item = (String, Fit)> {
    stored_fits(study).into_iter().map(|(_, path)| {
        let stage = path.file_name().unwrap().to_str().unwrap().split_once('-').unwrap().1.to_owned();
        (stage, unpack(&std::fs::read(path).unwrap()).unwrap())
    })
}

fn plan_of(fit: &Fit) -> Settings {
    serde_json::from_value(serde_json::to_value(fit).unwrap()["settings"].take()).unwrap()
}

#[test]
fn a_site_answers_a_request_only_under_a_plan_that_asks_it() {
    for (stage, fit) in ["ordinary", "network", "private"].into_iter().flat_map(fits) {
        let Some(question) = fit.question() else { continue };
        let is_accepted_after = |change: fn(&mut Settings)| {
            let mut plan = plan_of(&fit);
            change(&mut plan);
            question.check(&plan).is_ok()
        };
        assert!(is_accepted_after(|_| ()), "{stage}");
        assert_eq!(question.topic(), fit.topic(), "{stage}");
        assert!(
            !is_accepted_after(|plan| plan.privacy = plan.privacy.xor(Some(Privacy::new(1.0)))),
            "{stage}"
        );
        let is_a_regression = fit.progress().phase == Phase::Regressions;
        let with_other_terms = |plan: &mut Settings| {
            plan.regressions.iter_mut().for_each(|regression| regression.terms.push("other".into()));
        };
        assert_eq!(is_accepted_after(with_other_terms), !is_a_regression, "{stage}");
        let with_other_shifts = |plan: &mut Settings| {
            plan.not_at_random.values_mut().for_each(|shift| *shift = NotAtRandom::Shift(123.0));
        };
        let has_shifts = plan_of(&fit).privacy.is_none() && !plan_of(&fit).not_at_random.is_empty();
        assert_eq!(is_accepted_after(with_other_shifts), !has_shifts, "{stage}");
    }
}

#[test]
fn a_kind_of_request_that_a_site_does_not_know_is_refused() {
    let (_, fit) = fits("ordinary").find(|(stage, _)| stage == "counting").unwrap();
    let mut question = serde_json::to_value(fit.question()).unwrap();
    assert!(serde_json::from_value::<Question>(question.clone()).is_ok());
    for unknown in [json!("Rows"), json!({ "Private": { "cost": 0.1, "measure": "Rows" } })] {
        question["task"] = unknown;
        let refusal = serde_json::from_value::<Question>(question.clone()).err().unwrap();
        assert!(refusal.to_string().contains("unknown variant `Rows`"), "{refusal}");
    }
}

#[test]
fn a_stage_that_is_given_up_leads_to_the_next_topic_and_in_the_end_to_a_usable_model() {
    for (stage, mut fit) in ["ordinary", "network", "private"].into_iter().flat_map(fits) {
        let next_topic = match stage.split('-').next().unwrap() {
            "calling" | "counting" | "measuring" | "shaping" | "filling" | "training" | "survey" | "zoom"
            | "gaussian" | "done" => {
                assert!(!fit.skip_topic(), "{stage}");
                continue;
            }
            "subgrouping" | "descent" => Some(Phase::Calibration),
            "calibrating" => Some(Phase::Evaluation),
            "blending" | "evaluating" => Some(Phase::Subgroups),
            "refining" => Some(Phase::Refits),
            "pairs" => Some(Phase::Regressions),
            "refitting" | "selecting" | "analysing" | "regression" => None,
            unknown => panic!("{unknown}"),
        };
        assert!(fit.skip_topic(), "{stage}");
        assert_eq!(fit.topic(), next_topic, "{stage}");
        assert!(fit.evaluation().warnings.last().unwrap().starts_with("A site left"), "{stage}");
        while fit.skip_topic() {}
        let completed = fit.model().expect(&stage).complete(&rows("a")).expect(&stage);
        let imputed =
            Vec::from_iter(completed.iter().flat_map(|row| &row.guesses).map(|(_, guess)| guess.cell()));
        assert!(!imputed.is_empty() && imputed.iter().all(|value| value.is_finite()), "{stage}");
    }
}

#[test]
fn a_fit_can_be_stored_as_json_too() {
    for (stage, fit) in ["ordinary", "network", "private"].into_iter().flat_map(fits) {
        let stored = serde_json::to_string(&fit).unwrap();
        assert!(
            serde_json::to_string(&serde_json::from_str::<Fit>(&stored).expect(&stage)).unwrap() == stored,
            "{stage}"
        );
    }
}
