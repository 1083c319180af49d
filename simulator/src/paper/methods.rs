//! Every method that the study compares, and how each makes its guesses.

use anyhow::Result;
use htree_model::{Guess, Model, Rows};
use htree_proto::plan::Plan;

use super::Question;
use crate::cohort::{self, Cohort, SUBGROUPS, Scenario, Subject, posterior_means};
use crate::in_memory::{federate, learners};

/// The paper's four, in its order.
pub(super) const PAPER_KINDS: [&str; 4] = ["htree-paper", "miwae", "not-miwae", "psmvae"];
pub(super) const BAYES_LIMIT: &str = "bayes-limit";
pub(super) const FEDERATED: &str = "federated";
const POOLED: &str = "pooled";
const NETWORK_ALONE: &str = "model.without = [\"mixture\", \"calibration\"]";

#[derive(Clone, Copy, PartialEq)]
enum Way {
    Pooled,
    /// Each subgroup is a site.
    Federated,
    /// Each of the first so many sites fits its own model, and guesses for its own subgroup.
    Alone(usize),
    Surrogate,
    BayesLimit,
}

#[derive(Clone)]
pub(super) struct Method {
    pub(super) kind: &'static str,
    pub(super) variant: String,
    /// The open question that it serves, if it is not part of the main study.
    pub(super) question: Option<Question>,
    way: Way,
    /// Its plan, beyond kind and seed.
    plan: String,
    /// The validation rows that the first site keeps, if not all. It then adapts the model, and guesses for its subgroup only.
    validated: Option<usize>,
}

fn method(kind: &'static str, variant: &str, way: Way) -> Method {
    // Section 5.2: a fifth of the training rows tune, and scaling comes from the rest.
    let plan = match kind {
        "htree-paper" | "psmvae" => "training.held_out = 0.2",
        // Tuning chose this for the cohort, but on a narrow table it leaves the latent unused.
        "miwae" | "not-miwae" => "training.held_out = 0.2\nmodel.beta = 2",
        _ => "",
    };
    Method { kind, variant: variant.to_owned(), question: None, way, plan: plan.to_owned(), validated: None }
}

fn bayes_limit() -> Method {
    method(BAYES_LIMIT, "true parameters", Way::BayesLimit)
}

fn main_study() -> Vec<Method> {
    let mut methods = Vec::from(PAPER_KINDS.map(|kind| method(kind, POOLED, Way::Pooled)));
    methods.extend([
        method("htree", POOLED, Way::Pooled),
        method("htree", FEDERATED, Way::Federated),
        method("htree", "each site alone", Way::Alone(SUBGROUPS.len())),
        method("surrogate", "uncorrected", Way::Surrogate),
        bayes_limit(),
    ]);
    methods
}

fn importance() -> Vec<Method> {
    let variants = [
        ("weighted bound", "model.bound_draws = 5"),
        ("weighted imputation", "model.guess_draws = 100"),
        ("weighted bound and imputation", "model.bound_draws = 5\nmodel.guess_draws = 100"),
        ("posterior mean", "model.guess_draws = 0"),
    ];
    variants.map(|(variant, plan)| method("htree-paper", variant, Way::Pooled).with(plan)).into()
}

fn changing() -> Vec<Method> {
    let methods = [
        method("htree-paper", POOLED, Way::Pooled),
        method("not-miwae", POOLED, Way::Pooled),
        method("htree", POOLED, Way::Pooled),
        method("htree", FEDERATED, Way::Federated),
        bayes_limit(),
    ];
    methods.map(|own| Method { variant: format!("{}, changing gaps", own.variant), ..own }).into()
}

fn federation() -> Vec<Method> {
    let few = |rows, name, way| Method {
        validated: Some(rows),
        ..method("htree", &format!("{name}, {rows} validation rows at site 1"), way)
    };
    let mut methods = vec![
        few(0, FEDERATED, Way::Federated),
        few(10, FEDERATED, Way::Federated),
        few(10, "site 1 alone", Way::Alone(1)),
    ];
    for averaging in ["fedavg", "fedprox", "corrected", "momentum"] {
        let rule = format!("training.averaging = {averaging:?}");
        let federated = |name: &str| method("htree", name, Way::Federated).with(&rule);
        // The main study has momentum already, as the default for this model.
        methods.extend((averaging != "momentum").then(|| federated(averaging)));
        methods.push(federated(&format!("network alone, {averaging}")).with(NETWORK_ALONE));
    }
    methods.push(method("htree", "network alone, pooled", Way::Pooled).with(NETWORK_ALONE));
    methods
}

