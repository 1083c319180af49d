//! A coordinator and its sites as real processes.

use htree_tests::{QUICK, Sandbox, clinic, real_data};

#[test]
fn a_study_runs_from_init_to_impute() {
    let sandbox = Sandbox::default();
    sandbox
        .write("north.csv", clinic(200, 1))
        .write("south.csv", clinic(100, 2))
        .study(QUICK, &["north", "south"]);
    assert_eq!(sandbox.status()["phase"], "enrolling");
    let (north, south) = (sandbox.agent("north"), sandbox.agent("south"));
    sandbox.run("coordinator serve study");
    let (north, _) = (north.succeeds(), south.succeeds());

    let input = sandbox.sheet("north.csv");
    sandbox.sheet("north.completed.csv").assert_completes(&input, |_, cell| cell.is_empty());
    let missing = |name| input.column(name).iter().filter(|cell| cell.is_empty()).count();
    assert!(
        north.stdout.contains(&format!(
            "{} cells filled, {} values corrected",
            missing("sex") + missing("height"),
            missing("weight")
        )),
        "{north:?}"
    );
    assert!(north.stderr.contains("MB received"), "{north:?}");
    assert!(sandbox.read("north.state/model.safetensors") == sandbox.read("study/model.safetensors"));
    assert!(sandbox.path("north.report.html").exists() && sandbox.path("study/report.html").exists());
    let status = sandbox.status();
    assert_eq!(
        (&status["phase"], &status["round"], &status["rounds"]),
        (&"finished".into(), &8.into(), &8.into())
    );
    assert_eq!(status["sites"][1]["state"], "has the model");

    sandbox.run("site-agent impute --model north.state/model.safetensors --data north.csv --out again.csv");
    assert_eq!(sandbox.text("again.csv"), sandbox.text("north.completed.csv"));
    sandbox.run("simulator run --out simulated --plan plan.toml north.csv south.csv");
    assert!(sandbox.read("simulated/model.safetensors") == sandbox.read("study/model.safetensors"));
}

#[test]
fn alone_and_pooled_train_the_same_model_on_any_number_of_threads() {
    let sandbox = Sandbox::default();
    sandbox.write("local.csv", clinic(3000, 1)).write("plan.toml", QUICK);
    sandbox.run("RAYON_NUM_THREADS=1 site-agent --data local.csv --alone --plan plan.toml");
    sandbox.run("RAYON_NUM_THREADS=3 simulator run --pooled --out pooled --plan plan.toml local.csv");
    assert!(sandbox.read("local.alone/model.safetensors") == sandbox.read("pooled/model.safetensors"));
    assert_eq!(sandbox.text("local.completed.csv"), sandbox.text("pooled/local.completed.csv"));
}

#[test]
#[cfg_attr(not(real_data), ignore = "set HTREE_DATA to the folder of real tables")]
fn four_hospitals_complete_their_heart_tables() {
    let (sandbox, sites) = (Sandbox::default(), ["cleveland", "hungarian", "switzerland", "va"]);
    sandbox.study("[missing]\nchol = [\"0\"]\n[training]\nrounds = 20", &sites);
    let agents = sites.map(|site| {
        sandbox
            .write(
                &format!("{site}.csv"),
                std::fs::read(real_data(&format!("uci_heart/{site}.csv"))).unwrap(),
            )
            .agent(site)
    });
    sandbox.run("coordinator serve study");
    for (site, agent) in sites.into_iter().zip(agents) {
        agent.succeeds();
        let completed = sandbox.sheet(&format!("{site}.completed.csv"));
        completed.assert_completes(&sandbox.sheet(&format!("{site}.csv")), |column, cell| {
            cell == "?" || (column, cell) == ("chol", "0")
        });
        assert!(completed.numbers("thal").iter().all(|code| [3.0, 6.0, 7.0].contains(code)));
        assert!(
            completed.numbers("chol").iter().all(|chol| (80.0..610.0).contains(chol) && chol.fract() == 0.0)
        );
    }
}
