//! The paper's study, and its kinds of model on other tables.

use htree_tests::{Sandbox, clinic};

const REPLICATES: usize = 4;

#[test]
fn a_study_resumes_from_its_table_and_its_mean_errors_agree_with_the_papers() {
    let sandbox = Sandbox::default();
    let run = |out: &str, replicates: usize| {
        let methods = "--only htree-paper --only surrogate --only bayes-limit";
        sandbox.run(&format!("simulator paper --out {out} --replicates {replicates} {methods}")).stderr
    };
    // The table is written whole after each fit, so a kill leaves just what a shorter run does.
    run("cut", 1);
    assert!(run("cut", 2).contains(" 3 fits to do"));
    run("whole", REPLICATES);
    let (table, report) = (sandbox.sheet("whole/replicates.csv"), sandbox.text("whole/report.html"));
    let first_two = table.rows.iter().filter(|row| ["1", "2"].contains(&row[0].as_str()));
    assert!(first_two.eq(&sandbox.sheet("cut/replicates.csv").rows));

    let kinds = ["bayes-limit", "htree-paper", "surrogate"];
    assert_eq!(table.column("kind"), kinds.map(|kind| [kind; REPLICATES]).concat());
    // The paper's mean, and the standard deviation over 100 of our replicates, both from docs/paper.md.
    for (column, published, deviation) in [
        ("overall_mse", 3.052, 0.69),
        ("measurement_error_mse", 0.172, 0.028),
        ("imputation_mse", 4.055, 0.92),
    ] {
        let errors = &table.column(column)[REPLICATES..2 * REPLICATES];
        let mean = errors.iter().map(|cell| cell.parse::<f64>().unwrap()).sum::<f64>() / REPLICATES as f64;
        let standard_error = deviation / (REPLICATES as f64).sqrt();
        assert!((mean - published).abs() < 2.5 * standard_error, "{column}: {mean}");
        assert!(report.contains(&format!("paper: {published}")), "{column}");
    }
    assert_eq!(report.matches("<svg").count(), 1 + 4 + 3 + 3);
    sandbox.refuses("simulator paper --out cut --only miwea", &["no method \"miwea\"", "miwae/pooled"]);
    sandbox.write("cut/replicates.csv", "a,b\n").refuses("simulator paper --out cut", &["cannot resume"]);
}

#[test]
fn every_kind_and_every_averaging_learns_from_two_sites() {
    let sandbox = Sandbox::default();
    sandbox.write("a.csv", clinic(400, 1)).write("b.csv", clinic(300, 2));
    for plan in [
        "model.kind = \"htree-paper\"\nmodel.bound_draws = 2\nmodel.guess_draws = 20",
        "model.kind = \"miwae\"",
        "model.kind = \"not-miwae\"",
        "model.kind = \"psmvae\"",
        "model.without = [\"mixture\"]\ntraining.averaging = \"fedprox\"",
    ] {
        sandbox.write(
            "plan.toml",
            format!("gold.weight = \"reported\"\nmodel.width = 16\ntraining.rounds = 25\n{plan}"),
        );
        sandbox.run("simulator run --out out --plan plan.toml a.csv b.csv");
        sandbox
            .sheet("out/a.completed.csv")
            .assert_completes(&sandbox.sheet("a.csv"), |_, cell| cell.is_empty());
        let evaluation = sandbox.json("out/evaluation.json");
        let height = evaluation["columns"]
            .as_array()
            .unwrap()
            .iter()
            .find(|column| column["column"] == "height")
            .unwrap();
        assert!(
            height["error"].as_f64().unwrap() < 0.7 * height["baseline"].as_f64().unwrap(),
            "{plan}: {height}"
        );
    }
    sandbox
        .write("plan.toml", "model.guess_draws = 5")
        .refuses("simulator run --out out --plan plan.toml a.csv", &["does nothing"]);
}