/// Those of the main study, and then those of each open question.
pub(super) fn all() -> Vec<Method> {
    let mut all = main_study();
    for (question, methods) in [
        (Question::Importance, importance()),
        (Question::Changing, changing()),
        (Question::Federation, federation()),
    ] {
        all.extend(methods.into_iter().map(|method| Method { question: Some(question), ..method }));
    }
    all
}

/// The `subject` without a guess for anything.
fn unknown(subject: &Subject) -> Subject {
    Subject { severity: f64::NAN, markers: [[f64::NAN; cohort::MARKERS]; cohort::VISITS], ..subject.clone() }
}

fn complete(model: &Model, subjects: &[Subject]) -> Result<Vec<Subject>> {
    let guessed = |(subject, completion): (&Subject, htree_model::Completion)| {
        let mut guess = unknown(subject);
        for (column, cell) in completion.guesses {
            if let (Guess::Number { value, .. }, Some(place)) = (cell, guess.unknown_mut(column)) {
                *place = value;
            }
        }
        guess
    };
    Ok(subjects.iter().zip(model.complete(&cohort::rows(subjects))?).map(guessed).collect())
}

impl Method {
    fn with(self, line: &str) -> Self {
        Self { plan: format!("{}\n{line}", self.plan), ..self }
    }

    pub(super) fn name(&self) -> String {
        format!("{}/{}", self.kind, self.variant)
    }

    pub(super) fn cohort(&self, replicate: u32) -> Cohort {
        let scenario =
            if self.question == Some(Question::Changing) { Scenario::Changing } else { Scenario::Paper };
        let mut cohort = Cohort::under(scenario, replicate.into(), 1.0);
        let validated =
            cohort.training.iter_mut().filter(|subject| subject.subgroup == 0 && subject.is_validated);
        validated.skip(self.validated.unwrap_or(usize::MAX)).for_each(|subject| subject.is_validated = false);
        cohort
    }

    /// Its guesses for the test subjects; NaN where it makes none.
    pub(super) fn guesses(&self, cohort: &Cohort, replicate: u32) -> Result<Vec<Subject>> {
        let site = |at: usize| cohort::rows(cohort.training.iter().filter(|subject| subject.subgroup == at));
        let fitted = |sites: Vec<Rows>| {
            let plan = Plan::parse(
                &format!("seed = {replicate}\nmodel.kind = {:?}\n{}", self.kind, self.plan),
                "the method's plan",
            )?;
            let mut learners = learners(sites);
            let (mut model, _) = federate(cohort::schema()?, plan.settings(), &mut learners)?;
            if self.validated.is_some() {
                model = learners[0].adapt(&model)?.adapt(model)?;
            }
            complete(&model, &cohort.test)
        };
        let all_sites = || (0..SUBGROUPS.len()).map(site).collect();
        let by_own_site = |each: Vec<Vec<Subject>>| {
            let own = |(at, subject): (usize, &Subject)| {
                each.get(subject.subgroup).map_or_else(|| unknown(subject), |all| all[at].clone())
            };
            Ok(cohort.test.iter().enumerate().map(own).collect())
        };
        match self.way {
            Way::Pooled => fitted(vec![cohort::rows(&cohort.training)]),
            Way::Federated if self.validated.is_some() => by_own_site(vec![fitted(all_sites())?]),
            Way::Federated => fitted(all_sites()),
            Way::Alone(sites) => {
                by_own_site((0..sites).map(|at| fitted(vec![site(at)])).collect::<Result<_>>()?)
            }
            Way::Surrogate => Ok(cohort
                .test
                .iter()
                .map(|subject| Subject { severity: subject.surrogate, ..unknown(subject) })
                .collect()),
            Way::BayesLimit => Ok(posterior_means(&cohort.test, &cohort.dropout)),
        }
    }
}
