//! Laying out a frame: a heading, the cells, the plots and the keys.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Paragraph, Wrap};
use study::live;

use super::feed::Ending;
use super::state::{Cell, State, WINDOW_SECONDS};
use super::{Keys, plot, steer};
use crate::terminal::printable;

/// The nearest of the terminal's 256 colours to Okabe and Ito's colour-blind-safe set.
const COLOURS: [Color; 6] = [
    Color::Indexed(214),
    Color::Indexed(74),
    Color::Indexed(35),
    Color::Indexed(175),
    Color::Indexed(166),
    Color::Indexed(227),
];
const SMALLEST: (u16, u16) = (40, 14);

pub fn frame(frame: &mut Frame, state: &State, keys: Option<&Keys>) {
    let area = frame.area();
    if area.width < SMALLEST.0 || area.height < SMALLEST.1 {
        let text = format!("{}\nEnlarge the window to see the plots.", state.status);
        frame.render_widget(Paragraph::new(text).wrap(Wrap { trim: true }), area);
        return;
    }
    let page_size = usize::from(area.height / 6).min(COLOURS.len());
    let first = state.position() / page_size * page_size;
    let picked = state.cells.values().nth(state.position());
    let divided = picked.filter(|_| state.view().is_by_flow);
    let flows: Vec<Cell> =
        divided.into_iter().flat_map(Cell::by_flow).take(COLOURS.len()).collect();
    let (page, selected): (Vec<(&Cell, Color)>, _) = match divided {
        Some(_) => (flows.iter().zip(COLOURS).collect(), flows.len().saturating_sub(1)),
        None => (
            state.cells.values().skip(first).take(page_size).zip(COLOURS).collect(),
            state.position() - first,
        ),
    };

    let warning = state.refusal.as_ref().or(state.notices.back());
    let [heading, list, plots, notice, footer] = Layout::vertical([
        Constraint::Length(1),
        Constraint::Length(page.len() as u16),
        Constraint::Fill(1),
        Constraint::Length(u16::from(warning.is_some())),
        Constraint::Length(1),
    ])
    .areas(area);

    let link = picked.and_then(Cell::link_name);
    let mut title = format!(" {} · {}", printable(&state.title), state.view().name);
    title.extend(link.map(|name| format!(" · link {}", printable(name))));
    title
        .extend(divided.map(|cell| format!(" · {}{}", printable(&cell.label), steer::marks(cell))));
    two_sides(
        frame,
        heading,
        Line::from(title).reversed(),
        Line::from(format!("{} ", state.status)).reversed(),
    );
    for (index, (row, (cell, colour))) in list.rows().zip(&page).enumerate() {
        let pointer = if index == selected && divided.is_none() { "▶" } else { " " };
        let label = format!("{pointer}█{} {}", steer::marks(cell), printable(&cell.label));
        two_sides(frame, row, Line::from(label).fg(*colour), figures(state, cell));
    }

    let others = page
        .iter()
        .enumerate()
        .filter(|(index, _)| *index != selected && (!state.solo || divided.is_some()));
    let plotted: Vec<_> = others.map(|(_, cell)| cell).chain(page.get(selected)).copied().collect();
    let end = plotted.last().map_or(0.0, |(cell, _)| cell.clock);
    let span = match end {
        ..WINDOW_SECONDS => [0.0, ((end / 15.0).floor() + 1.0) * 15.0],
        _ => [end - WINDOW_SECONDS, end],
    };
    let rows = state.view().rows;
    let row_areas = Layout::vertical(rows.iter().map(|_| Constraint::Fill(1))).split(plots);
    for (panels, row) in rows.iter().zip(row_areas.iter()) {
        let columns = Layout::horizontal(panels.iter().map(|_| Constraint::Fill(1))).spacing(1);
        for (panel, area) in panels.iter().zip(columns.split(*row).iter()) {
            plot::draw(frame, *area, panel, &plotted, span);
        }
    }

    if let Some(text) = warning {
        let first_line = printable(text.lines().next().unwrap_or_default());
        frame.render_widget(Line::from(format!("! {first_line}")).yellow(), notice);
    }
    let help = match keys {
        _ if state.stopping => "stopping; results so far are kept".to_owned(),
        Some(Keys::All { .. }) => help(state, link.is_some()),
        Some(Keys::Spare) => "- halve the rate  + double it  o outage on/off".to_owned(),
        None => String::new(),
    };
    let axis = format!("time {:.0} to {:.0} s", span[0], span[1]);
    // The plots have their own ticks, so in a narrow window the keys come first.
    let fits = help.chars().count() + axis.len() < area.width.into();
    let axis = if fits { axis } else { String::new() };
    two_sides(frame, footer, Line::from(help).dim(), Line::from(axis).dim());
}

