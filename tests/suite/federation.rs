//! Several sites in one process, through the real coordinator and agents.

use htree_simulator::Study;
use htree_tests::{Sandbox, Sheet, clinic, table};

use crate::QUICK;

async fn federate(sandbox: &Sandbox, plan: &str, sites: &[&str]) -> Vec<u8> {
    sandbox.write("plan.toml", plan);
    let tables = sites.iter().map(|site| sandbox.path(&format!("{site}.csv"))).collect();
    Study {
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

fn without(text: &str, column: &str) -> String {
    let at = Sheet::parse(text).header.iter().position(|name| name == column).unwrap();
    text.lines()
        .map(|line| {
            line.split(',')
                .enumerate()
                .filter(|&(own, _)| own != at)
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
        let bias = (completed.numbers("weight").iter().sum::<f64>()
            - completed.numbers("reported").iter().sum::<f64>())
            / completed.rows.len() as f64;
        assert!((bias - 3.0).abs() < 0.4, "{site}: {bias}");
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
            format!("{:.2},{}", dice.normal(), dice.gappy(0.2, 1.5 + seed as f64))
        })
    };
    let labels = |seed| {
        table("a,b,c", 80, seed, |row, dice| {
            format!("{},{},x{}", ["u", "v"][row % 2], dice.gappy(0.2, ["p", "q"][row % 2]), row % 3)
        })
    };
    let paired = |seed| {
        table("read,truth,s,t", 120, seed, |row, dice| {
            let (label, value) = (["neg", "pos"][row % 2], dice.normal());
            format!(
                "{},{},{},{},{row}.5",
                dice.gappy(0.1, label),
                dice.gappy(0.5, label),
                dice.gappy(0.1, format!("{value:.2}")),
                dice.gappy(0.5, format!("{value:.1}"))
            )
        })
        .replacen('\n', ",u\n", 1)
    };
    let tables: [(&dyn Fn(u64) -> String, &str); 3] =
        [(&numeric, ""), (&labels, ""), (&paired, "[gold]\ntruth = \"read\"\nt = \"s\"\n")];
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
