//! Studies that cross the regressions' features, so that every pair of them meets in one.

use statrs::distribution::{ContinuousCDF, DiscreteCDF, Normal, Poisson};

use super::scenario::{Cell, Sampler, Scenario, SiteParameters, logistic, recorded};

const ROWS: usize = 1000;
/// With `patient`, each has from one to so many rows, and their residuals have this correlation.
const MOST_VISITS: f64 = 4.0;
const CORRELATION: f64 = 0.4;
const EFFECT: f64 = 0.5;

#[derive(Clone, Copy, PartialEq)]
enum Family {
    Linear,
    Logistic,
    Poisson,
    /// A robust Poisson fit to an outcome of 0 and 1.
    Risk,
    Cox,
}

/// What is uncertain.
#[derive(Clone, Copy, PartialEq)]
enum Doubt {
    Missing,
    Baseline,
    Derived,
    GoldExposure,
    GoldOutcome,
    Replicates,
}

/// How the rows are picked in which that is recorded, or read twice.
#[derive(Clone, Copy, PartialEq)]
enum Design {
    Random,
    /// By what is known of the outcome and of the exposure.
    Enriched,
    /// By those and by the site. The plan names the chances of a gold column.
    Declared,
}

#[derive(Clone, Copy, PartialEq)]
enum Feature {
    Patient,
    Weights,
    BySite,
}

const FAMILIES: [(Family, &str); 5] = [
    (Family::Linear, "linear"),
    (Family::Logistic, "logistic"),
    (Family::Poisson, "poisson"),
    (Family::Risk, "risk"),
    (Family::Cox, "cox"),
];
const DOUBTS: [(Doubt, &str); 6] = [
    (Doubt::Missing, "missing"),
    (Doubt::Baseline, "baseline"),
    (Doubt::Derived, "derived"),
    (Doubt::GoldExposure, "gold-exposure"),
    (Doubt::GoldOutcome, "gold-outcome"),
    (Doubt::Replicates, "replicates"),
];
const DESIGNS: [(Design, &str); 3] =
    [(Design::Random, "random"), (Design::Enriched, "enriched"), (Design::Declared, "declared")];
const FEATURES: [(Feature, &str); 3] =
    [(Feature::Patient, "patient"), (Feature::Weights, "weights"), (Feature::BySite, "by-site")];

#[derive(Clone, Copy)]
struct Study {
    family: Family,
    doubt: Doubt,
    design: Design,
    feature: Feature,
}

/// One row's true values, and the standard normal number behind its outcome.
struct Visit {
    dose: f64,
    age: f64,
    outcome: f64,
    /// For a survival time, whether it ended in the event.
    event: f64,
    residual: f64,
}

impl Study {
    fn is_gold(self) -> bool {
        matches!(self.doubt, Doubt::GoldExposure | Doubt::GoldOutcome)
    }

    fn has_visits(self) -> bool {
        self.feature == Feature::Patient || self.doubt == Doubt::Baseline
    }

    /// A misclassified exposure is tried beside a mismeasured one.
    fn has_binary_dose(self) -> bool {
        self.doubt == Doubt::GoldExposure && matches!(self.family, Family::Logistic | Family::Poisson)
            || self.doubt == Doubt::Missing && self.family == Family::Risk
    }

    /// Coding that differs by exposure must not make an effect where there is none.
    fn effect(self) -> f64 {
        match (self.doubt, self.family) {
            (Doubt::GoldOutcome, Family::Logistic) => 0.0,
            // A larger one would take some risks beyond 1.
            (_, Family::Risk) if !self.has_binary_dose() => 0.3,
            _ => EFFECT,
        }
    }

    fn visit(self, site: &SiteParameters, [dose, age, residual]: [f64; 3], sampler: &mut Sampler) -> Visit {
        let of_site = if self.feature == Feature::BySite || self.family == Family::Cox {
            0.5 * site.shift
        } else {
            0.0
        };
        let (predictor, above) =
            (self.effect() * dose + 0.2 * age + of_site, Normal::standard().sf(residual));
        let (outcome, event) = match self.family {
            Family::Linear => (predictor + residual, 0.0),
            Family::Logistic => ((above < logistic(predictor - 0.7)).into(), 0.0),
            Family::Risk => ((above < (predictor - 1.4).exp()).into(), 0.0),
            Family::Poisson => (
                Poisson::new(predictor.exp()).map_or(0.0, |count| count.inverse_cdf(1.0 - above) as f64),
                0.0,
            ),
            Family::Cox => {
                let (death, end) =
                    (-600.0 * (-above).ln_1p() / predictor.exp(), 100.0 + 800.0 * sampler.uniform());
                (death.min(end).ceil(), (death < end).into())
            }
        };
        Visit { dose, age, outcome, event, residual }
    }

    /// The outcome as a number of about 0 for a good one and about 1 for a bad one.
    fn severity(self, outcome: f64, event: f64) -> f64 {
        match self.family {
            Family::Linear => logistic(2.0 * outcome),
            Family::Poisson => outcome.min(3.0) / 3.0,
            Family::Logistic | Family::Risk => outcome,
            Family::Cox => event,
        }
    }

