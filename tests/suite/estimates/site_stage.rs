//! The site's own stage: what it learns, and its file.

use htree_tests::{Dice, QUICK, Sandbox, clinic, table};

/// Runs a study of sites `0`, `1`, ... with so many rows. `line` gets the site, and the plan skips `truth`.
pub(crate) fn study(
    plan: &str,
    header: &str,
    sizes: &[usize],
    line: impl Fn(usize, &mut Dice) -> String,
) -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox.write("plan.toml", format!("skip = [\"truth\"]\n{plan}"));
    let mut command = "simulator run --out out --plan plan.toml".to_owned();
    for (site, &rows) in sizes.iter().enumerate() {
        sandbox.write(&format!("{site}.csv"), table(header, rows, site as u64, |_, dice| line(site, dice)));
        command += &format!(" {site}.csv");
    }
    sandbox.write("printed", sandbox.run(&command).stdout);
    sandbox
}

/// The root mean squared error of a site's filled cells in `column`.
fn error(sandbox: &Sandbox, site: usize, column: &str) -> f64 {
    let (given, done) =
        (sandbox.sheet(&format!("{site}.csv")), sandbox.sheet(&format!("out/{site}.completed.csv")));
    let cells = given.column(column).into_iter().zip(done.numbers(column)).zip(done.numbers("truth"));
    let squares = Vec::from_iter(
        cells
            .filter(|((given, _), _)| given.is_empty())
            .map(|((_, imputed), truth)| (imputed - truth).powi(2)),
    );
    (squares.iter().sum::<f64>() / squares.len() as f64).sqrt()
}

#[test]
fn a_small_site_keeps_its_own_level_and_borrows_the_curve() {
    let sandbox = study("", "truth,x,y", &[1000, 1000, 60], |site, dice| {
        let x = dice.normal().clamp(-2.0, 2.0);
        let truth = 2.0 * (3.0 * x).cos() + if site == 2 { 4.0 } else { 0.0 };
        let y = format!("{:.2}", truth + 0.4 * dice.normal());
        format!("{truth:.2},{x:.2},{}", dice.or_missing(0.4, y))
    });
    let errors = [0, 1, 2].map(|site| error(&sandbox, site, "y"));
    assert!(errors.iter().all(|&error| error < 0.5), "{errors:?}");
}

#[test]
fn each_site_corrects_its_own_device_and_one_without_validation_rows_is_warned() {
    let sandbox = study("[gold]\ngold = \"read\"", "truth,gold,read", &[500, 500, 100], |site, dice| {
        let truth = 50.0 + 10.0 * dice.normal();
        let read = truth + dice.normal() + if site == 1 { 6.0 } else { 0.0 };
        format!(
            "{truth:.1},{},{read:.1}",
            dice.or_missing(if site == 2 { 1.0 } else { 0.8 }, format!("{truth:.1}"))
        )
    });
    let errors = [0, 1].map(|site| error(&sandbox, site, "gold"));
    assert!(errors.iter().all(|&error| error < 1.15), "{errors:?}");
    let warnings = [0, 1, 2]
        .map(|site| sandbox.json(&format!("out/{site}.evaluation.json"))["site"]["warnings"].to_string());
    assert_eq!(warnings.map(|text| text.contains("too few validation rows")), [false, false, true]);
    assert!(sandbox.text("printed").contains("Warning: This site has too few validation rows"));
}

#[test]
fn three_dozen_validation_rows_teach_a_site_that_its_device_alone_is_noisy() {
    let sandbox = study("[gold]\ngold = \"read\"", "truth,x,gold,read", &[1000, 1000, 240], |site, dice| {
        let (x, noise) = (dice.normal(), if site == 2 { 6.0 } else { 0.3 });
        let truth = 50.0 + 10.0 * x + 2.0 * dice.normal();
        let gold = dice.or_missing(if site == 2 { 0.85 } else { 0.7 }, format!("{truth:.1}"));
        format!("{truth:.1},{x:.2},{gold},{:.1}", truth + noise * dice.normal())
    });
    // The surrogate leaves 6, and nothing can leave less than 1.9.
    assert!(error(&sandbox, 2, "gold") < 4.0, "{}", error(&sandbox, 2, "gold"));
}

