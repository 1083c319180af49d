//! The round logic on virtual time, under seeded crashes and lost, repeated and delayed messages.
//!
//! A schedule fails if it does not end, or ends with another model than the undisturbed run. The
//! model depends on every sum, so it also shows a site that was counted twice. The same holds for the answer to a later question.

use std::collections::BTreeMap;
use std::time::Duration;

use htree_coordinator::rounds::{Action, Asked, Event, Outcome, QuestionRecord, Rounds, StudyRecord};
use htree_model::{Evaluation, Phase};
use htree_plan::Plan;
use htree_proto::wire::{Report, instruction, report};
use htree_proto::{PROTOCOL, unpack};
use htree_tests::Dice;

use super::simulated_site::{Answers, QUESTIONS, Reaction, SITES, Site, name};

const PLAN: &str = "[model]\nwidth = 1\nlatent = 1\ndepth = 1\nwithout = [\"mixture\"]\n[training]\nrounds = 3\nlocal_steps = 1\n[federation]\nround_deadline_seconds = 60\n";
const QUESTION: &str = "[[regression]]\noutcome = 'y'\nterms = ['x']";
/// The milliseconds after which a site that has heard nothing calls again.
const RETRY: u64 = 15_000;

enum Happening {
    Call(usize, Report),
    /// An instruction reaches a site, with the number of the call that it answers.
    Reply(usize, u64, instruction::Body),
    /// The site makes this call again, unless it has been answered.
    Retry(usize, u64),
    Tick,
    /// Someone at the site decides on all questions, and runs its agent again.
    Decide(usize),
}

struct World<'a> {
    dice: Dice,
    faults_left: usize,
    now: u64,
    queue: BTreeMap<(u64, u64), Happening>,
    posted: u64,
    plan: Plan,
    rounds: Rounds,
    started: u64,
    /// Whether the rounds have yet to hear of the questions.
    is_fresh: bool,
    saved: StudyRecord,
    saved_questions: BTreeMap<String, QuestionRecord>,
    /// Whether a late site and the questions follow the study, and those that have been asked.
    will_ask: bool,
    asked: Vec<Asked>,
    sites: Vec<Site>,
    answers: &'a mut Answers,
    published: Option<Vec<u8>>,
    /// The roster for which a seed of each topic was released.
    released: BTreeMap<Phase, Vec<String>>,
}

impl<'a> World<'a> {
    fn new(seed: u64, faults: usize, plan: &str, answers: &'a mut Answers) -> Self {
        let (saved, plan) =
            (StudyRecord::new("study".into(), plan.into()), Plan::parse(plan, "plan").unwrap());
        let rounds = Rounds::new(saved.clone(), Vec::new(), plan.clone(), (0..SITES).map(name).collect(), 0);
        let mut world = Self {
            dice: Dice::new(seed),
            faults_left: faults,
            now: 0,
            queue: BTreeMap::new(),
            posted: 0,
            plan,
            rounds,
            started: 0,
            is_fresh: false,
            saved,
            saved_questions: BTreeMap::new(),
            will_ask: false,
            asked: Vec::new(),
            sites: (0..SITES).map(|_| Site::default()).collect(),
            answers,
            published: None,
            released: BTreeMap::new(),
        };
        (0..SITES).for_each(|site| world.start_site(site));
        world.post(0, Happening::Tick);
        world
    }

    fn post(&mut self, delay: u64, happening: Happening) {
        self.posted += 1;
        self.queue.insert((self.now + delay, self.posted), happening);
    }

    fn is_fault(&mut self) -> bool {
        let strikes = self.faults_left > 0 && self.dice.chance(0.03);
        self.faults_left -= usize::from(strikes);
        strikes
    }

    /// A message may be lost, or arrive twice, or later than any deadline.
    fn send(&mut self, message: impl Fn() -> Happening) {
        for _ in 0..if self.is_fault() { 2 * self.dice.below(2) } else { 1 } {
            let longest = if self.is_fault() { 100_000 } else { 400 };
            let delay = self.dice.below(longest) as u64;
            self.post(delay, message());
        }
    }

