//! Drawing one plot.

use std::collections::VecDeque;

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::Line;
use ratatui::widgets::canvas::{self, Canvas};
use study::live::Panel;

use super::state::Cell;

const AXIS_WIDTH: u16 = 6;

/// Plots `cells` over `span` seconds. The last cell is the selected one and is drawn on top.
pub fn draw(
    frame: &mut Frame,
    area: Rect,
    panel: &Panel,
    cells: &[(&Cell, Color)],
    span: [f64; 2],
) {
    let [title, body] = Layout::vertical([Constraint::Length(1), Constraint::Fill(1)]).areas(area);
    let [axis, field] =
        Layout::horizontal([Constraint::Length(AXIS_WIDTH), Constraint::Fill(1)]).areas(body);
    frame.render_widget(Line::from(panel.title).bold(), title);

    let step = (span[1] - span[0]) / f64::from(field.width.max(1) * 2);
    let behind =
        cells.last().zip(panel.behind).map(|((cell, _), metric)| (*cell, metric, Color::DarkGray));
    let lines: Vec<(Vec<(f64, f64)>, Color)> = behind
        .into_iter()
        .chain(cells.iter().map(|&(cell, colour)| (cell, panel.metric, colour)))
        .flat_map(|(cell, metric, colour)| {
            cell.series(metric).map(move |points| (averaged(points, span, step), colour))
        })
        .collect();
    let top =
        round_up(lines.iter().flat_map(|(points, _)| points).map(|p| p.1).fold(0.0, f64::max));

    for (y, row) in (axis.top()..axis.bottom()).enumerate() {
        let tick = match y {
            0 => format!("{}┤", short(top)),
            _ if row + 1 == axis.bottom() => "0┤".to_owned(),
            _ => "│".to_owned(),
        };
        frame.render_widget(Line::from(tick).right_aligned(), Rect { y: row, height: 1, ..axis });
    }

    let canvas = Canvas::default().marker(Marker::Braille).x_bounds(span).y_bounds([0.0, top]);
    let canvas = canvas.paint(|painter| {
        for (points, colour) in &lines {
            for pair in points.windows(2) {
                painter
                    .draw(&canvas::Line::new(pair[0].0, pair[0].1, pair[1].0, pair[1].1, *colour));
            }
        }
        for (cell, colour) in cells {
            let marked = panel.marks.into_iter().flat_map(|metric| cell.series(metric)).flatten();
            for (time, _) in marked.filter(|(_, value)| *value > 0.0) {
                painter.print(*time, 0.0, "x".fg(*colour).bold());
            }
        }
    });
    frame.render_widget(canvas, field);
}

/// A value in at most five characters.
pub fn short(value: f64) -> String {
    match value {
        1e7.. => format!("{:.0}M", value / 1e6),
        1e4.. => format!("{:.0}k", value / 1e3),
        100.0.. => format!("{value:.0}"),
        10.0.. => format!("{}", (value * 10.0).round() / 10.0),
        _ => format!("{}", (value * 100.0).round() / 100.0),
    }
}

/// One mean per dot of the plot, since more would only fill it with ink.
fn averaged(points: &VecDeque<(f64, f64)>, span: [f64; 2], step: f64) -> Vec<(f64, f64)> {
    let visible: Vec<_> =
        points.iter().filter(|(at, _)| (span[0]..=span[1]).contains(at)).collect();
    visible
        .chunk_by(|a, b| (a.0 / step) as u64 == (b.0 / step) as u64)
        .map(|dot| (dot[0].0, dot.iter().map(|(_, value)| value).sum::<f64>() / dot.len() as f64))
        .collect()
}

/// The next round number, so that the axis does not move with every point.
fn round_up(value: f64) -> f64 {
    if value <= 0.0 {
        return 1.0;
    }
    let decade = 10f64.powf(value.log10().floor());
    let steps = [1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 6.0, 8.0].map(|step| step * decade);
    steps.into_iter().find(|step| *step >= value).unwrap_or(10.0 * decade)
}
