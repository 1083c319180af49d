//! Several sites in one process, through the real coordinator and agents.

use htree_simulator::SimulatedStudy;
use htree_tests::{QUICK, Sandbox, Sheet, clinic, table};

/// Runs a study of these sites into `out`, and returns its model file.
async fn federate(sandbox: &Sandbox, plan: &str, sites: &[&str]) -> Vec<u8> {
    sandbox.write("plan.toml", plan);
    let tables = sites.iter().map(|site| sandbox.path(&format!("{site}.csv"))).collect();
    SimulatedStudy {
        mark: false,
        tables,
        plan: Some(sandbox.path("plan.toml")),
        policy: None,
        out: sandbox.path("out"),
        is_interactive: false,
    }
    .federate()
    .await
    .unwrap();
    sandbox.read("out/model.safetensors")
}

/// The table `text` without one column.
fn without(text: &str, column: &str) -> String {
    let dropped = Sheet::parse(text).header.iter().position(|name| name == column).unwrap();
    text.lines()
        .map(|line| {
            line.split(',')
                .enumerate()
                .filter(|&(index, _)| index != dropped)
                .map(|(_, cell)| cell)
                .collect::<Vec<_>>()
                .join(",")
                + "\n"
        })
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_site_without_gold_or_without_a_column_still_gets_corrected_values() {
    let sandbox = Sandbox::default();
    sandbox
        .write("a.csv", clinic(300, 1))
        .write("b.csv", without(&clinic(200, 2), "weight"))
        .write("c.csv", without(&clinic(100, 3), "height"));
    federate(&sandbox, QUICK, &["a", "b", "c"]).await;
    for site in ["a", "b", "c"] {
        let completed = sandbox.sheet(&format!("out/{site}.completed.csv"));
        completed.assert_completes(&sandbox.sheet(&format!("{site}.csv")), |_, cell| cell.is_empty());
        let pairs = completed.numbers("weight").into_iter().zip(completed.numbers("reported"));
        let errors = Vec::from_iter(pairs.map(|(weight, reported)| weight - reported - 3.0));
        let [bias, square] = [1, 2]
            .map(|power| errors.iter().map(|error| error.powi(power)).sum::<f64>() / errors.len() as f64);
        // The noise of the surrogate has a variance of 1.
        assert!(bias.abs() < 0.4 && square < 1.5, "{site}: {bias}, {square}");
    }
    assert_eq!(sandbox.sheet("out/b.completed.csv").header.last().unwrap(), "weight");
    assert_eq!(sandbox.sheet("out/c.completed.csv").header.len(), 5);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_same_plan_and_data_give_the_same_bytes() {
    let sandbox = Sandbox::default();
    sandbox.write("a.csv", clinic(150, 1)).write("b.csv", clinic(60, 2)).write("c.csv", clinic(90, 3));
    let first = federate(&sandbox, QUICK, &["a", "b", "c"]).await;
    assert!(first == federate(&sandbox, QUICK, &["c", "a", "b"]).await);
    assert!(first != federate(&sandbox, &format!("seed = 1\n{QUICK}"), &["a", "b", "c"]).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_and_averaging_completes_every_type_of_table() {
    let numeric = |seed| {
        table("x,y", 80, seed, |_, dice| {
            format!("{:.2},{}", dice.normal(), dice.or_missing(0.2, 1.5 + seed as f64))
        })
    };
    let categorical = |seed| {
        table("a,b,c", 80, seed, |row, dice| {
            format!("{},{},x{}", ["u", "v"][row % 2], dice.or_missing(0.2, ["p", "q"][row % 2]), row % 3)
        })
    };
    let paired = |seed| {
        table("read,truth,s,t", 120, seed, |row, dice| {
            let (category, value) = (["neg", "pos"][row % 2], dice.normal());
            format!(
                "{},{},{},{},{row}.5",
                dice.or_missing(0.1, category),
                dice.or_missing(0.5, category),
                dice.or_missing(0.1, format!("{value:.2}")),
                dice.or_missing(0.5, format!("{value:.1}"))
            )
        })
        .replacen('\n', ",u\n", 1)
    };
    let tables: [(&dyn Fn(u64) -> String, &str); 3] =
        [(&numeric, ""), (&categorical, ""), (&paired, "[gold]\ntruth = \"read\"\nt = \"s\"\n")];
    for (table, pairs) in tables {
        for (kind, training) in [
            ("htree", "averaging = \"fedavg\""),
            ("htree-paper", ""),
            ("htree", "engine = \"burn\"\nlocal_steps = 1\nbatch = 16"),
        ] {
            let sandbox = Sandbox::default();
            sandbox.write("a.csv", table(1)).write("b.csv", table(2));
            federate(
                &sandbox,
                &format!("{pairs}[model]\nkind = \"{kind}\"\nwidth = 8\n[training]\nrounds = 2\n{training}"),
                &["a", "b"],
            )
            .await;
            sandbox
                .sheet("out/a.completed.csv")
                .assert_completes(&sandbox.sheet("a.csv"), |_, cell| cell.is_empty());
        }
    }
}
