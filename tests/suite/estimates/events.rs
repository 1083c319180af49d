//! A regression has the events, references and rows that its author means, or says why it may not.

use htree_tests::{Dice, Sandbox, TINY, repository, table};

const COX: &str = "[[regression]]\noutcome = 'days'\nfamily = 'cox'\nevent = 'fate'\nterms = ['mg']\n";
const CHECK: &str = "site-agent check --data a.csv --plan plan.toml";
const RUN: &str = "simulator run --out out --plan plan.toml a.csv b.csv";

/// Two sites, whose patients die sooner the more `mg` they get. `days` writes a survival time, given its row.
fn sites(plan: &str, days: fn(usize, f64) -> f64) -> Sandbox {
    let sandbox = Sandbox::default();
    let line = |row: usize, dice: &mut Dice| {
        let mg = [5.0, 10.0, 20.0][dice.below(3)];
        let time = (7.0 - 0.1 * mg + 0.5 * dice.normal()).exp();
        format!("{mg},{:.0},{}", days(row, time.min(400.0)), if time < 400.0 { "Dead" } else { "Living" })
    };
    for (seed, site) in (1..).zip(["a.csv", "b.csv"]) {
        sandbox.write(site, table("mg,days,fate", 150, seed, line));
    }
    sandbox.write("plan.toml", format!("{TINY}\n{plan}"));
    sandbox
}

#[test]
fn the_living_as_events_draw_a_warning_whose_remedy_gives_the_hazard_of_death_against_the_lowest_dose() {
    let (sandbox, remedy) = (sites(COX, |_, days| days), "event = \"fate == 'Dead'\"");
    assert!([CHECK, RUN].iter().all(|line| sandbox.run(line).stdout.contains(remedy)));
    assert!(sandbox.json("out/evaluation.json")["warnings"][0].as_str().unwrap().contains(remedy));

    let sandbox = sites(&COX.replace("event = 'fate'", remedy), |_, days| days);
    assert!(!sandbox.run(RUN).stdout.contains("opposite"));
    let results = sandbox.sheet("out/regressions.csv");
    assert_eq!(results.column("term")[..2], ["mg = 10", "mg = 20"]);
    assert!(results.numbers("estimate")[..2].iter().all(|&log_hazard_ratio| log_hazard_ratio > 0.5));
}

#[test]
fn value_labels_keep_the_order_of_their_codes() {
    let sandbox = Sandbox::default();
    sandbox
        .write("a.sav", std::fs::read(repository("tests/samples/fate.sav")).unwrap())
        .write("plan.toml", format!("{TINY}\n[[regression]]\noutcome = 'fate'\nterms = ['pain']"));
    assert!(!sandbox.run("simulator run --out out --plan plan.toml a.sav").stdout.contains("opposite"));
    let results = sandbox.sheet("out/regressions.csv");
    assert_eq!(results.column("outcome")[0], "fate = Died");
    assert_eq!(results.column("term")[1..3], ["pain = Some", "pain = Much"]);
    assert!(results.numbers("estimate")[2] > 1.0);
}

#[test]
fn negative_times_and_bounds_in_another_unit_are_named_at_the_site_and_to_the_operator() {
    let sandbox = sites(COX, |row, days| if row % 20 == 3 { -days } else { days });
    assert!(
        sandbox.run(CHECK).stdout.contains("\"days\" (8 rows, from line 5): a survival time is negative")
    );
    assert!(sandbox.run(RUN).stderr.contains("In \"days\", a has negative survival times"));
    for (bounds, is_doubted) in [("[0, 14]", true), ("[30, inf]", false)] {
        let printed = sites(&format!("[bounds]\ndays = {bounds}"), |_, days| days).run(CHECK).stdout;
        assert_eq!(printed.contains("most values lie outside the plan's [bounds]"), is_doubted, "{printed}");
    }
}

#[test]
fn a_condition_that_no_row_meets_is_named() {
    let plan = "[[regression]]\noutcome = 'days'\nterms = ['mg']\nwhere = 'days > 4000'";
    assert!(
        sites(plan, |_, days| days).run(RUN).stdout.contains("Hardly any row meets where = \"days > 4000\"")
    );
}

#[test]
fn a_private_plan_that_would_spend_its_budget_for_nothing_is_refused() {
    let private = |labels: &str, regressions: &str| {
        let plan = format!(
            "continuous = ['mg', 'days']\nlabels.fate = {labels}\nprivacy.epsilon = 3\n{regressions}"
        );
        let sandbox = sites("", |_, days| days);
        sandbox.study(&plan, &["a", "b"]);
        sandbox
    };
    let (right, logistic) = ("['Living', 'Dead']", "[[regression]]\noutcome = 'fate'\nterms = ['mg']\n");
    for line in [CHECK, "coordinator serve study"] {
        private(right, COX).refuses(line, &["under [privacy]", "no Cox regression"]);
    }
    assert!(private(right, &format!("{COX}{logistic}")).run(CHECK).stdout.contains("no Cox regression"));
    private("['Alive', 'Dead']", logistic).refuses(CHECK, &["[labels]", "\"fate\""]);
}
