//! The round logic on virtual time, under seeded crashes and lost, repeated and delayed messages.
//!
//! A schedule fails if it does not end, or ends with another model than the undisturbed run. The
//! model depends on every sum, so it also shows a site that was counted twice. The same holds for the answer to a later question.

use std::collections::{BTreeMap, HashMap};
use std::sync::LazyLock;
use std::time::Duration;

use htree_coordinator::rounds::{Action, Asked, Event, Outcome, QuestionRecord, Rounds, StudyRecord};
use htree_model::{Evaluation, Learner, Phase, Question, Rows};
use htree_plan::Plan;
use htree_proto::identity::SiteName;
use htree_proto::masks::{Credentials, Masker};
use htree_proto::wire::ask::Masks;
use htree_proto::wire::decision::Verdict;
use htree_proto::wire::{Decision, Join, Offer, Report, Share, Standing, Stored, instruction, offer, report};
use htree_proto::{PROTOCOL, digest, fixed_point, unpack};
use htree_tests::Dice;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

const PLAN: &str = "[model]\nwidth = 1\nlatent = 1\ndepth = 1\nwithout = [\"mixture\"]\n[training]\nrounds = 3\nlocal_steps = 1\n[federation]\nround_deadline_seconds = 60\n";
/// The sites that train. One more comes late, if there are questions.
const SITES: usize = 3;
const QUESTION: &str = "[[regression]]\noutcome = 'y'\nterms = ['x']";
/// The ids of a question that all sites approve, and of one that the last refuses.
const QUESTIONS: [&str; 2] = ["welcome", "unwelcome"];
/// The milliseconds after which a site that has heard nothing calls again.
const RETRY: u64 = 15_000;

/// Each site's topic and answer, by question. They depend on nothing else, so all schedules share them.
type Answers = HashMap<(usize, Vec<u8>), (Option<Phase>, Vec<u8>)>;

