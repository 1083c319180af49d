//! A site's side of a study: from each instruction to the report that answers it.

use anyhow::{Context, Result};
use htree_model::{Learner, Model, Phase, Progress, Question, Rows, Schema};
use htree_proto::identity::SiteName;
use htree_proto::plan::Plan;
use htree_proto::wire::report::Body;
use htree_proto::wire::{Ask, Finish, Join, Share, Stored, Welcome};
use htree_proto::{digest, fixed_point, unpack};
use htree_support::files::{self, Access};
use htree_support::mistake;

use crate::local::load_model;
use crate::progress::{Meter, Traffic};
use crate::results::{Outcome, Places};
use crate::state::{Finished, MODEL, State};
use crate::table::{Binding, Input, Rules, Table};

/// No label is named, and no column's statistics are sent, unless this many rows hold it.
pub(crate) const LEAST_ROWS: u64 = 5;

/// What the coordinator is told when a site stops. It names no value, line or path.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Refusal(pub(crate) String);

/// The table's rows, in the study's columns.
struct Loaded {
    learner: Learner,
    columns_digest: String,
    rows_digest: String,
}

impl Loaded {
    /// Keeps `earlier` unless the columns have been agreed anew.
    fn under(schema: &Schema, earlier: Option<Self>, table: &Table, site: &SiteName) -> Result<Self> {
        let columns: Vec<_> =
            schema.columns().iter().map(|column| (column.name(), column.labels())).collect();
        let columns_digest = digest(htree_proto::pack(&columns)?);
        if let Some(earlier) = earlier.filter(|earlier| earlier.columns_digest == columns_digest) {
            return Ok(earlier);
        }
        let mut cells = Vec::new();
        Binding::new(table, schema, LEAST_ROWS).load(&mut cells)?;
        let rows_digest = digest(bytemuck::cast_slice(&cells));
        Ok(Self {
            learner: Learner::new(Rows::new(columns.len(), cells), site.as_str()),
            columns_digest,
            rows_digest,
        })
    }
}

/// The study that the site has joined.
struct Joined {
    study: String,
    table: Table,
    /// Present once the columns are agreed.
    loaded: Option<Loaded>,
    /// The last question and its answer, because a sum is asked for again when its sites change.
    last: Option<(bytes::Bytes, Vec<f64>)>,
}

pub(crate) struct Participant {
    site: SiteName,
    input: Input,
    pub(crate) state: State,
    meter: Meter,
    traffic: Traffic,
    joined: Option<Joined>,
}

impl Participant {
    pub(crate) fn new(site: SiteName, input: Input, state: State, meter: Meter) -> Self {
        Self { site, input, state, meter, traffic: Traffic::default(), joined: None }
    }

    pub(crate) fn join(&mut self, Welcome { study, plan: text }: Welcome) -> Result<Body> {
        let plan = Plan::parse(&text, "the study's plan")
            .context(Refusal("its release cannot read the plan".into()))?;
        if self.state.memory.finished.take().is_some() {
            self.state.save()?;
        }
        let table = Table::open(&self.input, &Rules::Plan(&plan))?;
        table.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        let columns = table.offers(LEAST_ROWS)?;
        self.joined = Some(Joined { study: study.clone(), table, loaded: None, last: None });
        Ok(Body::Join(Join { study, plan_digest: digest(text), columns }))
    }

    pub(crate) fn answer(&mut self, ask: Ask) -> Result<Body> {
        let progress: Progress = unpack(&ask.progress)?;
        self.meter.show(progress);
        let joined =
            self.joined.as_mut().context("the coordinator asked for a sum before it sent the plan")?;
        let answer = match joined.last.take() {
            Some((question, answer)) if question == ask.question && ask.step > 0 => answer,
            _ => {
                let question: Question = unpack(&ask.question)?;
                if progress.phase == Phase::Training && progress.round == 0 {
                    let warnings = Binding::new(&joined.table, question.schema(), LEAST_ROWS)
                        .unit_warnings(question.schema());
                    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                }
                let loaded =
                    Loaded::under(question.schema(), joined.loaded.take(), &joined.table, &self.site)?;
                let loaded = joined.loaded.insert(loaded);
                if !self.state.keeps_to(&joined.study, &loaded.rows_digest, ask.step == 0)? {
                    let advice = mistake!(
                        "put back the {} that the study began with, or ask the operator to start a new study",
                        self.input.data.display()
                    );
                    return Err(advice.context(Refusal(format!(
                        "the data of {} has changed since the study began",
                        self.site
                    ))));
                }
                loaded.learner.answer(&question)?
            }
        };
        let values = fixed_point::encode(&answer, ask.roster.len())
            .context(Refusal("one of its sums is out of range".into()))?;
        self.traffic.count(progress.phase, ask.question.len(), values.len());
        joined.last = Some((ask.question, answer));
        Ok(Body::Share(Share { attempt: ask.attempt, values: values.into() }))
    }

    pub(crate) fn store(&mut self, Finish { study, plan, model, evaluation }: Finish) -> Result<Body> {
        Model::from_bytes(&model)?;
        files::write(&self.state.path(MODEL), &model, Access::Usual)?;
        self.state.memory.finished = Some(Finished {
            study: study.clone(),
            plan,
            evaluation: unpack(&evaluation)?,
            is_confirmed: false,
        });
        self.state.save()?;
        Ok(Body::Stored(Stored { study }))
    }

    /// Completes the table with the stored model.
    pub(crate) fn complete(mut self, places: &Places) -> Result<Outcome> {
        drop(self.meter);
        let Finished { plan, evaluation, .. } = self
            .state
            .memory
            .finished
            .take()
            .context("the coordinator said farewell before it sent the model")?;
        // The file may have been edited during a long study, and the rows are no longer needed.
        drop(self.joined);
        let table = Table::open(&self.input, &Rules::Plan(&Plan::parse(&plan, "the study's plan")?))?;
        let outcome = places.write(
            &table,
            &load_model(&self.state.path(MODEL))?,
            self.state.path(MODEL),
            evaluation,
        )?;
        Ok(Outcome { traffic: self.traffic, ..outcome })
    }
}
