//! The paper's study, and its kinds of model on other tables.

use htree_tests::{Sandbox, clinic, eventually};

#[test]
fn an_interrupted_study_resumes_and_reports_the_same() {
    let (sandbox, study) = (
        Sandbox::default(),
        "simulator paper --replicates 4 --only htree-paper --only surrogate --only bayes-limit",
    );
    let mut interrupted = sandbox.start(&format!("{study} --out cut"));
    eventually("a fit is stored", || sandbox.path("cut/replicates.csv").exists());
    interrupted.kill();
    assert!(!sandbox.run(&format!("{study} --out cut")).stderr.contains("12 fits to do"));
    sandbox.run(&format!("{study} --out whole"));
    assert_eq!(sandbox.text("cut/replicates.csv"), sandbox.text("whole/replicates.csv"));

    let (table, report) = (sandbox.sheet("cut/replicates.csv"), sandbox.text("cut/report.html"));
    assert_eq!(table.column("kind"), [["bayes-limit"; 4], ["htree-paper"; 4], ["surrogate"; 4]].concat());
    for (column, published) in
        [("overall_mse", 3.052), ("measurement_error_mse", 0.172), ("imputation_mse", 4.055)]
    {
        let mut errors: Vec<f64> =
            table.column(column)[4..8].iter().map(|cell| cell.parse().unwrap()).collect();
        errors.sort_by(f64::total_cmp);
        // The errors have a long tail, which would decide the mean of so few.
        let median = (errors[1] + errors[2]) / 2.0;
        assert!(median < published && report.contains(&format!("paper: {published}")), "{column}: {median}");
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
        let height =
            evaluation["columns"].as_array().unwrap().iter().find(|own| own["column"] == "height").unwrap();
        assert!(
            height["error"].as_f64().unwrap() < 0.7 * height["baseline"].as_f64().unwrap(),
            "{plan}: {height}"
        );
    }
    sandbox
        .write("plan.toml", "model.guess_draws = 5")
        .refuses("simulator run --out out --plan plan.toml a.csv", &["does nothing"]);
}
