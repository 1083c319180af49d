//! A site for the seeded schedules, with real sums and masks, but no file and no clock.

use std::collections::{BTreeMap, HashMap};
use std::sync::LazyLock;

use htree_model::{Learner, Phase, Question, Rows};
use htree_proto::identity::SiteName;
use htree_proto::masks::{Credentials, Masker};
use htree_proto::wire::ask::Masks;
use htree_proto::wire::decision::Verdict;
use htree_proto::wire::{Decision, Join, Offer, Share, Standing, Stored, instruction, offer, report};
use htree_proto::{digest, fixed_point, unpack};
use htree_tests::Dice;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// The sites that train. One more comes late, if there are questions.
pub(super) const SITES: usize = 3;
/// The ids of a question that all sites approve, and of one that the last refuses.
pub(super) const QUESTIONS: [&str; 2] = ["welcome", "unwelcome"];

/// Each site's topic and answer, by question. They depend on nothing else, so all schedules share them.
pub(super) type Answers = HashMap<(usize, Vec<u8>), (Option<Phase>, Vec<u8>)>;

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

#[derive(Default)]
pub(super) struct Site {
    pub(super) run: u64,
    pub(super) call: u64,
    pub(super) body: Option<report::Body>,
    pub(super) model: Option<Vec<u8>>,
    pub(super) has_left: bool,
    masker: Option<Masker>,
    /// The topic and the roster of the latest share.
    asked: (Option<Phase>, Vec<String>),
    /// The id of the study or question that it has joined, and the digest and bytes of the model that it holds.
    joined: String,
    pub(super) held: (String, Vec<u8>),
    agenda: Vec<String>,
    pub(super) has_decided: bool,
    pub(super) answer: Option<Vec<u8>>,
}

/// What a site does after an instruction.
pub(super) enum Reaction {
    Report(report::Body),
    Poll,
    Leave,
    Restart,
}

pub(super) fn name(site: usize) -> SiteName {
    site.to_string().parse().unwrap()
}

impl Site {
    pub(super) fn restart(&mut self) {
        (self.run, self.masker, self.held, self.has_left) = (self.run + 1, None, Default::default(), false);
    }

    /// The report with which it asks for an instruction.
    pub(super) fn standing(&self, site: usize) -> Option<report::Body> {
        let decision = |id: &String| {
            let is_refused = site == SITES && id == QUESTIONS[1];
            let verdict = if is_refused { Verdict::Refused } else { Verdict::Approved };
            Decision {
                id: id.clone(),
                verdict: if self.has_decided { verdict } else { Verdict::Waiting }.into(),
                reason: String::new(),
            }
        };
        let standing = Standing {
            study: "study".into(),
            decisions: self.agenda.iter().map(decision).collect(),
            is_staying: false,
        };
        self.model.is_some().then_some(report::Body::Standing(standing))
    }

    /// `released` holds the roster for which a seed of each topic was released, by any site.
    pub(super) fn obey(
        &mut self,
        site: usize,
        instruction: instruction::Body,
        answers: &mut Answers,
        released: &mut BTreeMap<Phase, Vec<String>>,
    ) -> Reaction {
        Reaction::Report(match instruction {
            instruction::Body::Welcome(welcome) => {
                let columns = ["x", "y"].map(|name| Offer {
                    name: name.into(),
                    content: offer::Content::Labels.into(),
                    labels: vec!["a".into(), "b".into()],
                    ranks: Vec::new(),
                });
                assert!(
                    welcome.study == "study" || self.has_decided,
                    "a question was begun without approval"
                );
                self.masker.take_if(|_| self.joined != welcome.study);
                self.joined.clone_from(&welcome.study);
                report::Body::Join(Join {
                    study: welcome.study,
                    plan_digest: digest(welcome.plan),
                    columns: columns.into(),
                    ..Join::default()
                })
            }
            instruction::Body::Rekey(rekey) => {
                let Site { masker, joined, .. } = self;
                masker.take_if(|masker| masker.key().epoch != rekey.epoch);
                let fresh = || Masker::new(&CREDENTIALS[site], joined, rekey.epoch).unwrap();
                report::Body::Key(masker.get_or_insert_with(fresh).key().clone())
            }
            instruction::Body::Release(release) => {
                let Site { masker, asked: (topic, roster), joined, .. } = &*self;
                if let Some(topic) = topic.filter(|_| joined == "study") {
                    assert_eq!(released.entry(topic).or_insert_with(|| roster.clone()), roster);
                }
                report::Body::Seed(masker.as_ref().unwrap().release(release.attempt).unwrap())
            }
            instruction::Body::Ask(ask) => {
                if !ask.model.is_empty() {
                    self.held = (ask.model_digest.clone(), ask.model.to_vec());
                }
                let (held, count) = (&self.held, ask.roster.len().max(SITES));
                assert!(
                    ask.model_digest.is_empty() || held.0 == ask.model_digest,
                    "the site lacks the model"
                );
                let (topic, answer) = answers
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
                let words = answer.clone();
                self.asked = (*topic, ask.roster.clone());
                report::Body::Share(match &mut self.masker {
                    _ if ask.masks() == Masks::None => Share { attempt: ask.attempt, values: words.into() },
                    masker => {
                        let masker = masker.as_mut().unwrap();
                        masker.meet(&ask, htree_proto::unix_time()).unwrap();
                        masker.mask(&ask, words).unwrap()
                    }
                })
            }
            instruction::Body::Finish(finish) => {
                self.model = Some(finish.model.to_vec());
                report::Body::Stored(Stored { study: finish.study, doubts: Vec::new() })
            }
            instruction::Body::Agenda(agenda) => {
                self.agenda = agenda.proposals.into_iter().map(|proposal| proposal.id).collect();
                return Reaction::Poll;
            }
            instruction::Body::Answer(answer) => {
                assert!(
                    self.answer.is_some() || self.agenda.contains(&answer.id),
                    "the site has forgotten the question"
                );
                self.agenda.retain(|id| *id != answer.id);
                self.answer = Some(answer.evaluation.to_vec());
                report::Body::Stored(Stored { study: answer.id, doubts: Vec::new() })
            }
            instruction::Body::Farewell(farewell) if farewell.has_questions => return Reaction::Poll,
            instruction::Body::Farewell(_) => return Reaction::Leave,
            // The coordinator gave up; the site's operator starts it again.
            instruction::Body::Stop(stop) if !stop.is_mistake => return Reaction::Restart,
            other => panic!("{other:?}"),
        })
    }
}
