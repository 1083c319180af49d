//! Small charts as inline SVG. Colours are classes of the page's style sheet, and maud escapes all text.

use maud::{Markup, html};

/// Longer names are cut on an axis.
const LONGEST_NAME: usize = 22;
/// Half of a bar's thickness, where names lie 1 apart.
const HALF_BAR: f64 = 0.34;

/// The width of a tick's text in a wide font, near enough.
fn text_width(text: &str) -> f64 {
    let width = |character| match character {
        'M' | 'W' | 'm' | 'w' | '%' | '<' | '>' | '\u{1100}'.. => 11.0,
        'A'..='Z' => 8.2,
        ' ' | '.' | 'i' | 'l' => 3.6,
        _ => 7.0,
    };
    text.chars().map(width).sum()
}

/// The height in pixels of a plot that has one line for each of so many names.
pub(crate) fn height_for_names(names: usize) -> f64 {
    48.0 + 17.0 * names as f64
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
    title: String,
    range: (f64, f64),
    scale: AxisScale,
    ticks: Vec<(f64, String)>,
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
        let cut = |name: &str| match name.chars().nth(LONGEST_NAME) {
            Some(_) => name.chars().take(LONGEST_NAME - 1).chain(['…']).collect(),
            None => name.to_owned(),
        };
        let ticks: Vec<_> =
            (0..).zip(names).map(|(index, name)| (f64::from(index), cut(name.as_ref()))).collect();
        Self {
            title: title.into(),
            range: (-0.5, ticks.len().max(1) as f64 - 0.5),
            scale: AxisScale::Names,
            ticks,
        }
    }

    /// Removes the ticks and their numbers.
    #[must_use]
    pub fn without_ticks(self) -> Self {
        Self { ticks: Vec::new(), ..self }
    }

    fn has_names(&self) -> bool {
        self.scale == AxisScale::Names
    }

    /// How far along the axis `value` lies, from 0 at its start to 1 at its end.
    fn fraction(&self, value: f64) -> f64 {
        let value = if self.scale == AxisScale::Log { value.log10() } else { value };
        let fraction = (value - self.range.0) / (self.range.1 - self.range.0);
        if fraction.is_nan() { 0.0 } else { fraction.clamp(0.0, 1.0) }
    }
}

/// A plot in the making. A `class` is `c0` to `c8`, `grey`, `faint` or `ink`, and may add `dashed`, `thin` or `light`.
pub struct Plot {
    x: Axis,
    y: Axis,
    size: (f64, f64),
    /// Left, right, top and bottom of the area inside the axes.
    area: [f64; 4],
    marks: Vec<Markup>,
}

/// A coordinate as SVG text, to a tenth of a pixel.
fn coordinate(pixels: f64) -> String {
    format!("{pixels:.1}")
}

impl Plot {
    /// An empty plot of `size` pixels, which the page scales.
    pub fn new(x: Axis, y: Axis, size: (f64, f64)) -> Self {
        let longest = y.ticks.iter().map(|(_, text)| text_width(text)).fold(0.0, f64::max).min(0.7 * size.0);
        let title_room = |axis: &Axis| if axis.title.is_empty() { 0.0 } else { 17.0 };
        let left = 10.0 + title_room(&y) + longest;
        let bottom = size.1 - title_room(&x) - if x.ticks.is_empty() { 4.0 } else { 21.0 };
        Self { area: [left, size.0 - 14.0, 8.0, bottom], x, y, size, marks: Vec::new() }
    }

    /// Where a point of the data lies in the picture.
    fn pixel_of(&self, (x, y): (f64, f64)) -> (f64, f64) {
        let [left, right, top, bottom] = self.area;
        let down = if self.y.has_names() { self.y.fraction(y) } else { 1.0 - self.y.fraction(y) };
        (left + self.x.fraction(x) * (right - left), top + down * (bottom - top))
    }

    /// SVG path data through the finite `points`. `command` writes one point, given its index and pixel.
    fn path(
        &self,
        points: impl IntoIterator<Item = (f64, f64)>,
        command: impl Fn(usize, f64, f64) -> String,
    ) -> String {
        let positions = points
            .into_iter()
            .filter(|(x, y)| x.is_finite() && y.is_finite())
            .map(|point| self.pixel_of(point));
        positions.enumerate().map(|(index, (x, y))| command(index, x, y)).collect()
    }

    /// A line through `points`.
    pub fn line(&mut self, class: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        let path =
            self.path(points, |index, x, y| format!("{}{x:.1} {y:.1}", if index == 0 { 'M' } else { 'L' }));
        self.marks.push(html! { path class={ "line " (class) } d=(path) {} });
    }