    /// A surrogate whose errors differ by site, and by the outcome or the exposure.
    fn surrogate(self, site: &SiteParameters, visit: &Visit, sampler: &mut Sampler) -> f64 {
        let [error] = sampler.normals();
        let mut misread = |truth: f64, shift: f64| {
            let chance = if truth > 0.0 { site.sensitivity } else { 1.0 - site.specificity };
            sampler.bernoulli(logistic((chance / (1.0 - chance)).ln() + shift))
        };
        let severity = self.severity(visit.outcome, visit.event);
        match (self.doubt, self.family) {
            (Doubt::GoldExposure, _) if self.has_binary_dose() => misread(visit.dose, 0.8 * severity),
            (Doubt::GoldExposure, _) => visit.dose + 0.4 * severity + 0.8 * site.noise * error,
            (_, Family::Linear) => visit.outcome + 0.3 * visit.dose + site.noise * error,
            (_, Family::Poisson) => (visit.outcome + 0.3 * visit.dose + site.noise * error).round().max(0.0),
            (_, Family::Cox) => misread(visit.event, 0.5 * visit.dose),
            _ => misread(visit.outcome, 0.5 * visit.dose),
        }
    }

    /// The chance that the uncertain value is recorded, given the outcome's `severity` and a `clue` to the exposure.
    fn chance(self, site: &SiteParameters, severity: f64, clue: f64) -> f64 {
        let level = if self.is_gold() || self.doubt == Doubt::Replicates { -1.0 } else { 0.2 };
        logistic(match self.design {
            Design::Random => level,
            Design::Enriched => level - 0.7 + 1.4 * severity + 0.4 * clue,
            Design::Declared => level - 0.7 + 1.4 * severity + 0.4 * clue + site.shift,
        })
    }

    /// The cells of a visit that concern what is uncertain, and the chance that they are recorded.
    fn uncertain_cells(self, site: &SiteParameters, visit: &Visit, sampler: &mut Sampler) -> ([f64; 2], f64) {
        let (severity, [one, other]) = (self.severity(visit.outcome, visit.event), sampler.normals());
        let cells = match self.doubt {
            Doubt::Missing | Doubt::Baseline => [0.6 * visit.dose + 0.8 * one, 0.0],
            // The dose is the amount over the weight, less 5.
            Doubt::Derived => [(0.1 * one).exp(), (5.0 + visit.dose) * (0.1 * one).exp()],
            Doubt::GoldExposure | Doubt::GoldOutcome => [self.surrogate(site, visit, sampler), 0.0],
            Doubt::Replicates => [visit.dose + 0.7 * one, visit.dose - 0.2 + 0.7 * other],
        };
        let chance = match self.doubt {
            Doubt::GoldOutcome => self.chance(site, self.severity(cells[0], cells[0]), visit.dose),
            Doubt::Derived => self.chance(site, severity, one),
            _ => self.chance(site, severity, cells[0]),
        };
        (cells, chance)
    }

