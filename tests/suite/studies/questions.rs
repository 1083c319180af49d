//! Further questions through `simulator ask`: what their answers say, and what they rest on.

use htree_tests::{Dice, QUICK, Sandbox, TINY, clinic, table};
use serde_json::Value;

const RUN: &str = "simulator run --out out --plan plan.toml a.csv b.csv";
const WEIGHT: &str = "[[regression]]\noutcome = 'weight'\nterms = ['height']\n";

/// A finished study of two sites, each with so many `rows`.
fn study(plan: &str, header: &str, rows: usize, mut line: impl FnMut(usize, &mut Dice) -> String) -> Sandbox {
    let sandbox = Sandbox::default();
    for (seed, site) in (1..).zip(["a", "b"]) {
        sandbox.write(&format!("{site}.csv"), table(header, rows, seed, &mut line));
    }
    sandbox.write("plan.toml", plan).run(RUN);
    sandbox
}

fn clinics(plan: &str) -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox.write("a.csv", clinic(300, 1)).write("b.csv", clinic(200, 2)).write("plan.toml", plan).run(RUN);
    sandbox
}

fn ask_line(name: &str) -> String {
    format!("simulator ask --out out {name}.toml a.csv b.csv")
}

/// Asks a question, and gives its evaluation.
#[track_caller]
fn ask(sandbox: &Sandbox, name: &str, text: &str) -> Value {
    sandbox.write(&format!("{name}.toml"), text).run(&ask_line(name));
    sandbox.json(&format!("out/answers/{name}/evaluation.json"))
}

/// Asserts that the first term of the first regression is within three standard errors of the `truth`, and that those are at most `widest`.
#[track_caller]
fn assert_finds(evaluation: &Value, truth: f64, widest: f64) {
    let found = &evaluation["regressions"][0]["pooled"]["coefficients"][1];
    let [estimate, error] = ["estimate", "standard_error"]
        .map(|key| found[key].as_f64().unwrap_or_else(|| panic!("{evaluation:#}")));
    assert!(
        (estimate - truth).abs() < 3.0 * error && error < widest,
        "{estimate} with {error} is not {truth}"
    );
}

#[test]
fn an_answer_is_right_names_its_sites_and_changes_nothing_else() {
    let sandbox = clinics(QUICK);
    let stored = || {
        ["model.safetensors", "evaluation.json", "a.completed.csv"]
            .map(|name| sandbox.read(&format!("out/{name}")))
    };
    let before = stored();
    assert_finds(&ask(&sandbox, "first", WEIGHT), 0.9, 0.06);
    let first = sandbox.read("out/answers/first/regressions.csv");
    assert!(
        sandbox
            .sheet("out/answers/first/regressions.csv")
            .column("sites")
            .iter()
            .all(|sites| *sites == "a; b")
    );

    // The refits are kept, and the secret weights are those of the analysis, so asking again shows nothing new.
    let sums = || sandbox.audit_entries("out/simulation.state/a.state", "masked share").len();
    let before_second = sums();
    ask(&sandbox, "second", WEIGHT);
    assert!(sandbox.read("out/answers/second/regressions.csv") == first && stored() == before);
    let after_second = sums();
    assert!(after_second > before_second);
    assert!(sandbox.run(&ask_line("first")).stderr.contains("answered earlier") && sums() == after_second);
    sandbox
        .write("first.toml", WEIGHT.replace("height", "age"))
        .refuses(&ask_line("first"), &["results never change"]);
}

#[test]
fn a_faulty_question_is_refused_at_once() {
    let sandbox = clinics(QUICK);
    for (text, words) in [
        (WEIGHT.replace("height", "heigth"), "heigth"),
        (WEIGHT.replace("height", "id"), "\"id\""),
        (format!("seed = 2\n{WEIGHT}"), "unknown key `seed`"),
        (String::new(), "asks for no analysis"),
    ] {
        sandbox.write("review.toml", text).refuses(&ask_line("review"), &["review.toml", words]);
    }
    assert!(sandbox.audit_entries("out/simulation.state/a.state", "question").is_empty());
    sandbox
        .write("review.toml", WEIGHT)
        .refuses("simulator ask --out none review.toml a.csv", &["holds no model"]);
}

