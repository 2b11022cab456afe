//! A plot, its drawing as SVG or PDF, and its data.

mod pdf;

use std::ops::Range;

use base::text::printable;
use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::element::DashedPathElement;
use plotters::prelude::*;

use crate::results::csv_text;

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
/// The lengths of a dash and of a gap, so that lines differ in grey print too.
const DASHES: [Option<(u32, u32)>; COLOURS.len()] =
    [None, Some((12, 5)), Some((3, 4)), Some((7, 7)), Some((22, 5)), Some((2, 9)), Some((7, 3))];
/// How many series can be told apart.
pub const MAX_SERIES: usize = 3 * COLOURS.len();
const FONT: (&str, u32) = ("sans-serif", 16);
const WIDTH: u32 = 540;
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
    /// Dashed lines, seen only within this range of x if there is one.
    Distribution(Option<Range<f64>>),
    /// Wide and low, from zero on both axes, and cut off at this height if there is one.
    Timeline(Option<f64>),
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
type Area<B> = DrawingArea<B, Shift>;
type Drawn<B> = Result<(), DrawingAreaErrorKind<<B as DrawingBackend>::ErrorType>>;

/// The entries below a plot, in columns.
struct Legend {
    entries: u32,
    columns: u32,
    entry_width: u32,
}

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
        let size = match self.layout {
            Layout::Timeline(_) => (1100, 210),
            _ => (WIDTH, self.height()),
        };
        let (mut svg, legend) = (String::new(), self.legend(size.0));
        self.draw(SVGBackend::with_string(&mut svg, (size.0, size.1 + legend.height())), &legend);
        svg
    }

    /// At the width of a paper's column.
    pub fn pdf(&self) -> Vec<u8> {
        let legend = self.legend(WIDTH);
        let mut sheet = pdf::Sheet::new((WIDTH, self.height() + legend.height()));
        self.draw(&mut sheet, &legend);
        sheet.finish()
    }

    /// A line for each point, those that the axes leave out too.
    pub fn csv(&self) -> Vec<u8> {
        let mut table = csv::Writer::from_writer(Vec::new());
        let mut add = |fields: [&str; 4]| table.write_record(fields).expect("memory takes it");
        let y_label = if matches!(self.layout, Layout::Rows(_)) { "group" } else { &self.y_label };
        add(["series", "part", &csv_text(&self.x_label), &csv_text(y_label)]);
        for Series { name, line, marks, dots, bars } in &self.series {
            let parts = [("line", line), ("mark", marks), ("dot", dots)];
            let points =
                parts.into_iter().flat_map(|(part, all)| all.iter().map(move |it| (part, it)));
            let ends =
                bars.iter().flat_map(|[from, to]| [("interval from", from), ("interval to", to)]);
            for (part, &(x, y)) in points.chain(ends) {
                let y = match &self.layout {
                    Layout::Rows(rows) => csv_text(&rows[y.round() as usize]).into_owned(),
                    _ => (y as f32).to_string(),
                };
                add([&csv_text(name), part, &(x as f32).to_string(), &y]);
            }
        }
        table.into_inner().expect("memory takes it")
    }

    fn height(&self) -> u32 {
        match &self.layout {
            Layout::Timeline(_) => 240,
            Layout::Rows(rows) => 80 + 26 * rows.len() as u32,
            _ => 360,
        }
    }

    fn legend(&self, width: u32) -> Legend {
        let longest = self.series.iter().map(|series| short(&series.name).chars().count()).max();
        let entry_width = 60 + (longest.unwrap_or(0) * CHAR_WIDTH) as u32;
        let entries = if longest == Some(0) { 0 } else { self.series.len() as u32 };
        Legend { entries, columns: ((width - 20) / entry_width).max(1), entry_width }
    }

    fn draw<B: DrawingBackend>(&self, backend: B, legend: &Legend) {
        let page = backend.into_drawing_area();
        let (plot, below) = page.split_vertically(page.dim_in_pixel().1 - legend.height());
        page.fill(&WHITE)
            .and_then(|()| self.draw_plot(&plot))
            .and_then(|()| self.draw_legend(&below, legend))
            .and_then(|()| page.present())
            .expect("drawing to memory succeeds");
    }

    fn draw_plot<B: DrawingBackend>(&self, area: &Area<B>) -> Drawn<B> {
        let logarithmic = matches!(self.layout, Layout::Agreement);
        let placed = |&(x, y): &Point| match &self.layout {
            Layout::Agreement => (x.max(1e-6).log10(), y.max(1e-6).log10()),
            Layout::Rows(rows) => (x, rows.len() as f64 - 1.0 - y),
            Layout::Timeline(Some(top)) => (x, y.min(*top)),
            Layout::Distribution(Some(seen)) => (x.clamp(seen.start, seen.end), y),
            _ => (x, y),
        };
        let points = || self.series.iter().flat_map(Series::points).map(placed);
        let (xs, ys) = (|| points().map(|(x, _)| x), || points().map(|(_, y)| y));
        let (x_range, y_range, rows) = match &self.layout {
            Layout::Plain => (padded(xs()), padded(ys()), &[][..]),
            Layout::Distribution(_) => (padded(xs()), -4.0..104.0, &[][..]),
            Layout::Timeline(_) => {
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
            self.draw_line(area, index, self.visible(&series.line).iter().map(pixel).collect())?;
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

    /// A distribution's line ends at the edge: running up it would claim values that lie beyond.
    fn visible<'a>(&self, line: &'a [Point]) -> &'a [Point] {
        let Layout::Distribution(Some(seen)) = &self.layout else { return line };
        let from = line.partition_point(|(x, _)| *x < seen.start).saturating_sub(1);
        &line[from..line.len().min(line.partition_point(|(x, _)| *x <= seen.end) + 1)]
    }

    fn draw_line<B: DrawingBackend>(
        &self,
        area: &Area<B>,
        series: usize,
        mut points: Vec<(i32, i32)>,
    ) -> Drawn<B> {
        points.dedup();
        let (style, round) = (colour(series).stroke_width(2), series / COLOURS.len());
        let place =
            if matches!(self.layout, Layout::Distribution(_)) { series + round } else { round };
        match DASHES[place % DASHES.len()] {
            _ if points.is_empty() => Ok(()),
            None => area.draw(&PathElement::new(points, style)),
            Some((dash, gap)) => area.draw(&DashedPathElement::new(points, dash, gap, style)),
        }
    }

    fn draw_legend<B: DrawingBackend>(&self, area: &Area<B>, legend: &Legend) -> Drawn<B> {
        let Legend { entries, columns, entry_width } = *legend;
        for (entry, series) in (0..entries).zip(&self.series) {
            let x = (20 + entry % columns * entry_width) as i32;
            let y = (entry / columns * LINE_HEIGHT + 9) as i32;
            if series.line.is_empty() {
                draw_mark(area, entry as usize, (x + 18, y))?;
            } else {
                self.draw_line(area, entry as usize, vec![(x, y), (x + 36, y)])?;
            }
            area.draw(&Text::new(short(&series.name), (x + 42, y - 6), FONT))?;
        }
        Ok(())
    }
}

impl Legend {
    fn height(&self) -> u32 {
        self.entries.div_ceil(self.columns) * LINE_HEIGHT + 6
    }
}

fn colour(series: usize) -> RGBColor {
    COLOURS[series % COLOURS.len()]
}

fn draw_mark<B: DrawingBackend>(area: &Area<B>, series: usize, (x, y): (i32, i32)) -> Drawn<B> {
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
