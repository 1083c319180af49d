//! Every method that the study compares, and how each estimates the unknown values.

use anyhow::Result;
use htree_model::{Guess, Model, Rows};
use htree_plan::Plan;

use crate::cohort::{self, Cohort, DropoutMechanism, SUBGROUPS, Subject, posterior_means};
use crate::in_memory::{federate, learners};

/// The four kinds of model that the paper compares, in its order.
pub(super) const PAPER_KINDS: [&str; 4] = ["htree-paper", "miwae", "not-miwae", "psmvae"];
pub(super) const BAYES_LIMIT: &str = "bayes-limit";
pub(super) const FEDERATED: &str = "federated";
const POOLED: &str = "pooled";
const NETWORK_ALONE: &str = "model.without = [\"mixture\", \"calibration\"]";

/// A question that the paper's section 7 leaves open.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum OpenQuestion {
    /// The importance-weighted bound and imputation for HTree-VAE
    Importance,
    /// Early visits missed at random, later ones by severity
    Changing,
    /// Sites with few validation rows, and the rules of averaging
    Federation,
}

/// Where a method's estimates come from.
#[derive(Clone, Copy, PartialEq)]
enum Approach {
    Pooled,
    /// Each subgroup is a site.
    Federated,
    /// Each of the first so many sites fits its own model, and estimates the values of its own subgroup.
    Alone(usize),
    Surrogate,
    BayesLimit,
}

#[derive(Clone)]
pub(super) struct Method {
    pub(super) kind: &'static str,
    pub(super) variant: String,
    /// The open question that it serves, if it is not part of the main study.
    pub(super) question: Option<OpenQuestion>,
    approach: Approach,
    /// The lines of the method's plan, besides kind and seed.
    plan: String,
    /// How many validation rows the first site keeps, if not all. That site then adapts the model, and only its
    /// subgroup is estimated.
    validated: Option<usize>,
}

fn method(kind: &'static str, variant: &str, approach: Approach) -> Method {
    // Section 5.2: a fifth of the training rows tune, and scaling comes from the rest.
    let plan = match kind {
        "htree-paper" | "psmvae" => "training.held_out = 0.2",
        // Tuning chose this for the cohort, but on a narrow table it leaves the latent unused.
        "miwae" | "not-miwae" => "training.held_out = 0.2\nmodel.beta = 2",
        _ => "",
    };
    Method {
        kind,
        variant: variant.to_owned(),
        question: None,
        approach,
        plan: plan.to_owned(),
        validated: None,
    }
}

fn bayes_limit() -> Method {
    method(BAYES_LIMIT, "true parameters", Approach::BayesLimit)
}

