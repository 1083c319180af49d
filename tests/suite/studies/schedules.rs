//! The round logic on virtual time, under seeded crashes and lost, repeated and delayed messages.
//!
//! A schedule fails if it does not end, or ends with another model than the undisturbed run. The
//! model depends on every sum, so it also shows a site that was counted twice.

use std::collections::{BTreeMap, HashMap};
use std::sync::LazyLock;
use std::time::Duration;

use htree_coordinator::rounds::{Action, Event, Rounds, StudyRecord};
use htree_model::{Learner, Phase, Question, Rows};
use htree_plan::Plan;
use htree_proto::identity::SiteName;
use htree_proto::masks::{Credentials, Masker};
use htree_proto::wire::ask::Masks;
use htree_proto::wire::{Join, Offer, Report, Share, Stored, instruction, offer, report};
use htree_proto::{PROTOCOL, digest, fixed_point, unpack};
use htree_tests::Dice;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

const PLAN: &str = "[model]\nwidth = 1\nlatent = 1\ndepth = 1\nwithout = [\"mixture\"]\n[training]\nrounds = 3\nlocal_steps = 1\n[federation]\nround_deadline_seconds = 60\n";
const SITES: usize = 3;
/// The milliseconds after which a site that has heard nothing calls again.
const RETRY: u64 = 15_000;

/// Each site's topic and answer, by question. They depend on nothing else, so all schedules share them.
type Answers = HashMap<(usize, Vec<u8>), (Option<Phase>, Vec<u8>)>;

static CREDENTIALS: LazyLock<[Credentials; SITES]> = LazyLock::new(|| {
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
    saved: StudyRecord,
    sites: [Site; SITES],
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
        let rounds = Rounds::new(saved.clone(), plan.clone(), (0..SITES).map(name).collect(), 0);
        let mut world = Self {
            dice: Dice::new(seed),
            faults_left: faults,
            now: 0,
            queue: BTreeMap::new(),
            posted: 0,
            plan,
            rounds,
            started: 0,
            saved,
            sites: Default::default(),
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
        let (call, report) = (caller.call, Report { protocol: PROTOCOL, run: caller.run, body });
        self.send(|| Happening::Call(site, report.clone()));
        self.post(RETRY, Happening::Retry(site, call));
    }

    fn start_site(&mut self, site: usize) {
        self.sites[site].run += 1;
        self.sites[site].masker = None;
        self.call(site, None);
    }

    fn start_coordinator(&mut self) {
        self.rounds = Rounds::new(
            self.saved.clone(),
            self.plan.clone(),
            (0..SITES).map(name).collect(),
            self.posted << 32,
        );
        self.started = self.now;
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
                report::Body::Join(Join {
                    doubts: Vec::new(),
                    study: welcome.study,
                    plan_digest: digest(welcome.plan),
                    columns: columns.into(),
                })
            }
            instruction::Body::Rekey(rekey) => {
                let masker = &mut self.sites[site].masker;
                masker.take_if(|masker| masker.key().epoch != rekey.epoch);
                let fresh = || Masker::new(&CREDENTIALS[site], "study", rekey.epoch).unwrap();
                report::Body::Key(masker.get_or_insert_with(fresh).key().clone())
            }
            instruction::Body::Release(release) => {
                let Site { masker, asked: (topic, roster), .. } = &self.sites[site];
                if let Some(topic) = *topic {
                    assert_eq!(self.released.entry(topic).or_insert_with(|| roster.clone()), roster);
                }
                report::Body::Seed(masker.as_ref().unwrap().release(release.attempt).unwrap())
            }
            instruction::Body::Ask(ask) => {
                let (topic, answer) =
                    self.answers.entry((site, ask.question.to_vec())).or_insert_with(|| {
                        let mut dice = Dice::new(site as u64);
                        let rows = Rows::new(2, (0..40 + 2 * site).map(|_| dice.below(2) as f32).collect());
                        let question: Question = unpack(&ask.question).unwrap();
                        let answer = Learner::new(rows, name(site).as_str()).answer(&question).unwrap();
                        (question.topic(), fixed_point::encode(&answer, question.narrow(), SITES).unwrap())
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
            instruction::Body::Farewell(_) => return self.sites[site].has_left = true,
            // The coordinator gave up; the site's operator starts it again.
            instruction::Body::Stop(stop) if !stop.is_mistake => return self.start_site(site),
            other => panic!("{other:?}"),
        };
        self.call(site, Some(body));
    }

    /// Returns whether the coordinator has exited with success.
    fn handle(&mut self, event: Event) -> bool {
        for action in self.rounds.handle(event, Duration::from_millis(self.now - self.started)) {
            if self.is_fault() {
                self.start_coordinator();
                return false;
            }
            match action {
                Action::Save => self.saved = self.rounds.record().clone(),
                Action::Publish(model) => self.published = Some(model.to_vec()),
                Action::Instruct(site, run, body) => {
                    let site: usize = site.as_str().parse().unwrap();
                    let call = self.sites[site].call;
                    if run == self.sites[site].run {
                        self.send(|| Happening::Reply(site, call, body.clone()));
                    }
                }
                Action::Warn(_) => {}
                Action::Exit(outcome) => {
                    self.start_coordinator();
                    return outcome.is_ok();
                }
            }
        }
        false
    }

    /// Runs the same commands again until every site has the model, and returns that.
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
                _ => false,
            };
            if is_over && self.sites.iter().all(|site| site.model.is_some()) {
                assert!(self.sites.iter().all(|site| site.model == self.published));
                return self.published.clone().unwrap();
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
