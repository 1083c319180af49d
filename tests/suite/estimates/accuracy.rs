//! Seeded checks that the default model stays accurate.

use htree_model::{Column, Evaluation, Fit, Learner, Progress, Rows, Schema, Settings};
use htree_simulator::cohort::{Cohort, PLAN};
use htree_simulator::demo;
use htree_tests::{Dice, Sandbox, Sheet, clinic, table};

#[tokio::test(flavor = "multi_thread")]
async fn the_papers_cohort_is_completed_near_the_bayes_limit() {
    let (sandbox, cohort) = (Sandbox::default(), Cohort::draw(7, 1.0));
    let errors = demo::run(&cohort, PLAN, &sandbox.path(""), false).await.unwrap();
    // Over many cohorts the limits are 1.96 and 0.0094.
    assert!(errors.imputation < 2.35 && errors.measurement < 0.016, "{errors:?}");

    let mut table = [[0; 4]; 4];
    for (subject, found) in cohort.test.iter().zip(sandbox.sheet("test.completed.csv").numbers(".subgroup")) {
        table[subject.subgroup][found as usize - 1] += 1;
    }
    assert!(
        table.iter().all(|found| 10 * found.iter().max().unwrap() > 9 * found.iter().sum::<i32>()),
        "{table:?}"
    );
    assert!((0..4).all(|found| table.iter().any(|row| row[found] > 50)), "{table:?}");
}

/// Trains alone on `train`, and completes `test` with spreads and subgroups.
fn learn(plan: &str, train: &str, test: &str) -> (Sheet, serde_json::Value) {
    let sandbox = Sandbox::default();
    sandbox.write("train.csv", train).write("test.csv", test).write("plan.toml", plan);
    sandbox.run("site-agent --data train.csv --alone --plan plan.toml");
    sandbox.run("site-agent impute --model train.alone/model.safetensors --data test.csv --out out.csv --spread --subgroups");
    (sandbox.sheet("out.csv"), sandbox.json("train.evaluation.json"))
}

fn squared_error(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b).powi(2)).sum::<f64>() / a.len() as f64
}

const PAIR: &str =
    "skip = [\"truth\"]\n[gold]\ngold = \"seen\"\n[model]\nwidth = 16\n[training]\nrounds = 10";

/// A table whose surrogate is off by `bias` times `b`, plus noise. Only the first rows are validated.
fn measured(rows: usize, validated: usize, bias: f64, seed: u64) -> String {
    table("truth,gold,seen,a,b,c", rows, seed, |row, dice| {
        let [truth, a, b, c, noise] = [(); 5].map(|()| dice.normal());
        let gold = if row < validated { format!("{truth:.3}") } else { String::new() };
        format!("{truth:.3},{gold},{:.3},{a:.3},{b:.3},{c:.3}", truth + bias * b + 0.1 * noise)
    })
}

/// The squared error of the corrected values on new rows, over that of the surrogate.
fn correction_ratio(validated: usize, bias: f64, seed: u64) -> f64 {
    let (out, _) =
        learn(PAIR, &measured(validated + 300, validated, bias, seed), &measured(2000, 0, bias, 99));
    squared_error(&out.numbers("gold"), &out.numbers("truth"))
        / squared_error(&out.numbers("seen"), &out.numbers("truth"))
}

#[test]
fn thirty_validation_rows_do_no_harm_and_three_thousand_are_sharp() {
    let harm = (0..8).map(|seed| correction_ratio(30, 0.0, seed)).sum::<f64>() / 8.0;
    assert!(harm < 1.05, "{harm}");
    // The best possible is 0.01 / (0.01 + 0.25).
    assert!(correction_ratio(30, 0.5, 1) < 0.06);
    assert!(correction_ratio(3000, 0.5, 1) < 0.041);
}

#[test]
fn a_category_that_nothing_beats_is_kept_and_its_probability_heeds_the_outcome() {
    let rows = table("gold,seen,outcome", 3000, 1, |row, dice| {
        let (truth, word) = (dice.chance(0.5), |yes: bool| if yes { "yes" } else { "no" });
        let (seen, outcome) = (truth != dice.chance(0.1), truth != dice.chance(0.3));
        format!("{},{},{}", if row < 2000 { word(truth) } else { "" }, word(seen), u8::from(outcome))
    });
    let (out, evaluation) = learn(PAIR, &rows, "seen,outcome\nyes,1\nyes,0\n,1\n");
    assert_eq!(
        (out.column("gold"), &evaluation["pairs"][0]["keeps_surrogate"]),
        (vec!["yes"; 3], &true.into())
    );
    // By Bayes' rule: .63 / .66, .27 / .34, and .7 without the surrogate.
    assert!(squared_error(&out.numbers("gold.prob"), &[0.955, 0.794, 0.7]).sqrt() < 0.03, "{out:?}");
}