    /// A dot at each of `points`.
    pub fn dots(&mut self, class: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        let path = self.path(points, |_, x, y| format!("M{x:.1} {y:.1}h0"));
        self.marks.push(html! { path class={ "dots " (class) } d=(path) {} });
    }

    /// A filled rectangle over the given ranges.
    pub fn bar(&mut self, class: &str, x: (f64, f64), y: (f64, f64)) {
        let (from, to) = (self.pixel_of((x.0, y.0)), self.pixel_of((x.1, y.1)));
        self.marks.push(html! {
            rect class=(class) x=(coordinate(from.0.min(to.0))) y=(coordinate(from.1.min(to.1)))
                width=(coordinate((to.0 - from.0).abs())) height=(coordinate((to.1 - from.1).abs())) {}
        });
    }

    /// A bar over the range `x`, beside the name at `y`.
    pub(crate) fn bar_at_name(&mut self, class: &str, x: (f64, f64), y: f64) {
        self.bar(class, x, (y - HALF_BAR, y + HALF_BAR));
    }

    /// A dashed line at `x`, past all names of the vertical axis.
    pub(crate) fn mark_across_names(&mut self, x: f64) {
        self.line("ink thin dashed", [(x, -0.5), (x, self.y.ticks.len() as f64)]);
    }

    /// Writes the SVG element, with `description` as its text alternative.
    pub fn finish(self, description: &str) -> Markup {
        let [left, right, top, bottom] = self.area;
        html! {
            svg viewBox={ "0 0 " (self.size.0) " " (self.size.1) } style={ "max-width:" (1.25 * self.size.0) "px" } role="img" aria-label=(description) {
                @for (value, text) in &self.x.ticks {
                    @let x = coordinate(self.pixel_of((*value, 1.0)).0);
                    @if !self.x.has_names() { path.grid d={ "M" (x) " " (top) "V" (bottom) } {} }
                    text x=(x) y=(bottom + 15.0) text-anchor="middle" { (text) }
                }
                @for (value, text) in &self.y.ticks {
                    @let y = self.pixel_of((1.0, *value)).1;
                    @if !self.y.has_names() { path.grid d={ "M" (coordinate(left)) " " (coordinate(y)) "H" (right) } {} }
                    text x=(coordinate(left - 6.0)) y=(coordinate(y + 4.0)) text-anchor="end" { (text) }
                }
                text.title x=(coordinate((left + right) / 2.0)) y=(self.size.1 - 4.0) text-anchor="middle" { (self.x.title) }
                text.title transform={ "translate(12 " (coordinate((top + bottom) / 2.0)) ") rotate(-90)" } text-anchor="middle" { (self.y.title) }
                @for mark in &self.marks { (mark) }
            }
        }
    }
}

/// A legend that says what each class of a plot stands for.
pub fn legend<C: AsRef<str>, S: AsRef<str>>(entries: impl IntoIterator<Item = (C, S)>) -> Markup {
    html! { p.legend { @for (class, name) in entries { span { i class=(class.as_ref()) {} (name.as_ref()) } " " } } }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_run_upwards_even_over_the_range_that_names_have() {
        let runs_upwards = |y: Axis| {
            let plot = Plot::new(Axis::linear("", [0.0, 1.0]), y, (100.0, 100.0));
            plot.pixel_of((0.0, 4.0)).1 < plot.pixel_of((0.0, 0.0)).1
        };
        assert!(runs_upwards(Axis::linear("", [-0.5, 4.5])));
        assert!(!runs_upwards(Axis::names("", ["a", "b", "c", "d", "e"])));
    }

    #[test]
    fn ticks_are_round_and_odd_ranges_give_no_nan() {
        let texts = |axis: Axis| axis.ticks.into_iter().map(|(_, text)| text).collect::<Vec<_>>().join(" ");
        assert_eq!(texts(Axis::linear("", [-0.13, 0.92])), "0.0 0.2 0.4 0.6 0.8");
        assert_eq!(texts(Axis::log("", [0.009, 0.6])), "0.01 0.02 0.05 0.1 0.2 0.5");
        for values in [vec![], vec![3.0], vec![f64::NAN, 0.0], vec![-1e300, 1e300]] {
            let mut plot =
                Plot::new(Axis::linear("", values.clone()), Axis::log("", values.clone()), (100.0, 100.0));
            plot.line("c0", values.iter().map(|&value| (value, value)));
            assert!(!plot.finish("").into_string().contains("NaN"), "{values:?}");
        }
    }
}