#[test]
fn columns_without_gaps_need_no_draws_and_counts_may_have_been_taken_for_codes() {
    let sandbox = study(TINY, "treated,falls,other", 1500, |_, dice| {
        let treated = dice.chance(0.5);
        let falls = (0..6).filter(|_| dice.chance(if treated { 0.1 } else { 0.2 })).count();
        let other = dice.normal();
        format!("{},{falls},{}", u8::from(treated), dice.or_missing(0.3, format!("{other:.2}")))
    });
    let answer = ask(
        &sandbox,
        "falls",
        "[[regression]]\noutcome = 'falls'\nterms = ['treated']\nfamily = 'poisson'\nrobust = true",
    );
    assert_finds(&answer, 0.5f64.ln(), 0.06);
    assert_eq!(answer["regressions"][0]["draws"], 1);
}

/// With so many columns the mixture holds only some. The others' gaps depend on the outcome, so the complete rows would be biased.
#[test]
fn a_column_that_the_mixture_left_out_is_imputed_as_well_as_a_planned_one() {
    const CODES: usize = 40;
    let header = format!("{},y,z", Vec::from_iter((0..CODES).map(|code| format!("code{code}"))).join(","));
    let sandbox = study(TINY, &header, 1200, |_, dice| {
        let codes = Vec::from_iter((0..CODES).map(|_| char::from(b'a' + dice.below(12) as u8).to_string()));
        let z = dice.below(12);
        let y = f64::from(z == 1) * 2.0 + dice.normal();
        format!(
            "{},{y:.2},{}",
            codes.join(","),
            dice.or_missing(if y > 1.0 { 0.6 } else { 0.1 }, format!("k{z:02}"))
        )
    });
    assert_finds(&ask(&sandbox, "review", "[[regression]]\noutcome = 'y'\nterms = ['z']"), 2.0, 0.2);
}

#[test]
fn a_second_wave_of_validation_needs_no_new_training() {
    const DOSE: &str = "[[regression]]\noutcome = 'stay'\nterms = ['dose']\n";
    let mut doses = Vec::new();
    let sandbox =
        study(&format!("gold.dose = 'reported'\n{TINY}"), "reported,stay,dose", 1000, |row, dice| {
            let dose = dice.normal();
            doses.push(format!("{dose:.2}"));
            format!(
                "{:.2},{:.2},{}",
                dose + dice.normal(),
                0.5 * dose + dice.normal(),
                if row % 20 == 0 { &doses[doses.len() - 1] } else { "" }
            )
        });
    let first = ask(&sandbox, "wave", &format!("validation.next = 500\n{DOSE}"));
    for (site, doses) in ["a", "b"].into_iter().zip(doses.chunks(1000)) {
        let (list, old) = (
            sandbox.sheet(&format!("out/answers/wave/{site}.validate.csv")),
            sandbox.sheet(&format!("{site}.csv")),
        );
        let (chosen, chances) = (list.column("validate"), list.column("probability"));
        let line = |(row, cells): (usize, &Vec<String>)| {
            format!(
                "{},{},{},{}\n",
                cells[0],
                cells[1],
                if chosen[row] == "1" { &doses[row] } else { &cells[2] },
                chances[row]
            )
        };
        sandbox.write(
            &format!("{site}.csv"),
            format!(
                "reported,stay,dose,chance\n{}",
                String::from_iter(old.rows.iter().enumerate().map(line))
            ),
        );
    }
    let second = ask(&sandbox, "final", &format!("validation.probability = 'chance'\n{DOSE}"));
    let error = first["regressions"][0]["pooled"]["coefficients"][1]["standard_error"].as_f64().unwrap();
    assert_finds(&second, 0.5, 0.7 * error);
    assert!(
        second["warnings"].to_string().contains("The table of b has changed")
            && !first["warnings"].to_string().contains("has changed")
    );
}

