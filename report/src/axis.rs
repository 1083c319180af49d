//! One side of a plot: its range, and its ticks with their texts.

use crate::format::plain;

/// Longer names are cut on an axis.
const LONGEST_NAME: usize = 34;

pub(crate) fn shortened(name: &str) -> String {
    match name.chars().nth(LONGEST_NAME) {
        Some(_) => name.chars().take(LONGEST_NAME - 1).chain(['…']).collect(),
        None => name.to_owned(),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum AxisScale {
    Linear,
    Log,
    Names,
}

/// How values map to one side of a plot.
#[derive(Clone)]
pub struct Axis {
    pub(crate) title: String,
    range: (f64, f64),
    scale: AxisScale,
    pub(crate) ticks: Vec<(f64, String)>,
}

/// A number with about three significant digits, for people to read.
pub fn three_digits(value: f64) -> String {
    match value.abs() {
        size if !size.is_finite() => "–".into(),
        0.0 => "0".into(),
        size if !(1e-4..1e7).contains(&size) => format!("{value:.2e}"),
        size => format!("{value:.*}", (2.0 - size.log10().floor()).max(0.0) as usize),
    }
}

/// A tick at `value`, written with as many decimals as the `step` between ticks needs.
fn tick(value: f64, step: f64) -> (f64, String) {
    let decimals = (-step.log10().floor()).max(0.0) as usize;
    (
        value,
        if decimals > 5 || value.abs() >= 1e7 {
            format!("{value:.1e}")
        } else {
            // Adding zero turns -0 into 0.
            format!("{:.decimals$}", value + 0.0)
        },
    )
}

/// The least and the greatest finite value, moved apart if they are all but equal.
fn extent(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    let finite = values.into_iter().filter(|value| value.is_finite());
    match finite.fold((f64::MAX, f64::MIN), |(low, high), value| (low.min(value), high.max(value))) {
        (low, high) if low > high => (0.0, 1.0),
        (low, high) if high - low <= 1e-9 * high.abs().max(1e-200) => {
            (low - 0.5 - 0.1 * low.abs(), high + 0.5 + 0.1 * high.abs())
        }
        range => range,
    }
}

impl Axis {
    /// A linear axis that holds all `values`, with round ticks.
    pub fn linear(title: &str, values: impl IntoIterator<Item = f64>) -> Self {
        let (low, high) = extent(values);
        let power = 10f64.powf(((high - low) / 5.0).log10().floor());
        let step =
            [1.0, 2.0, 5.0].map(|factor| factor * power).into_iter().find(|step| (high - low) / step <= 6.0);
        let step = step.unwrap_or(10.0 * power);
        let positions = (0..8).map(|index| ((low / step).ceil() + f64::from(index)) * step);
        let ticks = positions
            .filter(|&position| position <= high + 1e-6 * step)
            .map(|position| tick(position, step))
            .collect();
        Self { title: title.into(), range: (low, high), scale: AxisScale::Linear, ticks }
    }

    /// A logarithmic axis that holds all positive `values`; a linear one if they lie too close for its ticks.
    pub fn log(title: &str, values: impl IntoIterator<Item = f64>) -> Self {
        let (low, high) = extent(values.into_iter().map(f64::log10));
        let (low, high) = (low - 0.04 * (high - low), high + 0.04 * (high - low));
        if high - low < 0.5 {
            return Self::linear(title, [low, high].map(|end| 10f64.powf(end)));
        }
        let factors: &[f64] = match high - low {
            ..1.0 => &[1.0, 2.0, 3.0, 4.0, 5.0, 7.0],
            ..3.0 => &[1.0, 2.0, 5.0],
            _ => &[1.0],
        };
        let powers = (low.floor() as i32..=high.floor() as i32).map(|power| 10f64.powi(power));
        let ticks = powers.flat_map(|power| factors.iter().map(move |factor| tick(factor * power, power)));
        let ticks = ticks.filter(|(position, _)| (low..=high).contains(&position.log10())).collect();
        Self { title: title.into(), range: (low, high), scale: AxisScale::Log, ticks }
    }

    /// An axis with `names` at 0, 1, 2 and so on. On the vertical axis they run from the top down.
    pub fn names<S: AsRef<str>>(title: &str, names: impl IntoIterator<Item = S>) -> Self {
        let ticks: Vec<_> =
            (0..).zip(names).map(|(index, name)| (f64::from(index), shortened(name.as_ref()))).collect();
        Self {
            title: title.into(),
            range: (-0.5, ticks.len().max(1) as f64 - 0.5),
            scale: AxisScale::Names,
            ticks,
        }
    }

    /// Has ticks at these `values` alone.
    pub(crate) fn with_ticks(self, values: impl IntoIterator<Item = f64>) -> Self {
        Self { ticks: values.into_iter().map(|value| (value, plain(value))).collect(), ..self }
    }

    /// Removes the ticks and their numbers.
    #[must_use]
    pub fn without_ticks(self) -> Self {
        Self { ticks: Vec::new(), ..self }
    }

    pub(crate) fn has_names(&self) -> bool {
        self.scale == AxisScale::Names
    }

    /// How far along the axis `value` lies, from 0 at its start to 1 at its end.
    pub(crate) fn fraction(&self, value: f64) -> f64 {
        let value = if self.scale == AxisScale::Log { value.log10() } else { value };
        let fraction = (value - self.range.0) / (self.range.1 - self.range.0);
        if fraction.is_nan() { 0.0 } else { fraction.clamp(0.0, 1.0) }
    }
}