    fn call(&mut self, site: usize, body: Option<report::Body>) {
        let caller = &mut self.sites[site];
        (caller.call, caller.body) = (caller.call + 1, body.clone());
        let (call, report) = (
            caller.call,
            Report { protocol: PROTOCOL, run: caller.run, body, held_model: caller.held.0.clone() },
        );
        self.send(|| Happening::Call(site, report.clone()));
        self.post(RETRY, Happening::Retry(site, call));
    }

    fn poll(&mut self, site: usize) {
        self.call(site, self.sites[site].standing(site));
    }

    fn start_site(&mut self, site: usize) {
        self.sites[site].restart();
        self.poll(site);
    }

    fn start_coordinator(&mut self) {
        let (questions, invited) = (
            self.asked.iter().filter_map(|asked| self.saved_questions.get(&asked.id)),
            (0..self.sites.len()).map(name),
        );
        self.rounds = Rounds::new(
            self.saved.clone(),
            questions.cloned().collect(),
            self.plan.clone(),
            invited.collect(),
            self.posted << 32,
        );
        self.started = self.now;
        self.is_fresh = true;
    }

    /// Invites the late site and asks the questions. Each site's person then runs its agent, and decides at some time.
    fn ask(&mut self) {
        let asked = |id: &str| Asked {
            id: id.into(),
            study: "study".into(),
            name: id.parse().unwrap(),
            text: QUESTION.into(),
            is_withdrawn: false,
        };
        self.asked = QUESTIONS.map(asked).into();
        self.sites.push(Site::default());
        self.start_coordinator();
        for site in 0..self.sites.len() {
            self.start_site(site);
            let delay = self.dice.below(200_000) as u64;
            self.post(delay, Happening::Decide(site));
        }
    }

    fn obey(&mut self, site: usize, instruction: instruction::Body) {
        match self.sites[site].obey(site, instruction, self.answers, &mut self.released) {
            Reaction::Report(body) => self.call(site, Some(body)),
            Reaction::Poll => self.poll(site),
            Reaction::Leave => self.sites[site].has_left = true,
            Reaction::Restart => self.start_site(site),
        }
    }

    /// Returns whether the coordinator has exited with success.
    fn handle(&mut self, event: Event) -> bool {
        if std::mem::take(&mut self.is_fresh) && !self.asked.is_empty() {
            let is_over = self.handle(Event::Asked(self.asked.clone()));
            if is_over || self.is_fresh {
                return is_over;
            }
        }
        for action in self.rounds.handle(event, Duration::from_millis(self.now - self.started)) {
            if self.is_fault() {
                self.start_coordinator();
                return false;
            }
            match action {
                Action::Save => self.saved = self.rounds.record().clone(),
                Action::SaveQuestion(id) => {
                    _ = self.saved_questions.insert(id.clone(), self.rounds.question(&id).unwrap().clone())
                }
                Action::Publish { model, .. } => self.published = Some(model.to_vec()),
                Action::Instruct(site, run, body) => {
                    let site: usize = site.as_str().parse().unwrap();
                    let call = self.sites[site].call;
                    if run == self.sites[site].run {
                        self.send(|| Happening::Reply(site, call, body.clone()));
                    }
                }
                Action::Warn(_) | Action::Audit(_) | Action::AmendReports | Action::PublishAnswer(_) => {}
                Action::Exit(outcome) => {
                    self.start_coordinator();
                    return outcome.is_ok();
                }
            }
        }
        false
    }

