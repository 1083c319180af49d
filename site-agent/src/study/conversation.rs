//! What a site does next in its talk with the coordinator. It does no I/O: [`Conversation::handle`] takes
//! an event and the time, and returns actions.

use std::time::Duration;

use anyhow::{Result, anyhow};
use htree_proto::PROTOCOL;
use htree_proto::identity::RENEW_BEFORE;
use htree_proto::wire::decision::Verdict;
use htree_proto::wire::{
    self, Agenda, Answer, Ask, Finish, Rekey, Release, Report, Stop, Welcome, instruction, report,
};
use htree_support::failure::printable;
use htree_support::mistake;

use crate::link::Unreachable;
use crate::privacy::reason_to_send;
use crate::state::{Finished, Memory};

/// How long a site that has the model tries to say so.
const CONFIRMING: Duration = Duration::from_secs(10);
/// How long a site that waits for further work pauses when it is sent away.
const ASK_AGAIN: Duration = Duration::from_secs(1);
/// Seconds between two looks at whether the certificate needs renewing.
const RENEW_AGAIN: i64 = 3600;

/// What came of an action.
pub(crate) enum Event {
    Reply(Result<instruction::Body>),
    Performed(Result<Option<report::Body>>),
    Renewed { expires: i64 },
}

/// Work that ends in a report.
pub(crate) enum Task {
    /// Ask for an instruction.
    Poll,
    Consider(Agenda),
    StoreAnswer(Answer),
    Join(Welcome),
    Rekey(Rekey),
    Answer(Ask),
    Release(Release),
    Store(Finish),
}

/// What the caller must do, in order. The conversation is over when nothing is left.
pub(crate) enum Action {
    /// Deliver the report, trying for as long as `patience`.
    Send {
        report: Report,
        patience: Duration,
    },
    Perform(Task),
    /// Try to renew the certificate.
    Renew,
    /// Note that the coordinator knows the model to be stored.
    Confirm,
    /// Complete the table, unless that is done.
    Complete,
    /// Tell the user.
    Tell(String),
    Pause(Duration),
    /// Try once, briefly, to deliver the report.
    Refuse(Report),
    Fail(anyhow::Error),
}

const POLL: Action = Action::Perform(Task::Poll);

/// The state of one run's talk with the coordinator.
pub(crate) struct Conversation {
    patience: Duration,
    /// Whether it goes on until the agent is stopped.
    stays: bool,
    /// Whether the site last said that it has approved something, which it then waits for.
    has_open_approval: bool,
    /// A finished study whose model will not do, because the user asked for the next.
    passed_over: Option<String>,
    /// When the certificate expires, and the earliest time to look at that again.
    expires: i64,
    next_look: i64,
}

impl Conversation {
    /// A conversation, and its first actions.
    pub(crate) fn begin(
        memory: &Memory,
        expires: i64,
        patience: Duration,
        next_study: bool,
        stays: bool,
    ) -> (Self, Vec<Action>) {
        let passed_over = memory.finished.as_ref().filter(|_| next_study).map(|last| last.study.clone());
        let conversation =
            Self { patience, stays, has_open_approval: false, passed_over, expires, next_look: 0 };
        let completion = (stays && conversation.finished(memory).is_some()).then_some(Action::Complete);
        (conversation, completion.into_iter().chain([POLL]).collect())
    }

    /// The actions that follow from an `event`. `now` is in seconds since 1970.
    pub(crate) fn handle(&mut self, event: Event, memory: &Memory, now: i64) -> Vec<Action> {
        match event {
            Event::Reply(Ok(instruction)) => {
                self.renewal(now).into_iter().chain(self.follow(instruction, memory)).collect()
            }
            Event::Reply(Err(error)) if error.is::<Unreachable>() && self.finished(memory).is_some() => {
                vec![Action::Tell(match self.has_open_approval {
                    true => "the coordinator is not serving, so what this site has approved stays open; run the agent again when it is".into(),
                    false => "the coordinator is not serving, so the stored model is used; give --next-study to wait for a new study".into(),
                })]
            }
            Event::Reply(Err(error)) => vec![Action::Fail(error)],
            Event::Performed(Ok(body)) => vec![self.send(body, memory)],
            Event::Performed(Err(error)) => {
                let refusal = report::Body::Refusal(wire::Refusal { reason: reason_to_send(&error) });
                vec![Action::Refuse(report(Some(refusal), memory)), Action::Fail(error)]
            }
            Event::Renewed { expires } => {
                self.expires = expires;
                Vec::new()
            }
        }
    }

