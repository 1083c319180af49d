//! `--http`: the status page, a health check and Prometheus metrics. Nothing here changes the study.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::response::{Html, IntoResponse};
use axum::routing::get;
use htree_model::Evaluation;
use htree_report::{Live, QuestionLine, StudyReport};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use tokio::sync::watch;

use super::connection_limit::LimitedListener;
use crate::folder::Folder;
use crate::results::{self, ANSWERS, REPORT};
use crate::rounds::StudyRecord;
use crate::status::StudyStatus;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// What the page and the metrics show of a study at one moment.
#[derive(Default)]
pub(super) struct Snapshot {
    pub(super) status: StudyStatus,
    evaluation: Evaluation,
    name: String,
    settings: Vec<(String, String)>,
    doubts: Vec<String>,
    time_left: Option<Duration>,
}

impl Snapshot {
    pub(super) fn new(status: StudyStatus, record: &StudyRecord, time_left: Option<Duration>) -> Self {
        let evaluation = record.evaluation();
        let (name, settings) = results::title_and_settings(record);
        Self { status, evaluation, name, settings, doubts: record.doubts(), time_left }
    }
}

/// Gives the newest snapshot.
pub(super) type LatestSnapshot = watch::Receiver<Arc<Snapshot>>;

async fn page(State(latest): State<LatestSnapshot>) -> impl IntoResponse {
    let snapshot = latest.borrow().clone();
    let Snapshot { status, evaluation, name, settings, doubts, time_left } = &*snapshot;
    let live = Live {
        phase: &status.phase,
        rounds: status.rounds,
        time_left: *time_left,
        hold_up: status.hold_up(),
    };
    let sites = status.sites.iter().map(|site| (site.name.to_string(), site.to_string())).collect();
    let attendance = status.attendance.iter().map(ToString::to_string).collect();
    let live = (status.is_serving || !status.is_finished()).then_some(live);
    let date = &htree_proto::today();
    let questions = status.questions.iter().map(|question| QuestionLine {
        name: question.name.to_string(),
        state: question.to_string(),
        report: question.report.clone(),
    });
    let questions = questions.collect();
    let report = StudyReport { evaluation, name, date, settings, doubts, sites, attendance, questions, live };
    ([(CACHE_CONTROL, "no-store")], Html(report.html()))
}

/// The report of an answered question, from the study's `folder`.
fn answer_report(folder: &Folder, name: &str) -> Result<Html<Vec<u8>>, StatusCode> {
    let name = name.parse().map_err(|_| StatusCode::NOT_FOUND)?;
    std::fs::read(folder.answer_path(&name).join(REPORT)).map(Html).map_err(|_| StatusCode::NOT_FOUND)
}

fn metrics_of(Snapshot { status, evaluation, time_left, .. }: &Snapshot) -> Registry {
    let mut registry = Registry::with_prefix("htree");
    let mut gauge = |name, help, values: Vec<(Option<(&'static str, String)>, f64)>| {
        let family = Family::<Vec<(&str, String)>, Gauge<f64, AtomicU64>>::default();
        values
            .into_iter()
            .for_each(|(label, value)| _ = family.get_or_create(&label.into_iter().collect()).set(value));
        registry.register(name, help, family);
    };
    let unlabelled = |value: Option<f64>| value.map(|value| (None, value)).into_iter().collect();
    gauge("phase", "1 for the study's phase", vec![(Some(("phase", status.phase.clone())), 1.0)]);
    gauge("round", "Rounds of training done", unlabelled(Some(status.round.into())));
    gauge("rounds", "The most rounds that there will be", unlabelled(Some(status.rounds.into())));
    gauge("rows", "Rows over all sites", unlabelled(Some(evaluation.rows as f64)));
    gauge("held_out_loss", "The latest pooled loss", unlabelled(evaluation.losses.last().copied()));
    gauge(
        "training_left_seconds",
        "The longest that training will still take",
        unlabelled(time_left.map(|time| time.as_secs_f64())),
    );
    let sites =
        status.sites.iter().map(|site| (Some(("site", site.name.to_string())), f64::from(site.is_present)));
    gauge(
        "site_present",
        "Whether the site has joined, and the study has not stopped waiting for it",
        sites.collect(),
    );
    registry
}

async fn metrics(State(latest): State<LatestSnapshot>) -> impl IntoResponse {
    let (registry, mut text) = (metrics_of(&latest.borrow()), String::new());
    // Writing to a string cannot fail.
    let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    ([(CONTENT_TYPE, OPEN_METRICS)], text)
}

/// Serves the routes until the task is dropped.
pub(super) async fn serve(listener: LimitedListener, latest: LatestSnapshot, folder: Folder) {
    let answer = move |Path(name): Path<String>| std::future::ready(answer_report(&folder, &name));
    let routes = Router::new()
        .route("/", get(page))
        .route(&format!("/{ANSWERS}/{{name}}/{REPORT}"), get(answer))
        .route("/healthz", get(async || "ok\n"))
        .route("/metrics", get(metrics));
    if let Err(error) = axum::serve(listener, routes.with_state(latest)).await {
        tracing::warn!("the status page has stopped ({error}); run `serve` again to get it back");
    }
}