#[test]
fn a_skewed_homogeneous_table_is_one_subgroup_with_intervals_that_cover() {
    let rows = |count, seed, hidden: f64| {
        table("truth,lab,other,age", count, seed, |_, dice| {
            let (shared, age) = (dice.normal(), (3.8 + 0.3 * dice.normal()).exp());
            let [lab, other] = [(); 2].map(|()| 1e6 * (shared + 0.5 * dice.normal()).exp());
            format!("{lab:.0},{},{other:.0},{age:.1}", dice.or_missing(hidden, lab.round()))
        })
    };
    let (out, evaluation) =
        learn("skip = [\"truth\"]\n[training]\nrounds = 20", &rows(4000, 1, 0.2), &rows(3000, 2, 1.0));
    assert!(
        evaluation["subgroups"].as_array().unwrap().len() == 1
            && out.numbers(".subgroup").iter().all(|&subgroup| subgroup == 1.0)
    );
    assert!(out.numbers("lab").iter().all(|lab| *lab > 0.0 && lab.fract() == 0.0));
    let [truth, low, high] = ["truth", "lab.lo90", "lab.hi90"].map(|name| out.numbers(name));
    let covered = (0..truth.len()).filter(|&row| (low[row]..=high[row]).contains(&truth[row])).count() as f64
        / truth.len() as f64;
    assert!((0.87..=0.93).contains(&covered), "{covered}");
}

#[test]
fn bounds_hold_and_a_search_tries_every_open_setting() {
    let plan = "[bounds]\nheight = [165, 175]\n[model]\nwidth = 8\nbeta = 0.01\n[training]\nrounds = 3\nsearch = true";
    let (out, evaluation) = learn(plan, &clinic(300, 1), "sex,reported,height\nF,45,\nM,99,\n");
    assert_eq!(out.column("height"), ["165.0", "175.0"]);
    // The default, and its neighbours in latent size, depth, branches, lambda and gamma.
    assert_eq!(evaluation["rounds"], 6 * 3);
    let losses: Vec<f64> =
        evaluation["losses"].as_array().unwrap().iter().map(|loss| loss.as_f64().unwrap()).collect();
    let best = (0..losses.len()).min_by(|&a, &b| losses[a].total_cmp(&losses[b])).unwrap();
    assert_eq!(evaluation["best_round"], best - best / 4);
}

#[test]
fn training_stops_by_itself_when_there_is_nothing_to_learn() {
    let schema = Schema::new(["a", "b", "c"].map(Column::continuous).into(), Vec::new()).unwrap();
    let (mut dice, mut most_rounds) = (Dice::new(1), 0);
    let noise = Rows::new(3, (0..300).map(|_| dice.normal() as f32).collect());
    let watch = |progress: Progress| most_rounds = most_rounds.max(progress.rounds);
    let (_, Evaluation { rounds, best_round, .. }) =
        Fit::alone(schema, Settings::default(), noise, watch).unwrap();
    assert!(
        best_round < rounds && rounds < most_rounds,
        "best {best_round}, ended {rounds} of {most_rounds}"
    );
}

#[test]
fn a_few_positive_gold_values_do_not_forbid_negative_ones() {
    let rows = table("gold,seen,other", 300, 1, |row, dice| {
        let truth = 1.0 + dice.normal();
        let gold = if row < 30 && truth > 0.0 { format!("{truth:.2}") } else { String::new() };
        format!("{gold},{:.2},{:.2}", truth + 0.05 * dice.normal(), dice.normal())
    });
    let corrected = learn(PAIR, &rows, "seen,other\n-1,0\n").0.numbers("gold")[0];
    assert!((corrected + 1.0).abs() < 0.2, "{corrected}");
}

#[test]
fn five_validation_rows_leave_the_surrogate_as_it_is() {
    (0..4).for_each(|seed| assert!((correction_ratio(5, 0.1, seed) - 1.0).abs() < 0.02, "seed {seed}"));
}

#[test]
fn training_goes_on_improving_after_a_site_has_left() {
    let schema = Schema::new(["x", "y"].map(Column::continuous).into(), Vec::new()).unwrap();
    let (mut dice, mut settings) = (Dice::new(1), Settings::default());
    (settings.training.rounds, settings.model.width) = (Some(60), Some(16));
    let mut learners = [-1.0, 0.0, 2.0].map(|shift| {
        let cells = (0..300)
            .map(|_| [shift + dice.normal(), dice.normal()])
            .flat_map(|[x, noise]| [x, x * x + 0.3 * noise]);
        Learner::new(Rows::new(2, cells.map(|cell| cell as f32).collect()), &shift.to_string())
    });
    let mut fit = Fit::new(schema, settings, 3).unwrap();
    while fit.progress().round < 60 {
        let (question, present) = (fit.question().unwrap(), if fit.progress().round < 3 { 3 } else { 2 });
        let answers: Vec<_> =
            learners[..present].iter_mut().map(|learner| learner.answer(&question).unwrap()).collect();
        fit.absorb(
            &(0..fit.answer_len())
                .map(|index| answers.iter().map(|answer| answer[index]).sum())
                .collect::<Vec<_>>(),
        )
        .unwrap();
    }
    let losses = &fit.evaluation().losses;
    // A round that measures no loss repeats the last one, which may still be that of three sites.
    let first_of_two_sites = losses[3..].iter().find(|&&loss| loss != losses[2]).unwrap();
    assert!(losses[59] < 0.8 * first_of_two_sites, "{losses:?}");
}