    fn follow(&self, instruction: instruction::Body, memory: &Memory) -> Vec<Action> {
        use instruction::Body;
        let perform = |task| vec![Action::Perform(task)];
        match instruction {
            Body::Welcome(welcome) => perform(Task::Join(welcome)),
            Body::Rekey(rekey) => perform(Task::Rekey(rekey)),
            Body::Ask(ask) => perform(Task::Answer(ask)),
            Body::Release(release) => perform(Task::Release(release)),
            Body::Finish(finish) => perform(Task::Store(finish)),
            Body::Agenda(agenda) => perform(Task::Consider(agenda)),
            Body::Answer(answer) => perform(Task::StoreAnswer(answer)),
            Body::Wait(wait) if wait.reason.is_empty() => vec![POLL],
            Body::Wait(wait) => vec![Action::Tell(format!("the study is {}", printable(&wait.reason))), POLL],
            Body::Farewell(farewell) => match self.finished(memory) {
                Some(_) if self.stays => vec![Action::Confirm, Action::Complete, POLL],
                Some(_) if farewell.has_questions => vec![Action::Confirm, POLL],
                None if self.stays || memory.approved_study.is_none() => {
                    vec![Action::Confirm, Action::Pause(ASK_AGAIN), POLL]
                }
                _ => vec![Action::Confirm],
            },
            Body::Stop(stop) if self.stays && stop.is_for_all => {
                vec![Action::Tell(printable(&stopped(stop).to_string())), Action::Pause(ASK_AGAIN), POLL]
            }
            Body::Stop(stop) => vec![Action::Fail(stopped(stop))],
        }
    }

    fn renewal(&mut self, now: i64) -> Option<Action> {
        if now < self.next_look {
            return None;
        }
        self.next_look = now + RENEW_AGAIN;
        (self.expires - RENEW_BEFORE <= now).then_some(Action::Renew)
    }

    /// The study that this run is for, once its model is stored.
    fn finished<'m>(&self, memory: &'m Memory) -> Option<&'m Finished> {
        memory.finished.as_ref().filter(|finished| Some(&finished.study) != self.passed_over.as_ref())
    }

    /// The action that sends `body`. A site that has its model, and nothing else to do, does not wait long for the coordinator.
    fn send(&mut self, body: Option<report::Body>, memory: &Memory) -> Action {
        match &body {
            Some(report::Body::Standing(standing)) => {
                self.has_open_approval =
                    standing.decisions.iter().any(|decision| decision.verdict() == Verdict::Approved)
            }
            Some(report::Body::Stored(_)) => self.has_open_approval &= !memory.agenda.is_empty(),
            _ => {}
        }
        let patience = match self.finished(memory) {
            _ if self.stays => Duration::MAX,
            Some(_) if self.has_open_approval => self.patience,
            Some(finished) if finished.is_confirmed && !matches!(body, Some(report::Body::Stored(_))) => {
                Duration::ZERO
            }
            Some(_) => CONFIRMING,
            None => self.patience,
        };
        Action::Send { report: report(body, memory), patience }
    }
}

fn report(body: Option<report::Body>, memory: &Memory) -> Report {
    Report { protocol: PROTOCOL, run: memory.run, body, held_model: String::new() }
}

fn stopped(Stop { reason, is_mistake, .. }: Stop) -> anyhow::Error {
    let text = format!("the coordinator stopped: {reason}");
    if is_mistake { mistake!("{text}") } else { anyhow!(text) }
}

#[cfg(test)]
mod tests {
    use htree_proto::failure::is_mistake;
    use instruction::Body;

    use super::Action::{Complete, Confirm, Fail, Pause, Perform, Refuse, Renew, Send, Tell};
    use super::*;
    use crate::privacy::Refusal;

    const PATIENCE: Duration = Duration::from_secs(77);
    const EXPIRES: i64 = 10 * RENEW_BEFORE;

    fn with_model(study: &str, is_confirmed: bool) -> Memory {
        let mut memory = Memory::default();
        memory.finished = Some(Finished { study: study.to_owned(), is_confirmed, ..Finished::default() });
        memory
    }

    fn begin(memory: &Memory, next_study: bool) -> (Conversation, Action) {
        let (mut conversation, _) = Conversation::begin(memory, EXPIRES, PATIENCE, next_study, false);
        let first = conversation.handle(Event::Performed(Ok(None)), memory, 0).remove(0);
        (conversation, first)
    }

    fn after(event: Event, memory: &Memory) -> Vec<Action> {
        begin(memory, false).0.handle(event, memory, 0)
    }

    fn farewell() -> Event {
        Event::Reply(Ok(Body::Farewell(wire::Farewell::default())))
    }

