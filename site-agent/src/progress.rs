//! A progress bar for a person, or an occasional line for a log.

use std::time::{Duration, Instant};

use htree_model::{Phase, Progress};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const LOG_EVERY: Duration = Duration::from_secs(30);

/// The sums that a site took part in.
#[derive(Clone, Debug, Default)]
pub struct Traffic {
    /// How many sums there were.
    pub sums: u64,
    /// The bytes of their questions.
    pub bytes_down: u64,
    /// The bytes of their answers.
    pub bytes_up: u64,
    /// The traffic so far at the first and the latest round of training.
    pub training: Option<[Reading; 2]>,
}

/// The traffic so far, when a sum was answered.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    /// When the sum was answered.
    pub time: Instant,
    /// The bytes of all questions by then.
    pub bytes_down: u64,
    /// The bytes of all answers by then.
    pub bytes_up: u64,
}

impl Traffic {
    pub(crate) fn count(&mut self, phase: Phase, down: usize, up: usize) {
        self.sums += 1;
        self.bytes_down += down as u64;
        self.bytes_up += up as u64;
        if phase == Phase::Training {
            let now = Reading { time: Instant::now(), bytes_down: self.bytes_down, bytes_up: self.bytes_up };
            self.training = Some([self.training.map_or(now, |[first, _]| first), now]);
        }
    }
}

/// Shows how far a fit has come.
pub struct Meter {
    bar: Option<ProgressBar>,
    logged: Option<(Phase, Instant)>,
}

impl Meter {
    /// A bar if a person is watching, and otherwise log lines.
    pub fn new(is_interactive: bool) -> Self {
        let style = ProgressStyle::with_template("{prefix:12} {bar:30} round {pos}/{len} {msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        Self {
            bar: is_interactive
                .then(|| ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear)),
            logged: None,
        }
    }

    /// Takes the bar away, until there is progress to show again.
    pub(crate) fn clear(&mut self) {
        *self = Self::new(self.bar.is_some());
    }

    pub(crate) fn show(&mut self, Progress { phase, round, rounds, loss, .. }: Progress) {
        let loss = loss.map_or(String::new(), |loss| format!("held-out loss {loss:.5}"));
        if let Some(bar) = &self.bar {
            bar.set_prefix(phase.name());
            bar.set_length(rounds.into());
            bar.set_position(round.into());
            bar.set_message(loss);
        } else if self.logged.is_none_or(|(last, when)| last != phase || when.elapsed() >= LOG_EVERY) {
            self.logged = Some((phase, Instant::now()));
            tracing::info!(round, rounds, "{} {loss}", phase.name());
        } else if phase == Phase::Training {
            tracing::debug!(round, rounds, "{loss}");
        }
    }
}