    /// Runs the same commands again until every site has the model and any answer, and returns the last of those.
    fn run(&mut self) -> Vec<u8> {
        loop {
            let ((now, _), happening) = self.queue.pop_first().unwrap();
            assert!(now < 10_000_000, "the study never ends");
            self.now = now;
            let is_current = |world: &Self, site: usize, call: u64| {
                world.sites[site].call == call && !world.sites[site].has_left
            };
            let is_over = match happening {
                Happening::Call(site, report) => self.handle(Event::Report(name(site), report)),
                Happening::Tick => {
                    self.post(5000, Happening::Tick);
                    self.handle(Event::Tick)
                }
                Happening::Reply(site, call, body) if is_current(self, site, call) => {
                    if self.is_fault() {
                        self.start_site(site)
                    } else {
                        self.obey(site, body)
                    }
                    false
                }
                Happening::Retry(site, call) if is_current(self, site, call) => {
                    self.call(site, self.sites[site].body.clone());
                    false
                }
                Happening::Decide(site) => {
                    self.sites[site].has_decided = true;
                    self.start_site(site);
                    false
                }
                _ => false,
            };
            if is_over && self.sites.iter().all(|site| site.model.is_some()) {
                assert!(self.sites.iter().all(|site| site.model == self.published));
                if std::mem::take(&mut self.will_ask) {
                    self.ask();
                } else if self.asked.is_empty() {
                    return self.published.clone().unwrap();
                } else if self.sites.iter().all(|site| site.answer.is_some()) {
                    assert!(self.sites.iter().all(|site| site.answer == self.sites[0].answer));
                    assert!(matches!(self.saved_questions[QUESTIONS[1]].outcome, Some(Outcome::Refused(_))));
                    return self.sites[0].answer.clone().unwrap();
                }
            }
        }
    }
}

#[test]
fn ten_thousand_schedules_end_in_the_undisturbed_model() {
    let mut answers = Answers::new();
    let unmasked = format!("{PLAN}secure_aggregation = false");
    let expected = World::new(0, 0, &unmasked, &mut answers).run();
    let (questions, mut faults) = (answers.len(), 0);
    for seed in 0..10_000 {
        let budget = 1 + seed as usize % 20;
        // Keys are slow to make, so most schedules do without. A `min_sites` of all adds self masks.
        let plan = match seed % 21 {
            0 => PLAN.to_owned(),
            1 => format!("{PLAN}min_sites = {SITES}"),
            _ => unmasked.clone(),
        };
        let mut world = World::new(seed, budget, &plan, &mut answers);
        assert!(world.run() == expected, "schedule {seed}");
        faults += budget - world.faults_left;
    }
    // Any wrong sum would have led to a question that the undisturbed run never asked.
    assert_eq!(answers.len(), questions);
    assert!(faults > 50_000, "only {faults} faults struck");
}

#[test]
fn with_min_sites_every_schedule_ends_and_no_topic_is_released_for_two_rosters() {
    let (plan, mut answers) = (PLAN.replace("= 60", "= 10\nmin_sites = 2"), Answers::new());
    let models: std::collections::HashSet<Vec<u8>> =
        (0..500).map(|seed| World::new(seed, 20, &plan, &mut answers).run()).collect();
    assert!(models.len() > 1, "no site was ever left out");
}

#[test]
fn every_schedule_with_approvals_and_a_late_site_ends_in_the_undisturbed_answer() {
    let (unmasked, mut answers) = (format!("{PLAN}secure_aggregation = false"), Answers::new());
    let mut answer = |seed, faults, plan: &str| {
        World { will_ask: true, ..World::new(seed, faults, plan, &mut answers) }.run()
    };
    let expected = answer(0, 0, &unmasked);
    let evaluation: Evaluation = unpack(&expected).unwrap();
    assert_eq!(
        (evaluation.regressions[0].sites.len(), evaluation.regressions[0].pooled.coefficients.len()),
        (SITES + 1, 2)
    );
    for seed in 0..2_000 {
        let plan = if seed % 21 == 0 { PLAN } else { &unmasked };
        assert!(answer(seed, 1 + seed as usize % 40, plan) == expected, "schedule {seed}");
    }
}
