//! What leaves a site, as its audit log and the coordinator's files show it.

use base64::prelude::{BASE64_STANDARD, Engine};
use htree_model::{Column, Fit, Learner, Pair, Phase, Rows, Schema, Settings};
use htree_tests::{Dice, QUICK, Running, Sandbox, clinic, eventually};
use serde_json::Value;

const TEXT_MARKERS: [&str; 3] = ["ZQ-770431", "kuruxia", "fell off a zeppelin"];
const EXTREME: f64 = 8_675_309.0;

/// A clinic with a note and a diagnosis, in whose first row the markers are planted.
fn marked(seed: u64, is_marked: bool) -> String {
    let line = |(row, line): (usize, &str)| match row {
        0 => format!("{line},note,diagnosis\n"),
        1 if is_marked => {
            format!("{},F,50,{EXTREME},60.0,63.0,{},{}\n", TEXT_MARKERS[0], TEXT_MARKERS[2], TEXT_MARKERS[1])
        }
        _ => format!("{line},seen on day {seed}-{row},{}\n", ["flu", "gout"][row % 2]),
    };
    clinic(80, seed).lines().enumerate().map(line).collect()
}

/// The markers as text and as every kind of number, each also in UTF-16, hexadecimal and base64.
fn needles() -> Vec<Vec<u8>> {
    let mut plain: Vec<Vec<u8>> = TEXT_MARKERS.iter().map(|text| text.as_bytes().to_vec()).collect();
    plain.push(EXTREME.to_string().into());
    let wide: Vec<Vec<u8>> =
        plain.iter().map(|text| text.iter().flat_map(|&byte| [byte, 0]).collect()).collect();
    let whole = EXTREME as i64;
    for bits in [EXTREME.to_bits(), whole as u64, (whole << 28) as u64] {
        plain.extend([bits.to_le_bytes().to_vec(), bits.to_be_bytes().to_vec()]);
    }
    plain.extend([(EXTREME as f32).to_le_bytes().to_vec(), (EXTREME as f32).to_be_bytes().to_vec()]);
    let encoded = plain.iter().filter(|bytes| bytes.len() >= 7).flat_map(|bytes| {
        let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        let shifted = |skip: usize| BASE64_STANDARD.encode(&bytes[skip..][..(bytes.len() - skip) / 3 * 3]);
        (0..3)
            .map(shifted)
            .chain([hex])
            .filter(|text| text.len() >= 8 && text.matches(['A', '0']).count() < 5)
    });
    encoded.map(String::into_bytes).chain(wide).chain(plain.clone()).collect()
}

fn holds_a_marker(bytes: &[u8]) -> bool {
    needles().iter().any(|needle| bytes.windows(needle.len()).any(|window| window == needle))
}