    fn columns(self) -> Vec<&'static str> {
        let mut columns = vec![if self.has_binary_dose() { "exposed" } else { "dose" }, "age"];
        columns.extend(match self.family {
            Family::Logistic => &["event"][..],
            Family::Cox => &["days", "died"],
            _ => &["outcome"],
        });
        columns.extend(match (self.doubt, self.family) {
            (Doubt::Missing | Doubt::Baseline, _) => &["proxy"][..],
            (Doubt::Derived, _) => &["weight", "amount"],
            (Doubt::Replicates, _) => &["first", "second"],
            (Doubt::GoldExposure, _) if self.has_binary_dose() => &["exposed_reported"],
            (Doubt::GoldOutcome, Family::Logistic | Family::Cox) => &["coded"],
            _ => &["reported"],
        });
        columns.extend((self.is_gold() && self.design == Design::Declared).then_some("chance"));
        columns.extend((self.feature == Feature::Weights).then_some("sampling"));
        columns
    }

    /// One row, in the order of [`Self::columns`].
    fn row(self, visit: &Visit, [cells, [chance, sampling]]: [[f64; 2]; 2], is_recorded: bool) -> Vec<Cell> {
        let hidden_if = |is_doubted: bool, value: f64| (value, f64::from(is_doubted && !is_recorded));
        let is_outcome = self.doubt == Doubt::GoldOutcome;
        let dose = if self.doubt == Doubt::Replicates {
            (visit.dose, 1.0)
        } else {
            hidden_if(!is_outcome, visit.dose)
        };
        let mut row = vec![
            dose,
            recorded(visit.age),
            hidden_if(is_outcome && self.family != Family::Cox, visit.outcome),
        ];
        row.extend((self.family == Family::Cox).then(|| hidden_if(is_outcome, visit.event)));
        row.push(recorded(cells[0]));
        row.extend(
            matches!(self.doubt, Doubt::Derived | Doubt::Replicates).then(|| hidden_if(true, cells[1])),
        );
        row.extend((self.is_gold() && self.design == Design::Declared).then_some(recorded(chance)));
        row.extend((self.feature == Feature::Weights).then_some(recorded(sampling)));
        row
    }

    /// One patient's rows. With sampling weights, a patient who does worse is likelier to be in the study at all.
    fn patient(self, site: &SiteParameters, sampler: &mut Sampler) -> Vec<Vec<Cell>> {
        let [age, lasting_dose, level, stratum] = sampler.normals();
        let count = if self.has_visits() { (MOST_VISITS * sampler.uniform()) as usize + 1 } else { 1 };
        let visit = |_| {
            let [passing_dose, residual] = sampler.normals();
            let share: f64 = if self.doubt == Doubt::Baseline { 1.0 } else { 0.3 };
            let dose = share.sqrt() * lasting_dose
                + (1.0 - share).sqrt() * passing_dose
                + 0.3 * age
                + 0.5 * site.shift;
            let dose = if self.has_binary_dose() { f64::from(dose > 0.3) } else { dose };
            let residual = CORRELATION.sqrt() * level + (1.0 - CORRELATION).sqrt() * residual;
            self.visit(site, [dose, age, residual], sampler)
        };
        let visits = Vec::from_iter((0..count).map(visit));
        let sampling = if visits[0].residual + stratum > 0.0 { 1.0 } else { 2.0 };
        if self.feature == Feature::Weights && sampler.uniform() * sampling > 1.0 {
            return Vec::new();
        }
        let mut baseline = None;
        let row = |visit: &Visit| {
            let mut decide = || {
                let (cells, chance) = self.uncertain_cells(site, visit, sampler);
                (cells, chance, sampler.uniform() < chance)
            };
            let (cells, chance, is_recorded) = match self.doubt {
                Doubt::Baseline => *baseline.get_or_insert_with(decide),
                _ => decide(),
            };
            self.row(visit, [cells, [chance, sampling]], is_recorded)
        };
        visits.iter().map(row).collect()
    }

    fn plan(self) -> String {
        let (columns, is_cox) = (self.columns(), self.family == Family::Cox);
        let surrogate = columns[3 + usize::from(is_cox)];
        let of_doubt = match self.doubt {
            Doubt::Missing | Doubt::Baseline => String::new(),
            Doubt::Derived => "derived.dose = 'amount / weight - 5'".into(),
            Doubt::GoldExposure => format!("gold.{} = '{surrogate}'", columns[0]),
            Doubt::GoldOutcome => format!("gold.{} = '{surrogate}'", columns[2 + usize::from(is_cox)]),
            Doubt::Replicates => "replicates.dose = ['first', 'second']".into(),
        };
        let optional = [
            (self.has_visits(), "patient = 'patient'"),
            (columns.contains(&"chance"), "validation.probability = 'chance'"),
            // The chains forget where they start, so more training would only take time.
            (true, "model.width = 8\ntraining.rounds = 2\n[[regression]]"),
            (is_cox, "family = 'cox'\nevent = 'died'"),
            (matches!(self.family, Family::Poisson | Family::Risk), "family = 'poisson'"),
            (self.family == Family::Risk, "robust = true"),
            (self.feature == Feature::Weights, "weights = 'sampling'"),
            (self.feature == Feature::BySite, "by_site = true"),
        ];
        let lines =
            Vec::from_iter(optional.into_iter().filter_map(|(holds, line)| holds.then_some(line))).join("\n");
        format!("{of_doubt}\n{lines}\noutcome = '{}'\nterms = ['{}', 'age']", columns[2], columns[0])
    }
}

/// For each family and each doubt, the places of a design and of a feature. They cycle so that they too meet everything else.
fn crossing() -> impl Iterator<Item = [usize; 4]> {
    let studies = (0..FAMILIES.len()).flat_map(|family| (0..DOUBTS.len()).map(move |doubt| [family, doubt]));
    studies.map(|[family, doubt]| {
        [family, doubt, (family + 2 * doubt) % DESIGNS.len(), (family + doubt) % FEATURES.len()]
    })
}

pub(super) fn scenarios() -> impl Iterator<Item = Scenario> {
    crossing().map(|[family, doubt, design, feature]| {
        let study = Study {
            family: FAMILIES[family].0,
            doubt: DOUBTS[doubt].0,
            design: DESIGNS[design].0,
            feature: FEATURES[feature].0,
        };
        Scenario {
            name: [FAMILIES[family].1, DOUBTS[doubt].1, DESIGNS[design].1, FEATURES[feature].1].join("/"),
            columns: study.columns(),
            plan: study.plan(),
            truths: vec![vec![(
                if study.has_binary_dose() { "exposed = yes" } else { "dose" },
                study.effect(),
            )]],
            rows: ROWS,
            patient: Box::new(move |site, sampler| study.patient(site, sampler)),
        }
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_pair_of_features_meets_in_some_study() {
        let sizes = [FAMILIES.len(), DOUBTS.len(), DESIGNS.len(), FEATURES.len()];
        for (one, other) in (0..sizes.len()).flat_map(|one| (0..one).map(move |other| (one, other))) {
            let pairs = BTreeSet::from_iter(crossing().map(|places| (places[one], places[other])));
            assert_eq!(pairs.len(), sizes[one] * sizes[other], "{one}, {other}");
        }
    }
}
