//! Small charts as inline SVG. Colours are classes of a style sheet, and maud escapes all text.

use maud::{Markup, PreEscaped, html};

use crate::axis::shortened;
pub use crate::axis::{Axis, three_digits};

/// The colours and strokes of all plots.
pub(crate) const PLOT_STYLE: &str = include_str!("plot.css");
/// The height of a line of text above or below a plot.
const LINE_HEIGHT: f64 = 17.0;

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

/// The class of the `nth` of several groups.
pub(crate) fn colour(nth: usize) -> String {
    format!("c{}", nth % 9)
}

/// The height in pixels of a plot that has one line for each of so many names.
pub(crate) fn height_for_names(names: usize) -> f64 {
    48.0 + 17.0 * names as f64
}

/// A plot in the making. A `class` is `c0` to `c8`, `grey`, `faint` or `ink`, and may add `dashed`, `thin` or `light`.
pub struct Plot {
    x: Axis,
    y: Axis,
    size: (f64, f64),
    /// Left, right, top and bottom of the area inside the axes.
    area: [f64; 4],
    marks: Vec<Markup>,
    /// The height that its key and its table add below it.
    below: f64,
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
        Self { area: [left, size.0 - 14.0, 8.0, bottom], x, y, size, marks: Vec::new(), below: 0.0 }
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

    /// A pale band between the two ends that each of some `intervals` has at its place.
    pub(crate) fn band(
        &mut self,
        class: &str,
        intervals: impl DoubleEndedIterator<Item = (f64, (f64, f64))> + Clone,
    ) {
        let outline = intervals
            .clone()
            .map(|(x, (low, _))| (x, low))
            .chain(intervals.rev().map(|(x, (_, high))| (x, high)));
        let path =
            self.path(outline, |index, x, y| format!("{}{x:.1} {y:.1}", if index == 0 { 'M' } else { 'L' }));
        self.marks.push(html! { path class={ "band " (class) } d=(path) {} });
    }

    /// Leaves room on the left for the `names` of the lines of a [table](Self::table_line). It must come before any mark.
    pub(crate) fn with_room_for<'n>(mut self, names: impl Iterator<Item = &'n str>) -> Self {
        let widest = names.map(|name| text_width(&shortened(name))).fold(0.0, f64::max);
        self.area[0] = self.area[0].max(widest + 3.0 * LINE_HEIGHT);
        self.area[1] -= LINE_HEIGHT;
        self
    }

    /// The height of the next line of text below the plot.
    fn next_line(&mut self) -> f64 {
        self.below += LINE_HEIGHT;
        self.size.1 + self.below - 4.0
    }

    /// A line of a table below the plot, whose `cells` stand under their places on the axis. With a `class`, it is the key of that too.
    pub(crate) fn table_line(
        &mut self,
        class: Option<&str>,
        name: &str,
        cells: impl IntoIterator<Item = (f64, String)>,
    ) {
        let y = self.next_line();
        self.marks.push(html! {
            @if let Some(class) = class { rect class=(class) x="2" y=(y - 9.0) width="10" height="10" {} }
            text x=(if class.is_some() { LINE_HEIGHT } else { 2.0 }) y=(y) { (shortened(name)) }
            @for (x, cell) in cells { text x=(coordinate(self.pixel_of((x, 1.0)).0)) y=(y) text-anchor="middle" { (cell) } }
        });
    }

    /// A key below the plot, which says what each class stands for.
    pub(crate) fn key<S: AsRef<str>>(&mut self, entries: impl IntoIterator<Item = (S, S)>) {
        let (mut x, mut y) = (f64::INFINITY, 0.0);
        for (class, name) in entries {
            let width = text_width(name.as_ref()) + 2.0 * LINE_HEIGHT;
            if x + width > self.size.0 {
                (x, y) = (self.area[0].min(self.size.0 - width).max(2.0), self.next_line());
            }
            self.marks.push(html! {
                rect class=(class.as_ref()) x=(coordinate(x)) y=(y - 9.0) width="10" height="10" {}
                text x=(coordinate(x + 15.0)) y=(y) { (name.as_ref()) }
            });
            x += width;
        }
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
    pub fn finish(&self, description: &str) -> Markup {
        html! { svg viewBox=(self.view_box()) style={ "max-width:" (1.25 * self.size.0) "px" } role="img" aria-label=(description) { (self.drawing()) } }
    }

    /// Writes an SVG file that stands by itself.
    pub(crate) fn file(&self, description: &str) -> String {
        let (width, height) = (self.size.0, self.size.1 + self.below);
        let file = html! {
            svg xmlns="http://www.w3.org/2000/svg" viewBox=(self.view_box()) width=(width) height=(height) font-family="Helvetica, Arial, sans-serif" {
                title { (description) } style { (PreEscaped(PLOT_STYLE)) } (self.drawing())
            }
        };
        // XML has no way to write these.
        file.into_string().replace(|letter: char| letter.is_control(), " ")
    }

    fn view_box(&self) -> String {
        format!("0 0 {} {}", self.size.0, self.size.1 + self.below)
    }

    fn drawing(&self) -> Markup {
        let [left, right, top, bottom] = self.area;
        html! {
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