fn entries(sandbox: &Sandbox, folder: &str) -> Vec<Value> {
    sandbox
        .text(&format!("{folder}/audit.jsonl"))
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

/// A finished study of the marked site `a` and of `b`, and what the coordinator printed.
fn study(plan: &str, policy: &str) -> (Sandbox, String) {
    let sandbox = Sandbox::default();
    sandbox.write("a.csv", marked(1, true)).write("b.csv", marked(2, false)).write("policy.toml", policy);
    sandbox.study(plan, &["a", "b"]);
    let coordinator = sandbox.start("coordinator serve study --verbose");
    let agent = |site| {
        sandbox.start(&format!("site-agent --data {site}.csv --invite {site}.invite --policy policy.toml"))
    };
    drop(["a", "b"].map(agent).map(Running::succeeds));
    let finished = coordinator.succeeds();
    (sandbox, finished.stdout + &finished.stderr)
}

#[test]
fn no_marker_leaves_a_site_even_if_it_is_exact_and_unmasked_and_masks_do_not_change_an_exact_model() {
    let unmasked = format!("{QUICK}[federation]\nsecure_aggregation = false");
    let studies = [
        study(QUICK, "exact = true"),
        study(&unmasked, "exact = true\nrequire_secure_aggregation = false"),
        study(QUICK, ""),
    ];
    for ((sandbox, printed), kind) in studies.iter().zip(["masked share", "share", "masked share"]) {
        assert!(holds_a_marker(&sandbox.read("a.csv")) && !holds_a_marker(printed.as_bytes()));
        for file in sandbox.path("study").read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            assert!(!holds_a_marker(&std::fs::read(&file).unwrap()), "{file:?}");
        }

        // The site's log holds the decoded messages, and it holds all that the coordinator got.
        let (sent, received) = (entries(sandbox, "a.state"), entries(sandbox, "study"));
        let from_a: Vec<_> =
            received.iter().filter(|entry| entry["site"] == "a" && entry["bytes"].is_u64()).collect();
        assert!(
            from_a.len() > 20
                && from_a.iter().all(|arrived| sent.iter().any(|entry| entry["digest"] == arrived["digest"]))
        );
        assert!(sent.iter().filter(|entry| entry["kind"] == kind).count() > 20);
        for mut entry in sent {
            let values = entry["content"]["values"].take();
            assert_eq!(values.is_string(), entry["kind"] == "share");
            let values = BASE64_STANDARD.decode(values.as_str().unwrap_or_default()).unwrap();
            assert!(!holds_a_marker(&values) && !holds_a_marker(entry.to_string().as_bytes()), "{entry}");
        }
    }
    let [masked, unmasked, weighted] = studies.map(|(sandbox, _)| sandbox.read("study/model.safetensors"));
    assert!(masked == unmasked && masked != weighted);
}