#[test]
fn an_answer_says_that_a_table_has_changed_a_unit_or_lost_a_column() {
    let sandbox = clinics(QUICK);
    let original = sandbox.sheet("a.csv");
    let in_metres = |row: &Vec<String>| {
        let height = row[3].parse().map_or(String::new(), |height: f64| format!("{:.3}", height / 100.0));
        format!("{},{},{height},{},{}\n", row[0], row[1], row[4], row[5])
    };
    sandbox.write(
        "a.csv",
        format!("id,sex,height,reported,weight\n{}", String::from_iter(original.rows.iter().map(in_metres))),
    );
    let warnings =
        ask(&sandbox, "review", &WEIGHT.replace("'height'", "'height', 'age'"))["warnings"].to_string();
    assert!(warnings.contains(r#"In \"height\", a has values that may be in another unit"#), "{warnings}");
    assert!(
        warnings.contains(r#"\"age\" is absent or unreadable at a,"#) && !warnings.contains("table of b"),
        "{warnings}"
    );
}

#[test]
fn a_table_answers_only_so_many_different_analyses() {
    let sandbox = clinics(QUICK);
    sandbox
        .write("policy.toml", "max_analyses = 1")
        .write("first.toml", WEIGHT)
        .run(&format!("{} --policy policy.toml", ask_line("first")));
    ask(&sandbox, "same", WEIGHT);
    sandbox
        .write("other.toml", WEIGHT.replace("height", "age"))
        .refuses(&ask_line("other"), &["`max_analyses`"]);
    sandbox
        .write("policy.toml", "allow_regressions = false")
        .refuses(&ask_line("other"), &["refused by", "`allow_regressions`"]);
    sandbox.write("policy.toml", "max_analyses = 2").run(&ask_line("other"));
}

#[test]
fn a_private_question_needs_its_own_budget_and_counts_against_the_limit() {
    let plan = format!("continuous = ['x', 'y']\nprivacy.epsilon = 4\n{TINY}");
    let sandbox = study(&plan, "x,y", 3000, |_, dice| {
        let x = dice.normal();
        format!("{x:.2},{:.2}", 0.5 * x + dice.normal())
    });
    let (question, limited) = ("[[regression]]\noutcome = 'y'\nterms = ['x']\n", |name| {
        format!("{} --policy policy.toml", ask_line(name))
    });
    sandbox
        .write("policy.toml", "max_epsilon = 10")
        .write("open.toml", question)
        .refuses(&limited("open"), &["[privacy]"]);
    for name in ["first", "second"] {
        sandbox.write(&format!("{name}.toml"), format!("privacy.epsilon = 5\n{question}"));
    }
    sandbox.run(&limited("first"));
    // The noise is the sites' own secret, so this allows for far more than three standard errors.
    let slope: f64 =
        sandbox.sheet("out/answers/first/regressions.csv").column("estimate")[1].parse().unwrap();
    assert!((slope - 0.5).abs() < 0.25, "{slope}");
    sandbox.refuses(&limited("second"), &["`max_epsilon`", "epsilon 14"]);
    let rerun = "site-agent --data a.csv --state out/simulation.state/a.state";
    assert!(!sandbox.run(rerun).stdout.contains("stale"));
    assert!(sandbox.write("a.csv", sandbox.text("a.csv") + "1,1\n").run(rerun).stdout.contains("are stale"));
}

#[test]
fn results_without_a_coordinator_can_be_asked_too() {
    let sandbox = clinics(QUICK);
    let kept = ask(&sandbox, "kept", WEIGHT);
    // Earlier releases left no state behind.
    std::fs::remove_dir_all(sandbox.path("out/simulation.state")).unwrap();
    assert_finds(&ask(&sandbox, "adopted", WEIGHT), 0.9, 0.06);
    sandbox.run(&format!("{RUN} --pooled"));
    assert_finds(&ask(&sandbox, "pooled", WEIGHT), 0.9, 0.06);
    assert_eq!(sandbox.json("out/answers.1/kept/evaluation.json"), kept);
}

#[test]
fn a_plan_can_list_the_columns_to_keep() {
    let sandbox = clinics(&format!("columns = ['age']\n{QUICK}{WEIGHT}"));
    let named = sandbox.run("site-agent audit out/simulation.state/a.state").stdout;
    assert!(
        ["age", "height", "reported", "weight"].iter().all(|name| named.contains(name))
            && !named.contains("sex"),
        "{named}"
    );
    assert_eq!(sandbox.sheet("out/a.completed.csv").column("sex"), sandbox.sheet("a.csv").column("sex"));
}