#[test]
fn a_column_that_a_named_hospital_lacks_follows_the_shared_relation() {
    let sandbox = study("", "truth,hospital,x,y", &[400, 400, 400], |site, dice| {
        let x = dice.normal() - if site == 2 { 1.0 } else { 0.0 };
        let y = format!("{:.2}", x + 0.3 * dice.normal());
        format!("{x:.2},{},{x:.2},{}", ["A", "B", "C"][site], dice.or_missing(f64::from(site == 2), y))
    });
    assert!(error(&sandbox, 2, "y") < 0.2);
}

#[test]
fn a_column_that_repeats_another_in_a_few_rows_is_copied() {
    let sandbox = study("[training]\nrounds = 5", "truth,last_seen,died_on", &[400, 400], |_, dice| {
        let day = 1 + dice.below(900);
        format!("{day},{day},{}", dice.or_missing(0.92, day))
    });
    assert_eq!(error(&sandbox, 0, "died_on"), 0.0);
}

#[test]
fn recorded_gold_helps_to_fill_the_rest_of_its_row() {
    let sandbox = study("[gold]\ngold = \"read\"", "truth,gold,read,y", &[700, 700], |_, dice| {
        let (truth, is_missing) = (dice.normal(), dice.chance(0.2));
        let gold = dice.or_missing(if is_missing { 0.0 } else { 0.5 }, format!("{truth:.2}"));
        let y = if is_missing { String::new() } else { format!("{:.2}", truth + 0.1 * dice.normal()) };
        format!("{truth:.2},{gold},{:.2},{y}", truth + 1.5 * dice.normal())
    });
    // The surrogate alone leaves 0.83.
    assert!(error(&sandbox, 0, "y") < 0.4, "{}", error(&sandbox, 0, "y"));
}

#[test]
fn a_panel_is_judged_as_its_real_missing_values_fall_by_the_study_and_by_the_site() {
    let sandbox = study("[training]\nrounds = 15", "truth,a,b,age", &[1500, 1500], |_, dice| {
        let level = dice.normal();
        let panel = format!("{level:.2},{:.2}", level + 0.1 * dice.normal());
        format!("{level:.2},{},{}", if dice.chance(0.3) { ",".into() } else { panel }, 20 + dice.below(60))
    });
    let (figures, real) = (sandbox.json("out/0.evaluation.json"), error(&sandbox, 0, "a").powi(2));
    for reported in
        [&figures, &figures["site"]].map(|evaluation| evaluation["columns"][0]["error"].as_f64().unwrap())
    {
        assert!((0.7..1.4).contains(&(reported / real)), "{reported} is not {real}");
    }
}

#[test]
fn impute_finds_the_site_file_says_so_and_refuses_any_other() {
    let sandbox = Sandbox::default();
    sandbox.write("a.csv", clinic(200, 1)).write("b.csv", clinic(200, 2)).write("plan.toml", QUICK);
    for site in ["a", "b"] {
        sandbox.run(&format!("site-agent --data {site}.csv --alone --plan plan.toml"));
    }
    let impute = "site-agent impute --data a.csv --out again.csv --model";
    let printed = sandbox.run(&format!("{impute} a.alone/model.safetensors")).stdout;
    assert!(printed.contains("Site file: a.alone/site.safetensors"), "{printed}");
    assert!(sandbox.read("again.csv") == sandbox.read("a.completed.csv"));

    sandbox.write("shared", sandbox.read("a.alone/model.safetensors"));
    assert!(sandbox.run(&format!("{impute} shared")).stdout.contains("Site file: none"));
    let whole = sandbox.read("a.alone/site.safetensors");
    sandbox.write("cut", &whole[..whole.len() / 2]);
    for (file, problem) in
        [("b.alone/site.safetensors", "another model"), ("shared", "such as a model"), ("cut", "not a whole")]
    {
        sandbox.refuses(&format!("{impute} shared --site {file}"), &[problem, "--site"]);
    }
}

#[test]
fn a_site_that_is_stopped_before_its_own_stage_makes_the_same_file_later() {
    let sandbox = Sandbox::default();
    sandbox.write("a.csv", clinic(200, 1)).write("b.csv", clinic(200, 2)).study(QUICK, &["a", "b"]);
    let agents = ["a", "b"].map(|site| sandbox.agent(site));
    sandbox.run("coordinator serve study");
    agents.into_iter().for_each(|agent| drop(agent.succeeds()));
    let results = ["a.state/site.safetensors", "a.completed.csv"];
    let first = results.map(|name| sandbox.read(name));
    results.into_iter().for_each(|name| std::fs::remove_file(sandbox.path(name)).unwrap());
    sandbox.run("site-agent --data a.csv");
    assert!(first == results.map(|name| sandbox.read(name)));
}