#[test]
fn both_logs_are_verified_and_summed_up_and_hold_no_secret() {
    let (sandbox, printed) = study(&format!("{QUICK}[federation]\nmin_sites = 2"), "");
    let head = &printed.split("the audit log ends in ").nth(1).unwrap()[..64];
    let summary = sandbox.run(&format!("coordinator audit study --head {head}")).stdout;
    assert!(
        ["invite", "certificate", "seed", "model", "Sites: a, b"].iter().all(|word| summary.contains(word))
    );
    let summary = sandbox.run("site-agent audit a.state").stdout;
    assert!(
        summary.contains("without masks: 0") && summary.contains(r#""diagnosis": ["flu", "gout"]"#),
        "{summary}"
    );

    let token = sandbox.text("a.invite").split("token = \"").nth(1).unwrap()[..64].to_owned();
    let key = sandbox.text("a.state/site.key").lines().nth(1).unwrap().to_owned();
    let log = sandbox.text("a.state/audit.jsonl");
    for text in [&log, &sandbox.text("study/audit.jsonl"), &printed] {
        assert!(!text.contains(&token) && !text.contains(&key));
    }

    sandbox.start(&format!("site-agent audit a.state --head {head}")).fails(1, &["cut or written anew"]);
    sandbox.write("a.state/audit.jsonl", log.replace("gout", "none"));
    sandbox.start("site-agent audit a.state").fails(1, &["audit.jsonl, line 3", "hash chain breaks"]);
    sandbox.refuses("site-agent audit b.csv.missing", &["check the path"]);
}

fn fit_and_learner() -> (Fit, Learner) {
    let columns = ["x", "surrogate", "gold"].map(Column::continuous).into();
    let schema = Schema::new(columns, vec![Pair { gold: 2, surrogate: 1 }]).unwrap();
    let (mut dice, mut settings) = (Dice::new(1), Settings::default());
    settings.training.rounds = Some(2);
    let cells = (0..200).flat_map(|_| [dice.normal(); 3]).collect::<Vec<_>>();
    let rows = Rows::new(3, cells.iter().map(|cell| (cell + 0.3 * dice.normal()) as f32).collect());
    (Fit::new(schema, settings, 2).unwrap(), Learner::new(rows, "site"))
}

#[test]
fn a_round_among_other_sites_gets_another_answer_and_any_later_topic_can_be_skipped() {
    let (mut fit, mut learner) = fit_and_learner();
    while let Some(question) = fit.question() {
        let topic = question.topic();
        assert_eq!(fit.topic(), topic);
        learner.vary(7);
        let varied = learner.answer(&question).unwrap();
        learner.vary(0);
        let answer = learner.answer(&question).unwrap();
        assert_eq!(varied != answer, topic.is_none());

        let mut skipping = fit.clone();
        assert_eq!(skipping.skip_topic(), topic.is_some_and(|topic| topic != Phase::Statistics));
        while skipping.skip_topic() {}
        if let Some(model) = skipping.model() {
            assert_eq!(model.complete(&Rows::new(3, vec![1.0, 1.0, f32::NAN])).unwrap()[0].guesses.len(), 1);
        }
        fit.absorb(&answer).unwrap();
    }
}

#[test]
fn a_site_that_leaves_after_training_is_not_given_away_by_asking_the_others_again() {
    let (sandbox, sites) = (Sandbox::default(), ["a", "b", "c"]);
    (1..).zip(sites).for_each(|(seed, site)| _ = sandbox.write(&format!("{site}.csv"), clinic(80, seed)));
    sandbox.study(&format!("{QUICK}[federation]\nmin_sites = 2"), &sites);
    // Eight sums of statistics, nine of training, and two for the subgroups.
    sandbox.write("policy.toml", "max_sums = 19");
    let c = sandbox.start("site-agent --data c.csv --invite c.invite --policy policy.toml");
    let (_coordinator, others) =
        (sandbox.start("coordinator serve study"), ["a", "b"].map(|site| sandbox.agent(site)));
    c.fails(2, &["`max_sums`"]);
    for finished in others.map(Running::succeeds) {
        assert!(finished.stdout.contains("the search for subgroups was cut short"), "{finished:#?}");
    }
    eventually("the others are shown to have gone on", || {
        sandbox.status()["attendance"][1]["phase"] == "calibration"
    });
}

#[test]
fn a_site_itself_refuses_a_second_roster_for_a_topic() {
    let (sandbox, _) = study(QUICK, "");
    let mut state = sandbox.json("a.state/state.json");
    // A next study, in which the site recalls having had other peers.
    sandbox.run("coordinator next study");
    let coordinator = sandbox.start("coordinator serve study");
    coordinator.logs("enrolling");
    state["exposed"][0] = entries(&sandbox, "study").last().unwrap()["content"]["study"].clone();
    state["exposed"][1]["statistics"] = "0".repeat(64).into();
    sandbox.write("a.state/state.json", state.to_string());
    let _b = sandbox.start("site-agent --data b.csv --next-study");
    sandbox.start("site-agent --data a.csv --next-study").fails(1, &["already added its statistics"]);
}

#[test]
fn a_restart_does_not_sum_the_statistics_over_fewer_sites() {
    let (sandbox, sites) = (Sandbox::default(), ["a", "b", "c"]);
    (1..).zip(sites).for_each(|(seed, site)| _ = sandbox.write(&format!("{site}.csv"), clinic(50, seed)));
    sandbox
        .write("policy.toml", "max_sums = 1")
        .study(&format!("{QUICK}[federation]\nmin_sites = 2"), &sites);
    let _others = ["a", "b"].map(|site| sandbox.agent(site));
    let coordinator = sandbox.start("coordinator serve study");
    sandbox.refuses(
        "site-agent --data c.csv --invite c.invite --policy policy.toml",
        &["`max_sums`", "the audit log ends in"],
    );
    drop(coordinator);
    sandbox.run("coordinator revoke study c");
    sandbox.refuses(
        "coordinator serve study",
        &["c was revoked while the column statistics", "coordinator next"],
    );
}

#[test]
fn a_question_must_keep_to_the_plan() {
    let (question, mut other) = (fit_and_learner().0.question().unwrap(), Settings::default());
    assert!(question.check(&other).is_ok());
    other.training.held_out = Some(0.5);
    assert!(question.check(&other).is_err());
}
