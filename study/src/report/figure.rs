//! A plot, and its drawing as SVG.

use std::ops::Range;

use base::text::printable;
use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

/// Okabe and Ito's colour-blind-safe set. Past it, series differ by dash or marker too.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(213, 94, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
/// How many series can be told apart.
pub const MAX_SERIES: usize = 3 * COLOURS.len();
const FONT: (&str, u32) = ("sans-serif", 16);
const CHAR_WIDTH: usize = 8;
const LINE_HEIGHT: u32 = 19;
const LONGEST_NAME: usize = 44;

#[derive(Debug, Clone, Default)]
pub struct Figure {
    /// Its file name, without the extension.
    pub name: String,
    pub caption: String,
    pub x_label: String,
    pub y_label: String,
    pub series: Vec<Series>,
    pub layout: Layout,
}

#[derive(Debug, Clone, Default)]
pub enum Layout {
    #[default]
    Plain,
    /// Wide and low, from zero on both axes.
    Timeline,
    /// Both axes logarithmic and alike, with the diagonal drawn.
    Agreement,
    /// A point's y is the number of one of these rows.
    Rows(Vec<String>),
}

#[derive(Debug, Clone, Default)]
pub struct Series {
    pub name: String,
    pub line: Vec<Point>,
    pub marks: Vec<Point>,
    /// Many small points.
    pub dots: Vec<Point>,
    /// Error bars, from one end to the other.
    pub bars: Vec<[Point; 2]>,
}

pub type Point = (f64, f64);
type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

impl Series {
    pub fn named(name: &str) -> Series {
        Series { name: name.to_owned(), ..Series::default() }
    }

    fn points(&self) -> impl Iterator<Item = &Point> {
        self.line.iter().chain(&self.marks).chain(&self.dots).chain(self.bars.iter().flatten())
    }
}

impl Figure {
    pub fn is_empty(&self) -> bool {
        self.series.iter().all(|series| series.points().next().is_none())
    }

    pub fn svg(&self) -> String {
        let (width, height) = match &self.layout {
            Layout::Timeline => (1100, 210),
            Layout::Rows(rows) => (540, 80 + 26 * rows.len() as u32),
            _ => (540, 360),
        };
        let longest = self.series.iter().map(|series| short(&series.name).chars().count()).max();
        let entry_width = 50 + (longest.unwrap_or(0) * CHAR_WIDTH) as u32;
        let columns = ((width - 20) / entry_width).max(1);
        let entries = if longest == Some(0) { 0 } else { self.series.len() as u32 };
        let legend_height = entries.div_ceil(columns) * LINE_HEIGHT + 6;
        let mut svg = String::new();
        let page =
            SVGBackend::with_string(&mut svg, (width, height + legend_height)).into_drawing_area();
        let (plot, legend) = page.split_vertically(height);
        page.fill(&WHITE)
            .and_then(|()| self.draw_plot(&plot))
            .and_then(|()| self.draw_legend(&legend, entries, columns, entry_width))
            .and_then(|()| page.present())
            .expect("drawing to memory succeeds");
        drop((plot, legend, page));
        svg
    }

