//! Whether the site will take up a question or a next study.

use anyhow::{Context, Result};
use htree_plan::Plan;
use htree_proto::questions::{QuestionName, next_study_id};
use htree_support::mistake;

use super::policy::Policy;
use super::refusal::Refusal;
use crate::state::{Decision, Memory, Proposal};

/// Reads a study's plan.
pub(crate) fn study_plan(text: &str) -> Result<Plan> {
    Plan::parse(text, "the study's plan").context(Refusal("its release cannot read the plan".into()))
}

/// Where a proposal stands at the site.
pub(crate) enum Stance {
    /// The policy forbids it, whatever a person may say.
    Forbidden(anyhow::Error),
    /// A person must decide. It would be answered under this plan.
    Waiting(Box<Plan>),
    Decided(Decision),
}

/// The plan of a study with this `text`. Fails if the `policy` forbids it or its analyses.
pub(crate) fn admitted_study(text: &str, policy: &Policy) -> Result<Plan> {
    policy.admit_plan(text)?;
    let plan = study_plan(text)?;
    policy.admit_regressions(plan.analysis_count() > 0).map(|()| plan)
}

fn admitted_question(question: &Proposal, memory: &Memory, policy: &Policy) -> Result<Plan> {
    let finished = memory.finished.as_ref().context(Refusal("it does not have the study's model".into()))?;
    policy.admit_plan(&finished.plan)?;
    let (study, unreadable) =
        (study_plan(&finished.plan)?, || Refusal("its release cannot read the question".into()));
    let name: QuestionName = question.name.parse().with_context(unreadable)?;
    let plan = study.asked(&question.text, name.as_str()).with_context(unreadable)?;
    if study.privacy.is_some() && plan.privacy.is_none() {
        let refusal = Refusal("the study is private, and the question has no [privacy]".into());
        return Err(mistake!("have the operator add it").context(refusal));
    }
    policy.admit_regressions(plan.analysis_count() > 0).map(|()| plan)
}

/// The plan under which the site would take up a `proposal`. Fails if the `policy` forbids it, whatever a person may say.
pub(crate) fn admitted_plan(proposal: &Proposal, memory: &Memory, policy: &Policy) -> Result<Plan> {
    let plan = match proposal.is_next_study() {
        true => admitted_study(&proposal.text, policy)?,
        false => admitted_question(proposal, memory, policy)?,
    };
    policy.admit_privacy(plan.privacy.is_some()).map(|()| plan)
}

/// The decision on an [admitted](admitted_plan) `proposal`: that which a person `made`, or else the policy's. `None` means that it waits.
pub(crate) fn decision_on(
    proposal: &Proposal,
    made: Option<Decision>,
    memory: &Memory,
    policy: &Policy,
) -> Option<Decision> {
    let is_approved = match proposal.is_next_study() {
        true => policy.approves_studies() || memory.approved_study == Some(next_study_id(&proposal.text)),
        false => policy.approves_questions(),
    };
    made.or(is_approved.then_some(Decision::Approved))
}

/// Where a `proposal` stands, given any decision that a person has `made`.
pub(crate) fn stance_on(
    proposal: &Proposal,
    made: Option<Decision>,
    memory: &Memory,
    policy: &Policy,
) -> Stance {
    match admitted_plan(proposal, memory, policy) {
        Err(error) => Stance::Forbidden(error),
        Ok(plan) => {
            decision_on(proposal, made, memory, policy).map_or(Stance::Waiting(plan.into()), Stance::Decided)
        }
    }
}

#[cfg(test)]
mod tests {
    use htree_plan::settings_file;
    use htree_proto::questions::NEXT_STUDY;

    use super::*;
    use crate::state::Finished;

    const QUESTION: &str = "[[regression]]\noutcome = 'y'\nterms = []";

    /// What a site with this `policy` says by itself, after a study with this `plan`.
    fn verdict(policy: &str, plan: &str, name: &str, text: &str) -> String {
        let (policy, mut memory): (Policy, _) =
            (settings_file::parse(policy, "policy").unwrap(), Memory::default());
        memory.finished = Some(Finished { plan: plan.into(), ..Finished::default() });
        let mut proposal = Proposal::default();
        (proposal.name, proposal.text) = (name.into(), text.into());
        match stance_on(&proposal, None, &memory, &policy) {
            Stance::Waiting(_) => "waits".into(),
            Stance::Decided(_) => "approved".into(),
            Stance::Forbidden(error) => error.to_string(),
        }
    }

    #[test]
    fn everything_waits_unless_the_policy_says_any() {
        for (name, text) in [("review", QUESTION), (NEXT_STUDY, "seed = 2")] {
            assert_eq!(verdict("", "", name, text), "waits");
            assert_eq!(verdict("approve = 'any'", "", name, text), "approved");
        }
    }

    #[test]
    fn an_approved_plan_covers_that_plan_and_no_question() {
        let policy = format!("approve = 'any'\napproved_plan = '{}'", htree_proto::digest("seed = 1"));
        assert_eq!(verdict(&policy, "seed = 1", "review", QUESTION), "waits");
        assert_eq!(verdict(&policy, "seed = 1", NEXT_STUDY, "seed = 1"), "approved");
        assert!(verdict(&policy, "seed = 1", NEXT_STUDY, "seed = 2").contains("`approved_plan`"));
    }

    #[test]
    fn any_stays_within_the_rest_of_the_policy() {
        let any =
            |policy: &str, plan, name| verdict(&format!("approve = 'any'\n{policy}"), plan, name, QUESTION);
        assert!(any("allow_regressions = false", "", "review").contains("`allow_regressions`"));
        assert!(any("max_epsilon = 3", "", "review").contains("`max_epsilon`"));
        assert!(any("", "privacy.epsilon = 1", "review").contains("no [privacy]"));
        assert!(any("", "", "../review").contains("cannot read"));
    }
}
