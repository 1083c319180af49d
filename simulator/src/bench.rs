//! `simulator bench`: the default model's training step, and a round without training.

use std::fmt;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use htree_model::bench::{HAS_NDARRAY, Shape, Stepper, square_product};
use htree_model::{Column, EngineKind, Model, Rows};
use htree_support::files;
use serde::Serialize;

use crate::cohort::{self, Cohort, PLAN, SUBGROUPS};
use crate::demo;

const IDLE_ROUNDS: u32 = 500;
const SGEMM_SIZE: usize = 512;
const SGEMM_TRIES: u32 = 3;
const BATCHES: [usize; 2] = [64, 256];
const STEP_TRIES: u32 = 200;
const BURN_TRIES: u32 = 10;
/// Of so many runs the fastest counts, as the one least disturbed.
const RUNS: u32 = 10;

/// What was measured. Steps and products run on one thread.
#[derive(Serialize)]
pub struct Timings {
    weights: usize,
    shape: Shape,
    sgemm_flops: f64,
    steps: Vec<StepTiming>,
    burn_steps: Vec<BurnTiming>,
    round: RoundTiming,
}

#[derive(Serialize)]
struct BurnTiming {
    backend: &'static str,
    batch: usize,
    seconds: f64,
    /// The time as a multiple of the fused engine's.
    ratio: f64,
}

#[derive(Serialize)]
struct StepTiming {
    batch: usize,
    seconds: f64,
    /// The floating-point operations in the step's matrix products.
    flops: usize,
}

#[derive(Serialize)]
struct RoundTiming {
    sites: usize,
    seconds: f64,
    bytes_down: u64,
    bytes_up: u64,
}

/// Seconds for one call of `work`, in the fastest of several runs of `calls` calls.
fn fastest(calls: u32, mut work: impl FnMut()) -> f64 {
    let run = |_| {
        let start = Instant::now();
        (0..calls).for_each(|_| work());
        start.elapsed().as_secs_f64() / f64::from(calls)
    };
    (0..RUNS).map(run).fold(f64::MAX, f64::min)
}

/// A real study whose sites take no steps, but exchange all that they otherwise would.
async fn idle_rounds(cohort: &Cohort, folder: &Path) -> Result<(Model, RoundTiming)> {
    let study = demo::study(
        cohort,
        &format!("{PLAN}[training]\nrounds = {IDLE_ROUNDS}\nlocal_steps = 0\n"),
        folder,
        false,
    )?;
    let outcomes = study.federate().await?;
    let [first, last] =
        outcomes.first().and_then(|(_, outcome)| outcome.traffic.training).context("no round was run")?;
    let rounds = u64::from(IDLE_ROUNDS);
    let round = RoundTiming {
        sites: SUBGROUPS.len(),
        seconds: (last.time - first.time).as_secs_f64() / rounds as f64,
        bytes_down: (last.bytes_down - first.bytes_down) / rounds,
        bytes_up: (last.bytes_up - first.bytes_up) / rounds,
    };
    Ok((Model::from_bytes(&files::read(&study.model())?)?, round))
}

/// The cohort's training rows, in the model's order of columns.
fn training_rows(cohort: &Cohort, model: &Model) -> Result<Rows> {
    let schema = cohort::schema()?;
    let index_of = |column: &Column| schema.columns().iter().position(|other| other.name() == column.name());
    let indices: Vec<usize> = model.schema().columns().iter().filter_map(index_of).collect();
    let rows = cohort::rows(&cohort.training);
    Ok(Rows::new(
        indices.len(),
        rows.iter().flat_map(|row| indices.iter().map(|&index| row[index])).collect(),
    ))
}

/// The `fused` engine's steps again, on each of Burn's back ends that this build has.
fn burn_steps(model: &Model, rows: &Rows, fused: &[StepTiming]) -> Result<Vec<BurnTiming>> {
    let (mut stepper, mut timings) = (Stepper::new(model, rows, EngineKind::Burn)?, Vec::new());
    let mut time = |backend, stepper: &mut Stepper| {
        for &StepTiming { batch, seconds: fused_seconds, .. } in fused {
            let seconds = fastest(BURN_TRIES, || stepper.step(batch));
            timings.push(BurnTiming { backend, batch, seconds, ratio: seconds / fused_seconds });
        }
    };
    if HAS_NDARRAY {
        time("burn-ndarray", &mut stepper);
        stepper.use_burn_flex();
    }
    time("burn-flex", &mut stepper);
    Ok(timings)
}

/// Runs the benchmark, on the paper's cohort.
pub async fn run(times_burn: bool) -> Result<Timings> {
    let (cohort, scratch) = (Cohort::draw(0, 1.0), tempfile::tempdir()?);
    let (model, round) = idle_rounds(&cohort, scratch.path()).await?;
    let rows = training_rows(&cohort, &model)?;
    rayon::ThreadPoolBuilder::new().num_threads(1).build()?.install(|| {
        let mut stepper = Stepper::new(&model, &rows, EngineKind::Fused)?;
        let steps = BATCHES.map(|batch| StepTiming {
            batch,
            seconds: fastest(STEP_TRIES, || stepper.step(batch)),
            flops: batch * stepper.flops_per_row(),
        });
        let sgemm_flops = 2.0 * SGEMM_SIZE.pow(3) as f64 / fastest(SGEMM_TRIES, square_product(SGEMM_SIZE));
        Ok(Timings {
            weights: model.weight_count(),
            shape: stepper.shape(),
            sgemm_flops,
            burn_steps: if times_burn { burn_steps(&model, &rows, &steps)? } else { Vec::new() },
            steps: steps.into(),
            round,
        })
    })
}

impl fmt::Display for Timings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Matrix products: {:.0} GFLOP/s on one thread", self.sgemm_flops / 1e9)?;
        for StepTiming { batch, seconds, flops } in &self.steps {
            let overhead = seconds * self.sgemm_flops / *flops as f64;
            writeln!(
                f,
                "Step of {} weights at batch {batch}: {:.3} ms, {overhead:.2} times its matrix products",
                self.weights,
                1e3 * seconds
            )?;
        }
        for BurnTiming { backend, batch, seconds, ratio } in &self.burn_steps {
            writeln!(f, "On {backend} at batch {batch}: {:.3} ms, {ratio:.1} times ours", 1e3 * seconds)?;
        }
        let RoundTiming { sites, seconds, bytes_down, bytes_up } = self.round;
        writeln!(
            f,
            "Round without training, {sites} sites: {:.2} ms; {bytes_down} bytes down and {bytes_up} up a site",
            1e3 * seconds
        )
    }
}