    fn draw_plot(&self, area: &Area) -> Drawn {
        let logarithmic = matches!(self.layout, Layout::Agreement);
        let placed = |&(x, y): &Point| match &self.layout {
            Layout::Agreement => (x.max(1e-6).log10(), y.max(1e-6).log10()),
            Layout::Rows(rows) => (x, rows.len() as f64 - 1.0 - y),
            _ => (x, y),
        };
        let points = || self.series.iter().flat_map(Series::points).map(placed);
        let (xs, ys) = (|| points().map(|(x, _)| x), || points().map(|(_, y)| y));
        let (x_range, y_range, rows) = match &self.layout {
            Layout::Plain => (padded(xs()), padded(ys()), &[][..]),
            Layout::Timeline => {
                (0.0..padded(xs().chain([0.0])).end, 0.0..padded(ys().chain([0.0])).end, &[][..])
            }
            Layout::Agreement => (padded(xs().chain(ys())), padded(xs().chain(ys())), &[][..]),
            Layout::Rows(rows) => (padded(xs()), -0.6..rows.len() as f64 - 0.4, &rows[..]),
        };
        let longest_row = rows.iter().map(|row| short(row).chars().count()).max();
        let mut chart = ChartBuilder::on(area)
            .margin(10)
            .margin_right(24)
            .x_label_area_size(44)
            .y_label_area_size(longest_row.map_or(64, |chars| 16 + (chars * CHAR_WIDTH) as u32))
            .build_cartesian_2d(x_range.clone(), y_range)?;
        let tick =
            |value: &f64| tick(if logarithmic { 10f64.powf(*value) } else { *value }, logarithmic);
        let row_name = |y: &f64| {
            let row =
                rows.iter().rev().nth(y.round() as usize).filter(|_| (y - y.round()).abs() < 1e-6);
            row.map_or(String::new(), |row| short(row))
        };
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(228, 228, 228))
            .label_style(FONT)
            .x_labels(if rows.is_empty() { 8 } else { 5 })
            .y_labels(if rows.is_empty() { 6 } else { rows.len() + 1 })
            .x_label_formatter(&tick)
            .y_label_formatter(if rows.is_empty() { &tick } else { &row_name })
            .x_desc(&self.x_label)
            .y_desc(&self.y_label)
            .draw()?;
        let field: &DrawingArea<_, Cartesian2d<RangedCoordf64, RangedCoordf64>> =
            chart.plotting_area();
        let pixel = |point: &Point| field.map_coordinate(&placed(point));
        if logarithmic {
            let ends = [x_range.start, x_range.end].map(|end| (end, end));
            field.draw(&PathElement::new(ends, RGBColor(120, 120, 120)))?;
        }
        for (index, series) in self.series.iter().enumerate() {
            draw_line(area, index, series.line.iter().map(pixel).collect())?;
            for bar in &series.bars {
                area.draw(&PathElement::new(bar.each_ref().map(pixel), colour(index)))?;
            }
            for dot in &series.dots {
                area.draw(&Circle::new(pixel(dot), 2, colour(index).mix(0.5).filled()))?;
            }
            series.marks.iter().try_for_each(|mark| draw_mark(area, index, pixel(mark)))?;
        }
        Ok(())
    }

    fn draw_legend(&self, area: &Area, entries: u32, columns: u32, entry_width: u32) -> Drawn {
        for (entry, series) in (0..entries).zip(&self.series) {
            let x = (20 + entry % columns * entry_width) as i32;
            let y = (entry / columns * LINE_HEIGHT + 9) as i32;
            if series.line.is_empty() {
                draw_mark(area, entry as usize, (x + 12, y))?;
            } else {
                draw_line(area, entry as usize, vec![(x, y), (x + 26, y)])?;
            }
            area.draw(&Text::new(short(&series.name), (x + 32, y - 6), FONT))?;
        }
        Ok(())
    }
}

fn colour(series: usize) -> RGBColor {
    COLOURS[series % COLOURS.len()]
}

fn draw_line(area: &Area, series: usize, mut points: Vec<(i32, i32)>) -> Drawn {
    points.dedup();
    let style = colour(series).stroke_width(2);
    match series / COLOURS.len() {
        _ if points.is_empty() => Ok(()),
        0 => area.draw(&PathElement::new(points, style)),
        1 => area.draw(&plotters::element::DashedPathElement::new(points, 8, 4, style)),
        _ => area.draw(&plotters::element::DashedPathElement::new(points, 2, 3, style)),
    }
}

fn draw_mark(area: &Area, series: usize, (x, y): (i32, i32)) -> Drawn {
    let style = colour(series).filled();
    match series % 3 {
        0 => area.draw(&Circle::new((x, y), 5, style)),
        1 => area.draw(&Rectangle::new([(x - 4, y - 4), (x + 5, y + 5)], style)),
        _ => area.draw(&TriangleMarker::new((x, y), 6, style)),
    }
}

/// A range that holds the values with a little room, and is never empty.
fn padded(values: impl Iterator<Item = f64>) -> Range<f64> {
    let bounds = values.filter(|value| value.is_finite()).fold(None, |bounds, value| {
        let (low, high): (f64, f64) = bounds.unwrap_or((value, value));
        Some((low.min(value), high.max(value)))
    });
    let (low, high) = bounds.unwrap_or((0.0, 1.0));
    let room = if high - low > 1e-6 * high.abs().max(1.0) {
        (high - low) * 0.04
    } else {
        high.abs().max(1.0) * 0.1
    };
    low - room..high + room
}

fn tick(value: f64, rough: bool) -> String {
    let digits = if rough { 1 } else { 5 };
    let rounded: f64 = format!("{value:.digits$e}").parse().unwrap_or(value);
    if value.abs() < 1e-9 { "0".to_owned() } else { rounded.to_string() }
}

fn short(name: &str) -> String {
    let chars: Vec<char> = printable(name).chars().collect();
    if chars.len() <= LONGEST_NAME {
        return chars.into_iter().collect();
    }
    let half = LONGEST_NAME / 2;
    chars[..half - 1].iter().chain(&['…']).chain(&chars[chars.len() - half..]).collect()
}
