//! Every statistic against R's answer for the pooled table, which `samples/reference/answers.R` has written.

use htree_tests::{Sheet, repository_text};

use super::results::{EXACT, Study};

fn sample(name: &str) -> String {
    repository_text(&format!("tests/samples/reference/{name}"))
}

fn study(plan: &str, policy: &str) -> Study {
    let patients = sample("patients.csv");
    let of_site = |site: char| {
        String::from_iter(patients.split_inclusive('\n').filter(|line| line.starts_with(['s', site])))
    };
    Study::of(plan, policy, ('1'..='5').map(of_site))
}

#[test]
fn exact_results_are_those_of_r() {
    let (study, answers) = (study(&sample("plan.toml"), EXACT), Sheet::parse(&sample("answers.csv")));
    let is_wrong = |answer: &Vec<String>| {
        let [file, key, column, value, tolerance] = &answer[..] else { panic!("{answer:?}") };
        let found = study.find(file, key, column);
        let is_right = found
            .is_some_and(|found| (found - value.parse::<f64>().unwrap()).abs() <= tolerance.parse().unwrap());
        (!is_right).then(|| format!("{column} of {key}: {found:?}, not {value}"))
    };
    let wrong = Vec::from_iter(answers.rows.iter().filter_map(is_wrong));
    assert!(answers.rows.len() > 100 && wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn secret_weights_keep_every_estimate_near_that_of_r() {
    let (study, answers) = (study(&sample("plan.toml"), ""), Sheet::parse(&sample("answers.csv")));
    let mut compared = 0;
    for answer in
        answers.rows.iter().filter(|answer| ["estimate", "value", "survival"].contains(&answer[2].as_str()))
    {
        let (file, key) = (&answer[0], &answer[1]);
        let Some(low) = (file != "tables").then(|| study.find(file, key, "low95")).flatten() else {
            continue;
        };
        let (found, right) = (study.figure(file, key, &answer[2]), answer[3].parse::<f64>().unwrap());
        assert!(found != right && (found - right).abs() < 0.5 * (found - low), "{key}: {found}, not {right}");
        compared += 1;
    }
    assert!(compared > 30, "{compared}");
}

#[test]
fn a_later_question_gets_the_answers_of_the_plan() {
    let plan = sample("plan.toml");
    let (settings, analyses) = plan.split_at(plan.find("[[").unwrap());
    let (planned, later) = (study(&plan, EXACT), study(settings, EXACT));
    later
        .sandbox
        .write("all.toml", analyses)
        .run("simulator ask --out out --policy policy.toml all.toml 0.csv 1.csv 2.csv 3.csv 4.csv");
    for file in ["regressions", "tables", "survival", "statistics", "flow"] {
        let [asked, planned] = [
            later.sandbox.text(&format!("out/answers/all/{file}.csv")),
            planned.sandbox.text(&format!("out/{file}.csv")),
        ];
        assert_eq!(asked, planned, "{file}");
    }
}