fn main_study() -> Vec<Method> {
    let mut methods = Vec::from(PAPER_KINDS.map(|kind| method(kind, POOLED, Approach::Pooled)));
    methods.extend([
        method("htree", POOLED, Approach::Pooled),
        method("htree", FEDERATED, Approach::Federated),
        method("htree", "each site alone", Approach::Alone(SUBGROUPS.len())),
        method("surrogate", "uncorrected", Approach::Surrogate),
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
    variants
        .map(|(variant, plan)| method("htree-paper", variant, Approach::Pooled).with_plan_line(plan))
        .into()
}

fn changing() -> Vec<Method> {
    let methods = [
        method("htree-paper", POOLED, Approach::Pooled),
        method("not-miwae", POOLED, Approach::Pooled),
        method("htree", POOLED, Approach::Pooled),
        method("htree", FEDERATED, Approach::Federated),
        bayes_limit(),
    ];
    methods.map(|method| Method { variant: format!("{}, changing gaps", method.variant), ..method }).into()
}

fn federation() -> Vec<Method> {
    let few_validated = |rows, name, approach| Method {
        validated: Some(rows),
        ..method("htree", &format!("{name}, {rows} validation rows at site 1"), approach)
    };
    let mut methods = vec![
        few_validated(0, FEDERATED, Approach::Federated),
        few_validated(10, FEDERATED, Approach::Federated),
        few_validated(10, "site 1 alone", Approach::Alone(1)),
    ];
    for averaging in ["fedavg", "fedprox", "corrected", "momentum"] {
        let averaging_line = format!("training.averaging = {averaging:?}");
        let federated =
            |name: &str| method("htree", name, Approach::Federated).with_plan_line(&averaging_line);
        // The main study has momentum already, as the default for this model.
        methods.extend((averaging != "momentum").then(|| federated(averaging)));
        methods.push(federated(&format!("network alone, {averaging}")).with_plan_line(NETWORK_ALONE));
    }
    methods.push(method("htree", "network alone, pooled", Approach::Pooled).with_plan_line(NETWORK_ALONE));
    methods
}

/// The methods of the main study, and then those of each open question.
pub(super) fn all() -> Vec<Method> {
    let mut methods = main_study();
    for (question, compared) in [
        (OpenQuestion::Importance, importance()),
        (OpenQuestion::Changing, changing()),
        (OpenQuestion::Federation, federation()),
    ] {
        methods.extend(compared.into_iter().map(|method| Method { question: Some(question), ..method }));
    }
    methods
}

fn complete(model: &Model, subjects: &[Subject]) -> Result<Vec<Subject>> {
    let completed = |(subject, completion): (&Subject, htree_model::Completion)| {
        let mut estimate = subject.without_estimates();
        for (column, imputed) in completion.guesses {
            if let (Guess::Number { value, .. }, Some(slot)) = (imputed, estimate.unknown_mut(column)) {
                *slot = value;
            }
        }
        estimate
    };
    Ok(subjects.iter().zip(model.complete(&cohort::rows(subjects))?).map(completed).collect())
}

impl Method {
    fn with_plan_line(self, line: &str) -> Self {
        Self { plan: format!("{}\n{line}", self.plan), ..self }
    }

    pub(super) fn name(&self) -> String {
        format!("{}/{}", self.kind, self.variant)
    }

    pub(super) fn cohort(&self, replicate: u32) -> Cohort {
        let mechanism = if self.question == Some(OpenQuestion::Changing) {
            DropoutMechanism::Changing
        } else {
            DropoutMechanism::Paper
        };
        let mut cohort = Cohort::under(mechanism, replicate.into(), 1.0);
        let validated =
            cohort.training.iter_mut().filter(|subject| subject.subgroup == 0 && subject.is_validated);
        validated.skip(self.validated.unwrap_or(usize::MAX)).for_each(|subject| subject.is_validated = false);
        cohort
    }

    /// The test subjects with the method's estimates of their unknown values; NaN where it makes none.
    pub(super) fn estimates(&self, cohort: &Cohort, replicate: u32) -> Result<Vec<Subject>> {
        let site = |subgroup: usize| {
            cohort::rows(cohort.training.iter().filter(|subject| subject.subgroup == subgroup))
        };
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
        let by_own_site = |by_site: Vec<Vec<Subject>>| {
            let estimate = |(index, subject): (usize, &Subject)| {
                by_site
                    .get(subject.subgroup)
                    .map_or_else(|| subject.without_estimates(), |estimates| estimates[index].clone())
            };
            Ok(cohort.test.iter().enumerate().map(estimate).collect())
        };
        match self.approach {
            Approach::Pooled => fitted(vec![cohort::rows(&cohort.training)]),
            Approach::Federated if self.validated.is_some() => by_own_site(vec![fitted(all_sites())?]),
            Approach::Federated => fitted(all_sites()),
            Approach::Alone(sites) => {
                by_own_site((0..sites).map(|subgroup| fitted(vec![site(subgroup)])).collect::<Result<_>>()?)
            }
            Approach::Surrogate => Ok(cohort.test.iter().map(Subject::uncorrected).collect()),
            Approach::BayesLimit => Ok(posterior_means(&cohort.test, &cohort.dropout)),
        }
    }
}