    #[test]
    fn patience_shrinks_once_the_model_is_stored() {
        assert!(matches!(begin(&Memory::default(), false).1, Send { patience: PATIENCE, .. }));
        assert!(matches!(begin(&with_model("a", false), false).1, Send { patience: CONFIRMING, .. }));
        assert!(matches!(begin(&with_model("a", true), false).1, Send { patience: Duration::ZERO, .. }));
    }

    #[test]
    fn only_a_site_with_a_model_does_without_the_coordinator() {
        let unreachable = || Event::Reply(Err(Unreachable("no route".into()).into()));
        assert!(matches!(after(unreachable(), &with_model("a", true))[..], [Tell(_)]));
        assert!(matches!(after(unreachable(), &Memory::default())[..], [Fail(_)]));
        assert!(matches!(
            after(Event::Reply(Err(mistake!("revoked"))), &with_model("a", true))[..],
            [Fail(_)]
        ));
    }

    #[test]
    fn a_site_that_wants_the_next_study_outwaits_the_last() {
        let last = with_model("a", true);
        let (mut conversation, first) = begin(&last, true);
        assert!(matches!(first, Send { patience: PATIENCE, .. }));
        let waiting = conversation.handle(farewell(), &last, 0);
        assert!(matches!(waiting[..], [Confirm, Pause(_), Perform(Task::Poll)]));
        assert!(matches!(conversation.handle(farewell(), &with_model("b", false), 0)[..], [Confirm]));
    }

    #[test]
    fn a_site_waits_for_what_it_has_approved() {
        let standing = |verdict: Verdict| {
            let decisions = vec![wire::Decision { verdict: verdict.into(), ..Default::default() }];
            let body = report::Body::Standing(wire::Standing { decisions, ..Default::default() });
            after(Event::Performed(Ok(Some(body))), &with_model("a", true))
        };
        assert!(matches!(standing(Verdict::Approved)[..], [Send { patience: PATIENCE, .. }]));
        assert!(matches!(standing(Verdict::Waiting)[..], [Send { patience: Duration::ZERO, .. }]));
    }

    #[test]
    fn a_site_that_stays_leaves_only_when_it_alone_is_stopped() {
        let memory = with_model("a", true);
        let (mut conversation, first) = Conversation::begin(&memory, EXPIRES, PATIENCE, false, true);
        assert!(matches!(first[..], [Complete, Perform(Task::Poll)]));
        let mut after = |event| conversation.handle(event, &memory, 0);
        let stop = |is_for_all| Event::Reply(Ok(Body::Stop(Stop { is_for_all, ..Stop::default() })));
        assert!(matches!(after(Event::Performed(Ok(None)))[..], [Send { patience: Duration::MAX, .. }]));
        assert!(matches!(after(farewell())[..], [Confirm, Complete, Perform(Task::Poll)]));
        assert!(matches!(after(stop(true))[..], [Tell(_), Pause(_), Perform(Task::Poll)]));
        assert!(matches!(after(stop(false))[..], [Fail(_)]));
    }

    #[test]
    fn renewal_is_tried_hourly_from_when_it_is_due_until_it_succeeds() {
        let (memory, due) = (Memory::default(), EXPIRES - RENEW_BEFORE);
        let (mut conversation, _) = begin(&memory, false);
        let renews = |conversation: &mut Conversation, now| {
            let ask = Event::Reply(Ok(Body::Ask(Ask::default())));
            matches!(conversation.handle(ask, &memory, now)[..], [Renew, Perform(_)])
        };
        let times = [due - RENEW_AGAIN, due, due + 1, due + RENEW_AGAIN];
        assert_eq!(times.map(|now| renews(&mut conversation, now)), [false, true, false, true]);
        conversation.handle(Event::Renewed { expires: 2 * EXPIRES }, &memory, due + RENEW_AGAIN);
        assert!(!renews(&mut conversation, EXPIRES));
    }

    #[test]
    fn the_coordinator_hears_a_refusal_but_no_other_error() {
        let told = |error| match &after(Event::Performed(Err(error)), &Memory::default())[..] {
            [Refuse(Report { body: Some(report::Body::Refusal(refusal)), .. }), Fail(_)] => {
                refusal.reason.clone()
            }
            _ => panic!("the site did not refuse"),
        };
        assert_eq!(told(mistake!("mend local.csv").context(Refusal("too few rows".into()))), "too few rows");
        assert!(!told(mistake!("mend local.csv")).contains("local.csv"));
    }

    #[test]
    fn a_stop_is_a_mistake_if_the_coordinator_says_so() {
        for said in [false, true] {
            let stop = Event::Reply(Ok(Body::Stop(Stop {
                reason: "no".into(),
                is_mistake: said,
                is_for_all: true,
            })));
            assert!(
                matches!(&after(stop, &Memory::default())[..], [Fail(error)] if is_mistake(error) == said)
            );
        }
    }
}
