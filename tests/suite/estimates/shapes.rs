//! Imputations and draws keep to the shape of a column.

use super::site_stage::study;

#[test]
fn draws_keep_a_spike_a_ceiling_whole_numbers_and_the_valley_between_two_humps() {
    let sandbox = study("", "truth,units,dose", &[700, 700], |_, dice| {
        let units =
            if dice.chance(0.4) { 0.0 } else { (25.0 + 10.0 * dice.normal()).round().clamp(1.0, 35.0) };
        let dose = format!("{:.1}", if dice.chance(0.5) { 10.0 } else { 50.0 } + dice.normal());
        format!("0,{},{}", dice.or_missing(0.3, units), dice.or_missing(0.3, dose))
    });
    sandbox.write("new.csv", format!("truth,units,dose\n{}", "0,,\n".repeat(1000)));
    sandbox.run("site-agent impute --model out/model.safetensors --site out/0.site.safetensors --data new.csv --out long.csv --draws 1");
    let mut drawn = sandbox.sheet("long.csv");
    drawn.rows.drain(..1000);
    let share = |column: &str, holds: fn(f64) -> bool| {
        drawn.numbers(column).into_iter().filter(|&cell| holds(cell)).count() as f64 / 1000.0
    };
    assert_eq!(share("units", |units| (0.0..=35.0).contains(&units) && units.fract() == 0.0), 1.0);
    let at_the_spike = share("units", |units| units == 0.0);
    assert!((at_the_spike - 0.4).abs() < 0.11, "{at_the_spike}");
    assert!(share("dose", |dose| (18.0..42.0).contains(&dose)) < 0.03);
}

#[test]
fn two_extreme_assays_lead_to_no_imputation_far_beyond_the_recorded() {
    let sandbox = study("[training]\nrounds = 10", "truth,a,b,c", &[500, 500], |_, dice| {
        let level = dice.normal();
        let [a, b, c] = [0.4, 0.4, 1.0].map(|slope: f64| (3.0 + slope * level + 0.2 * dice.normal()).exp());
        format!("0,{a:.1},{b:.1},{c:.1}")
    });
    sandbox.write("new.csv", "a,b,c\n200,200,\n");
    sandbox.run("site-agent impute --model out/model.safetensors --data new.csv --out new.out.csv");
    let recorded = ["0.csv", "1.csv"].map(|file| sandbox.sheet(file).numbers("c")).concat();
    let ratio = sandbox.sheet("new.out.csv").numbers("c")[0] / recorded.into_iter().fold(0.0, f64::max);
    assert!((0.2..1.5).contains(&ratio), "{ratio}");
}