fn help(state: &State, has_links: bool) -> String {
    let has_cells = state.cells.len() > 1;
    let keys = [
        (true, "q quit"),
        (has_cells, "↑↓ cell  space solo"),
        (true, "tab view"),
        (has_links, "l link"),
        (true, "-+ rate  o outage"),
        (has_cells, if state.steers_all { "a ALL CELLS" } else { "a one cell" }),
    ];
    keys.iter()
        .filter(|(is_of_use, _)| *is_of_use)
        .map(|(_, key)| *key)
        .collect::<Vec<_>>()
        .join("  ")
}

fn figures(state: &State, cell: &Cell) -> Line<'static> {
    let values = state.view().figures.iter().map(|(metric, unit)| {
        let value = cell.latest(*metric).map_or("-".to_owned(), plot::short);
        Span::from(format!("{value:>5} {unit} "))
    });
    let condition = match cell.ending {
        Some(Ending::Done) => "    done".into(),
        Some(Ending::Flagged) => " FLAGGED".yellow().bold(),
        Some(Ending::Failed) => "  FAILED".red().bold(),
        None if cell.latest(live::STALLED) == Some(1.0) => " STALLED".red().bold(),
        None => format!("{:>6.0} s", cell.clock).into(),
    };
    values.chain([condition]).collect()
}

/// `right` takes the room it needs, up to two thirds of the row.
fn two_sides(frame: &mut Frame, row: Rect, left: Line, right: Line) {
    let width = (right.width() as u16).min(row.width * 2 / 3);
    let [left_area, right_area] =
        Layout::horizontal([Constraint::Fill(1), Constraint::Length(width)]).areas(row);
    frame.render_widget(left, left_area);
    frame.render_widget(right.right_aligned(), right_area);
}

#[cfg(test)]
mod tests {
    use base::Time;
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use study::live::{Metric, Sampler};

    use super::super::feed::Feed;
    use super::*;

    /// Cells of two links, in which each of `samples` is a source, its metric and its value.
    fn state_of(cells: usize, samples: &[(usize, Metric, f64)]) -> State {
        let (sender, events) = std::sync::mpsc::channel();
        let feed = Feed(Some(sender));
        for cell in 0..cells {
            let [links, flows] =
                [["core", "radio"], ["near", "far"]].map(|it| it.map(String::from).into());
            feed.started(cell, format!("cell-{cell}\x1b"), links, flows);
            for (source, metric, value) in samples {
                let sampler = Sampler::new(&feed, cell, *source);
                (0..100)
                    .for_each(|at| sampler.send(Time::from_secs(at), [(*metric, Some(*value))]));
            }
        }
        let mut state = State::new("demo".to_owned());
        events.try_iter().for_each(|event| state.apply(event));
        state
    }

    fn stalled_cells(count: usize) -> State {
        let buffer = live::views().next().and_then(|video| video.needs).unwrap();
        state_of(count, &[(0, buffer, 0.0), (0, live::STALLED, 1.0)])
    }

    #[test]
    fn rivals_are_listed_each_with_its_own_rate() {
        let state = state_of(2, &[(0, live::FLOW_MBPS, 7.0), (1, live::FLOW_MBPS, 3.0)]);
        let shown = screen(&state, 80, 24);
        for (flow, rate) in [("near", " 7 Mbit/s"), ("far", " 3 Mbit/s")] {
            assert!(shown.lines().any(|it| it.contains(flow) && it.contains(rate)), "{shown}");
        }
        assert!(shown.contains("flows · link core") && shown.contains("Fairness"), "{shown}");
    }

    #[test]
    fn each_link_is_shown_in_turn() {
        let mut state = state_of(1, &[(0, live::QUEUE_MS, 3.0), (1, live::QUEUE_MS, 77.0)]);
        for (name, queue) in [("core", 3), ("radio", 77), ("core", 3)] {
            let shown = screen(&state, 80, 24);
            assert!(shown.contains(&format!("link {name}")), "{shown}");
            assert!(shown.contains(&format!(" {queue} ms queue")), "{shown}");
            state.next_link();
        }
    }

    fn screen(state: &State, width: u16, height: u16) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|target| frame(target, state, Some(&Keys::Spare))).unwrap();
        terminal.backend().to_string()
    }

    #[test]
    fn stalls_are_marked_and_labels_stay_text() {
        let shown = screen(&stalled_cells(3), 80, 24);
        for expected in ["xxxxx", "STALLED", "cell-2\\u001b", "time 39 to 99 s"] {
            assert!(shown.contains(expected), "no {expected} in\n{shown}");
        }
    }

    #[test]
    fn the_list_pages_to_the_selected_cell_at_every_size() {
        let mut state = stalled_cells(30);
        state.move_selection(-1);
        for (width, height) in [(40, 14), (80, 24), (200, 60)] {
            assert!(screen(&state, width, height).contains("▶█ cell-29"));
        }
        assert!(screen(&state, 39, 5).contains("Enlarge"));
    }
}