static CREDENTIALS: LazyLock<[Credentials; SITES + 1]> = LazyLock::new(|| {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    std::array::from_fn(|site| {
        let (mut parameters, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        parameters.distinguished_name.push(DnType::CommonName, name(site).as_str());
        let certificate = parameters.signed_by(&key, &authority).unwrap();
        Credentials::new(&certificate.pem(), &key.serialize_pem(), &authority.pem()).unwrap()
    })
});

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

#[derive(Default)]
struct Site {
    run: u64,
    call: u64,
    body: Option<report::Body>,
    model: Option<Vec<u8>>,
    has_left: bool,
    masker: Option<Masker>,
    /// The topic and the roster of the latest share.
    asked: (Option<Phase>, Vec<String>),
    /// The id of the study or question that it has joined, and the digest and bytes of the model that it holds.
    joined: String,
    held: (String, Vec<u8>),
    agenda: Vec<String>,
    has_decided: bool,
    answer: Option<Vec<u8>>,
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

fn name(site: usize) -> SiteName {
    site.to_string().parse().unwrap()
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

    /// Asks for an instruction.
    fn poll(&mut self, site: usize) {
        let Site { model, agenda, has_decided, .. } = &self.sites[site];
        let decision = |id: &String| {
            let is_refused = site == SITES && id == QUESTIONS[1];
            let verdict = if is_refused { Verdict::Refused } else { Verdict::Approved };
            Decision {
                id: id.clone(),
                verdict: if *has_decided { verdict } else { Verdict::Waiting }.into(),
                reason: String::new(),
            }
        };
        let standing = Standing {
            study: "study".into(),
            decisions: agenda.iter().map(decision).collect(),
            is_staying: false,
        };
        self.call(site, model.is_some().then_some(report::Body::Standing(standing)));
    }

    fn start_site(&mut self, site: usize) {
        let started = &mut self.sites[site];
        (started.run, started.masker, started.held, started.has_left) =
            (started.run + 1, None, Default::default(), false);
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
        let body = match instruction {
            instruction::Body::Welcome(welcome) => {
                let columns = ["x", "y"].map(|name| Offer {
                    name: name.into(),
                    content: offer::Content::Labels.into(),
                    labels: vec!["a".into(), "b".into()],
                    ranks: Vec::new(),
                });
                let joining = &mut self.sites[site];
                assert!(
                    welcome.study == "study" || joining.has_decided,
                    "a question was begun without approval"
                );
                joining.masker.take_if(|_| joining.joined != welcome.study);
                joining.joined.clone_from(&welcome.study);
                report::Body::Join(Join {
                    study: welcome.study,
                    plan_digest: digest(welcome.plan),
                    columns: columns.into(),
                    ..Join::default()
                })
            }
            instruction::Body::Rekey(rekey) => {
                let Site { masker, joined, .. } = &mut self.sites[site];
                masker.take_if(|masker| masker.key().epoch != rekey.epoch);
                let fresh = || Masker::new(&CREDENTIALS[site], joined, rekey.epoch).unwrap();
                report::Body::Key(masker.get_or_insert_with(fresh).key().clone())
            }
            instruction::Body::Release(release) => {
                let Site { masker, asked: (topic, roster), joined, .. } = &self.sites[site];
                if let Some(topic) = topic.filter(|_| joined == "study") {
                    assert_eq!(self.released.entry(topic).or_insert_with(|| roster.clone()), roster);
                }
                report::Body::Seed(masker.as_ref().unwrap().release(release.attempt).unwrap())
            }
            instruction::Body::Ask(ask) => {
                if !ask.model.is_empty() {
                    self.sites[site].held = (ask.model_digest.clone(), ask.model.to_vec());
                }
                let (held, count) = (&self.sites[site].held, ask.roster.len().max(SITES));
                assert!(
                    ask.model_digest.is_empty() || held.0 == ask.model_digest,
                    "the site lacks the model"
                );
                let (topic, answer) = self
                    .answers
                    .entry((site, [&ask.question, ask.model_digest.as_bytes()].concat()))
                    .or_insert_with(|| {
                        let mut dice = Dice::new(site as u64);
                        let rows = Rows::new(2, (0..40 + 2 * site).map(|_| dice.below(2) as f32).collect());
                        let mut question: Question = unpack(&ask.question).unwrap();
                        if !ask.model_digest.is_empty() {
                            question.put_model(unpack(&held.1).unwrap());
                        }
                        let answer = Learner::new(rows, name(site).as_str()).answer(&question).unwrap();
                        (question.topic(), fixed_point::encode(&answer, question.narrow(), count).unwrap())
                    });
                let (words, asked_site) = (answer.clone(), &mut self.sites[site]);
                asked_site.asked = (*topic, ask.roster.clone());
                report::Body::Share(match &mut asked_site.masker {
                    _ if ask.masks() == Masks::None => Share { attempt: ask.attempt, values: words.into() },
                    masker => {
                        let masker = masker.as_mut().unwrap();
                        masker.meet(&ask, htree_proto::unix_time()).unwrap();
                        masker.mask(&ask, words).unwrap()
                    }
                })
            }
            instruction::Body::Finish(finish) => {
                self.sites[site].model = Some(finish.model.to_vec());
                report::Body::Stored(Stored { study: finish.study, doubts: Vec::new() })
            }
            instruction::Body::Agenda(agenda) => {
                self.sites[site].agenda = agenda.proposals.into_iter().map(|proposal| proposal.id).collect();
                return self.poll(site);
            }
            instruction::Body::Answer(answer) => {
                let told = &mut self.sites[site];
                assert!(
                    told.answer.is_some() || told.agenda.contains(&answer.id),
                    "the site has forgotten the question"
                );
                told.agenda.retain(|id| *id != answer.id);
                told.answer = Some(answer.evaluation.to_vec());
                report::Body::Stored(Stored { study: answer.id, doubts: Vec::new() })
            }
            instruction::Body::Farewell(farewell) if farewell.has_questions => return self.poll(site),
            instruction::Body::Farewell(_) => return self.sites[site].has_left = true,
            // The coordinator gave up; the site's operator starts it again.
            instruction::Body::Stop(stop) if !stop.is_mistake => return self.start_site(site),
            other => panic!("{other:?}"),
        };
        self.call(site, Some(body));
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
