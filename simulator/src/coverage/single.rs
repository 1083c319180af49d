//! Studies that each have one difficulty. In all of them, values are missing at random (MAR).

use super::scenario::{Cell, Sampler, Scenario, SiteParameters, logistic, recorded};

/// The share of rows with a gold value.
const VALIDATED_SHARE: f64 = 0.2;

/// A scenario whose patients have one row each.
struct Single {
    name: &'static str,
    columns: &'static [&'static str],
    plan: &'static str,
    truths: &'static [&'static [(&'static str, f64)]],
    rows: usize,
    patient: fn(&SiteParameters, &mut Sampler) -> Vec<Cell>,
}

pub(super) fn scenarios() -> impl Iterator<Item = Scenario> {
    SINGLES.iter().map(|&Single { name, columns, plan, truths, rows, patient }| Scenario {
        name: name.into(),
        columns: columns.into(),
        plan: plan.into(),
        truths: truths.iter().map(|&truths| truths.into()).collect(),
        rows,
        patient: Box::new(move |site, sampler| vec![patient(site, sampler)]),
    })
}

static SINGLES: [Single; 7] = [
    Single {
        name: "corrected",
        columns: &[
            "dose",
            "dose_reported",
            "exposed",
            "exposed_reported",
            "age",
            "bmi",
            "smoker",
            "pressure",
            "event",
        ],
        plan: "gold = { dose = 'dose_reported', exposed = 'exposed_reported' }
            regression = [
                { outcome = 'pressure', terms = ['dose', 'exposed', 'age', 'bmi', 'smoker'] },
                { outcome = 'event', terms = ['dose', 'exposed', 'age', 'bmi', 'smoker'] },
            ]",
        truths: &[&[("dose", 0.5), ("exposed = yes", 0.8)], &[("dose", 0.5), ("exposed = yes", 0.8)]],
        rows: 3000,
        patient: corrected,
    },
    Single {
        name: "cox",
        columns: &["dose", "dose_reported", "age", "days", "died"],
        plan: "gold = { dose = 'dose_reported' }
            regression = [{ outcome = 'days', family = 'cox', event = 'died', terms = ['dose', 'age'] }]",
        truths: &[&[("dose", 0.6)]],
        rows: 2000,
        patient: survivor,
    },
    Single {
        name: "interaction",
        columns: &["dose", "marker", "proxy", "stay"],
        plan: "regression = [{ outcome = 'stay', terms = ['dose', 'marker', 'dose:marker'] }]",
        truths: &[&[("dose:marker", 0.5)]],
        rows: 1200,
        patient: interacting,
    },
    Single {
        name: "rare",
        columns: &["marker", "proxy", "died"],
        // So many rows would take most of the command's time to train on, and the chains forget where they start.
        plan: "training.rounds = 20
            regression = [{ outcome = 'died', terms = ['marker'] }]",
        truths: &[&[("marker", 0.9)]],
        rows: 10_000,
        patient: rarely_dying,
    },
    Single {
        name: "drop-out",
        columns: &["drug", "score0", "score1", "score2", "score3"],
        plan: "regression = [{ outcome = 'score3', terms = ['drug'] }]",
        truths: &[&[("(intercept)", 6.0), ("drug = yes", -6.0)]],
        rows: 1200,
        patient: dropping_out,
    },
    Single {
        name: "confounded",
        columns: &["dose", "proxy", "stay"],
        plan: "regression = [{ outcome = 'stay', terms = ['dose'], by_site = true }]",
        truths: &[&[("dose", 0.5)]],
        rows: 1200,
        patient: confounded,
    },
    Single {
        name: "private",
        columns: &["dose", "age", "smoker", "pressure", "event"],
        plan: "privacy.epsilon = 8
            regression = [
                { outcome = 'pressure', terms = ['dose', 'age', 'smoker'] },
                { outcome = 'event', terms = ['dose', 'age', 'smoker'] },
            ]",
        truths: &[
            &[("dose", 0.5), ("age", 0.03), ("smoker = yes", 0.8)],
            &[("dose", 0.5), ("age", 0.03), ("smoker = yes", 0.8)],
        ],
        rows: 4000,
        patient: skewed,
    },
];

/// A further column, whose correlation with a standard normal one is 0.6.
fn proxy(value: f64, noise: f64) -> Cell {
    recorded(0.6 * value + 0.8 * noise)
}

fn corrected(site: &SiteParameters, sampler: &mut Sampler) -> Vec<Cell> {
    let [age, bmi, dose, error, residual] = sampler.normals();
    let age = age + site.shift;
    let (bmi, smoker) = (0.3 * age + bmi, sampler.bernoulli(logistic(-0.8 + 0.3 * age)));
    let dose = 0.5 * site.shift + 0.2 * age + 0.2 * bmi + 0.3 * smoker + 0.92 * dose;
    let exposed = sampler.bernoulli(logistic(-0.6 + 0.5 * site.shift + 0.3 * bmi + 0.4 * smoker));
    let reported = sampler.bernoulli(if exposed > 0.0 { site.sensitivity } else { 1.0 - site.specificity });
    let effect = 0.5 * dose + 0.8 * exposed + 0.3 * age + 0.3 * bmi + 0.4 * smoker;
    let (pressure, event) = (effect + residual, sampler.bernoulli(logistic(effect - 1.2)));
    let is_unvalidated = sampler.bernoulli(1.0 - VALIDATED_SHARE);
    vec![
        (dose, is_unvalidated),
        recorded(dose + site.noise * error),
        (exposed, is_unvalidated),
        recorded(reported),
        recorded(age),
        (bmi, logistic(-1.8 + 0.5 * age + 0.4 * pressure)),
        (smoker, logistic(-2.0 - 0.4 * age + 0.7 * event)),
        recorded(pressure),
        recorded(event),
    ]
}

fn survivor(site: &SiteParameters, sampler: &mut Sampler) -> Vec<Cell> {
    let [age, dose, error] = sampler.normals();
    let dose = site.shift + 0.3 * age + dose;
    let death = 600.0 * sampler.exponential() / (0.6 * dose + 0.3 * age + site.shift).exp();
    let end = 100.0 + 800.0 * sampler.uniform();
    let others = [dose + site.noise * error, age, death.min(end).ceil(), (death < end).into()];
    [(dose, 1.0 - VALIDATED_SHARE)].into_iter().chain(others.map(recorded)).collect()
}

fn interacting(site: &SiteParameters, sampler: &mut Sampler) -> Vec<Cell> {
    let [dose, marker, noise, residual] = sampler.normals();
    let dose = dose + site.shift;
    let stay = dose + marker + 0.5 * dose * marker + residual;
    vec![
        recorded(dose),
        (marker, logistic(-0.6 + 0.5 * dose + 0.3 * stay)),
        proxy(marker, noise),
        recorded(stay),
    ]
}

/// Death is a rare event here: 0.8% of the patients die.
fn rarely_dying(_: &SiteParameters, sampler: &mut Sampler) -> Vec<Cell> {
    let [marker, noise] = sampler.normals();
    vec![(marker, 0.5), proxy(marker, noise), recorded(sampler.bernoulli(logistic(-5.2 + 0.9 * marker)))]
}

/// Patients with a high score leave for good, and about half do.
fn dropping_out(_: &SiteParameters, sampler: &mut Sampler) -> Vec<Cell> {
    let ([level], drug, mut is_gone) = (sampler.normals(), sampler.bernoulli(0.5), 0.0);
    let mut cells = vec![recorded(drug)];
    for (visit, noise) in [0.0, 1.0, 2.0, 3.0].into_iter().zip(sampler.normals::<4>()) {
        let score = 8.0 * level + 2.0 * visit * (1.0 - drug) + 4.0 * noise;
        cells.push((score, is_gone));
        is_gone = sampler.bernoulli(logistic((score - 10.0) / 6.0)).max(is_gone);
    }
    cells
}

/// The sites that give higher doses also keep patients longer.
fn confounded(site: &SiteParameters, sampler: &mut Sampler) -> Vec<Cell> {
    let [deviation, noise, residual] = sampler.normals();
    let dose = 2.0 * site.shift + deviation;
    let stay = 0.5 * dose + 4.0 * site.shift + residual;
    vec![(dose, logistic(-0.6 + 0.2 * stay)), proxy(deviation, noise), recorded(stay)]
}

/// The dose has a long tail, and is missing more often where the pressure is high.
fn skewed(site: &SiteParameters, sampler: &mut Sampler) -> Vec<Cell> {
    let [age, dose, residual] = sampler.normals();
    let (dose, smoker) =
        ((0.5 * dose + 0.2 * age + 0.3 * site.shift).exp(), sampler.bernoulli(logistic(-0.8 + 0.3 * age)));
    let effect = 0.5 * dose + 0.3 * age + 0.8 * smoker;
    let (pressure, event) = (effect + residual, sampler.bernoulli(logistic(effect - 1.6)));
    vec![
        (dose, logistic(-1.8 + 0.6 * pressure)),
        recorded(60.0 + 10.0 * age),
        (smoker, 0.05),
        recorded(pressure),
        recorded(event),
    ]
}
