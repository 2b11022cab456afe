//! Which column holds what, from the user's options, the titles and the first rows.

use base::spec::UnknownName;

use crate::formats::date::Timestamp;
use crate::formats::error::excerpt;
use crate::formats::table::split_unit;
use crate::formats::title::Title;
use crate::formats::units::{is_unit, rate_unit, time_unit};
use crate::formats::{ErrorKind, Options, Table};
use crate::{Direction, Purpose};

const IRISH_TITLES: [&str; 2] = ["DL_bitrate", "UL_bitrate"];
/// The most titles that a message lists.
const MAX_LISTED: usize = 40;
/// Columns past this are found only by name or number.
const MAX_SEARCHED: usize = 2_000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Column {
    pub index: usize,
    /// The column that holds each row's unit.
    pub units: Option<usize>,
}

/// What the column that is read for its own sake holds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Quantity {
    Rate,
    /// Those of each interval.
    Bytes,
    RoundTrip,
    OneWay,
    Loss,
}

pub(super) struct Layout {
    /// Nothing where each row lasts one `step`.
    pub time: Option<Column>,
    /// Dates, where the time's column has only the time of day.
    pub date: Option<usize>,
    pub value: Column,
    pub quantity: Quantity,
    /// The rates, even where a delay or a loss is read.
    pub rate: Option<Column>,
    /// What is replayed with the rates.
    pub delay: Option<(Column, Quantity)>,
    pub loss: Option<Column>,
    /// A column that gives each row's direction, and the direction to read.
    pub filter: Option<(usize, Direction)>,
    /// Titles that look like a delay or a loss and were not asked for.
    pub unused: Vec<String>,
}

/// A table's columns, as candidates.
struct Columns<'a> {
    table: &'a Table<'a>,
    options: &'a Options,
    titles: Vec<Title<'a>>,
    /// A cell of each.
    examples: &'a [&'a str],
    direction: Direction,
}

impl Layout {
    pub fn of(table: &Table, options: &Options) -> Result<Layout, ErrorKind> {
        let columns = Columns::new(table, options);
        let time = columns.time()?;
        let date = time.and_then(|time| columns.date_of(time));
        let rest: Vec<usize> = (time.map_or(0, |time| columns.date_width(time))
            ..table.width().min(MAX_SEARCHED))
            .filter(|at| ![time, date].contains(&Some(*at)) && !columns.is_label(*at))
            .collect();
        let rate = columns.rate()?;
        let (delay, loss) = (columns.delay()?, columns.loss()?);
        let is_stepped = options.step.is_some();
        // A column that no title or option explains, where there is only one.
        let last_left = match rest[..] {
            [only] if time.is_some() || is_stepped => Some(only),
            [_, second] if time.is_none() && !is_stepped => Some(second),
            _ => None,
        };
        let (value, quantity) = match (options.purpose, rate) {
            (Purpose::Delay(_), _) => {
                let bare = last_left.filter(|_| table.width() == 1 && table.titles().is_empty());
                delay.or(bare.map(|at| (at, Quantity::OneWay))).ok_or_else(|| columns.no_delay())?
            }
            (Purpose::Loss(_), _) => (loss.ok_or_else(|| columns.no_loss())?, Quantity::Loss),
            (_, Some(at)) if options.bytes.is_some() => (at, Quantity::Bytes),
            (_, Some(at)) => (at, Quantity::Rate),
            (_, None) => (columns.untitled_rate(last_left)?, Quantity::Rate),
        };
        let time = match (time, &rest[..]) {
            _ if is_stepped => None,
            (Some(time), _) if time != value => Some(time),
            (None, &[one, other]) if [one, other].contains(&value) => Some(one + other - value),
            _ => return Err(columns.unclear()),
        };
        // Unasked, a column goes with the rates only if its title leaves no doubt of its meaning.
        let needs_rates = options.purpose.needs_rates();
        let is_plain_rtt = |at: usize| {
            columns
                .titles
                .get(at)
                .is_some_and(|t| t.has(&["rtt"]) && t.time_unit().unit().is_some())
        };
        let is_plain_loss = |at: usize| {
            columns.titles.get(at).is_some_and(|t| t.has(&["loss"]) && t.loss_unit().is_some())
        };
        let is_asked = options.rtt.is_some() || options.delay.is_some();
        let delay = delay.filter(|(at, _)| needs_rates && (is_asked || is_plain_rtt(*at)));
        let loss = loss.filter(|at| needs_rates && (options.loss.is_some() || is_plain_loss(*at)));
        let used = [time, Some(value), delay.map(|(at, _)| at), loss];
        // The Irish logs all have columns for a ping that is seldom run.
        let unused = columns.all(|title| {
            needs_rates
                && !is_irish(table, value)
                && title.has(&["rtt", "latency", "delay", "loss"])
                && title.direction().is_none_or(|way| way == columns.direction)
        });

        let unused = unused.into_iter().filter(|at| !used.contains(&Some(*at)));
        let filter = columns.filter();
        if options.direction.is_some() && filter.is_none() && !columns.has_direction() {
            return Err(ErrorKind::Layout(format!(
                "no column's title says {}; remove direction=, or name the column",
                columns.direction.name()
            )));
        }
        let delay_column = |(at, quantity)| (columns.with_units(at, quantity), quantity);
        Ok(Layout {
            time: time.map(|at| Column { index: at, units: columns.next_units(at, is_time_unit) }),
            date: date.filter(|_| !is_stepped),
            value: columns.with_units(value, quantity),
            quantity,
            rate: rate.map(|at| columns.with_units(at, Quantity::Rate)),
            delay: delay.map(delay_column),
            loss: loss.map(|at| columns.with_units(at, Quantity::Loss)),
            filter,
            unused: unused.map(|at| excerpt(table.titles()[at])).take(MAX_LISTED).collect(),
        })
    }
}

impl<'a> Columns<'a> {
    fn new(table: &'a Table<'a>, options: &'a Options) -> Columns<'a> {
        Columns {
            table,
            options,
            titles: table.headings().iter().take(MAX_SEARCHED).map(|t| Title::new(t)).collect(),
            examples: table.examples(),
            direction: options.direction().unwrap_or(Direction::Down),
        }
    }

    fn time(&self) -> Result<Option<usize>, ErrorKind> {
        if let Some(name) = &self.options.time {
            return self.find(name).map(Some);
        }
        let titled = self.all(Title::is_time);
        let has_clock = |at: &usize| self.stamp(*at).is_some_and(|stamp| stamp.clock.is_some());
        let is_stamp = |at: &usize| self.titles[*at].has(&["timestamp"]);
        let width = self.table.width().min(MAX_SEARCHED);
        Ok(match titled[..] {
            [] => (0..width).find(has_clock),
            [only] if self.is_date(only) => (0..width).find(has_clock).or(Some(only)),
            [only] => Some(only),
            _ => titled
                .iter()
                .copied()
                .find(has_clock)
                .or_else(|| single(titled.iter().copied().filter(is_stamp).collect())),
        })
    }

    fn date_of(&self, time: usize) -> Option<usize> {
        self.stamp(time).filter(|stamp| stamp.date.is_none())?;
        [time.checked_sub(1), Some(time + 1)].into_iter().flatten().find(|at| self.is_date(*at))
    }

    fn rate(&self) -> Result<Option<usize>, ErrorKind> {
        if let Some(name) = self.options.rate.as_ref().or(self.options.bytes.as_ref()) {
            return self.find(name).map(Some);
        }
        let mut found = self.all(Title::is_rate);
        found.retain(|at| !self.is_label(*at));
        let irish: Vec<usize> =
            found.iter().copied().filter(|at| is_irish(self.table, *at)).collect();
        if !irish.is_empty() {
            found = irish;
        } else if found.is_empty() {
            found = self.all(Title::is_speed);
            // Alone, such a column may as well hold a state.
            if matches!(found[..], [only] if ["down", "up"].iter().any(|word| is_called(self.table.heading(only), word)))
            {
                found.clear();
            }
        }
        if found.is_empty() {
            let has_unit = |at: &usize| {
                self.next_units(*at, is_rate_unit).is_some()
                    || self.unit_in(*at).is_some_and(is_rate_unit)
            };
            found = (0..self.examples.len().min(MAX_SEARCHED)).filter(has_unit).collect();
        }
        Ok(self.pick(found))
    }

    /// `left` is the only column that could hold rates, if there is one.
    fn untitled_rate(&self, left: Option<usize>) -> Result<usize, ErrorKind> {
        let is_other = |title: &Title| title.is_delay() || title.is_loss();
        let is_timed = |at: usize| {
            let unit = self.next_units(at, is_unit).map(|units| self.example(units));
            unit.or(self.unit_in(at)).is_some_and(|unit| !is_rate_unit(unit))
                || self
                    .titles
                    .get(at)
                    .is_some_and(|title| title.time_unit().unit().is_some() && !title.has(&["per"]))
        };
        match left {
            Some(at) if !self.titles.get(at).is_some_and(is_other) && !is_timed(at) => Ok(at),
            Some(_) => Err(ErrorKind::NoRates { unclear: None }),
            None if self.titles.iter().any(is_other) && self.all(Title::is_rate).is_empty() => {
                Err(self.unclear_or_rateless())
            }
            None => Err(self.unclear()),
        }
    }

    fn delay(&self) -> Result<Option<(usize, Quantity)>, ErrorKind> {
        if let Some(name) = &self.options.rtt {
            return Ok(Some((self.find(name)?, Quantity::RoundTrip)));
        }
        if let Some(name) = &self.options.delay {
            return Ok(Some((self.find(name)?, Quantity::OneWay)));
        }
        let found = self.prefer(self.all(Title::is_delay), |title| title.has(&["rtt"]));
        let found = self.prefer(found, |title| !title.is_spread());
        let found = self.pick(self.prefer(found, |title| title.time_unit().unit().is_some()));
        Ok(found.map(|at| match self.titles[at].is_one_way() {
            Some(false) => (at, Quantity::RoundTrip),
            _ => (at, Quantity::OneWay),
        }))
    }

    fn loss(&self) -> Result<Option<usize>, ErrorKind> {
        if let Some(name) = &self.options.loss {
            return self.find(name).map(Some);
        }
        let found = self.prefer(self.all(Title::is_loss), |title| title.loss_unit().is_some());
        Ok(self.pick(self.prefer(found, |title| title.has(&["loss"]))))
    }

    /// A column whose cells are the two directions' names.
    fn filter(&self) -> Option<(usize, Direction)> {
        let way = |cell: &str| Some(Title::new(cell)).filter(Title::is_speed)?.direction();
        let column =
            self.examples.iter().take(MAX_SEARCHED).position(|cell| way(cell).is_some())?;
        let first = way(self.examples[column]);
        // A link's state may be "up" or "down" too.
        let is_state = self.titles.get(column).is_some_and(|t| t.has(&["state", "status", "link"]));
        let has_both = self
            .table
            .cells(column)
            .any(|(_, cell)| way(cell).is_some_and(|way| Some(way) != first));
        (has_both && !is_state).then_some((column, self.direction))
    }

    fn with_units(&self, index: usize, quantity: Quantity) -> Column {
        let fits: fn(&str) -> bool = match quantity {
            Quantity::Rate => is_rate_unit,
            Quantity::RoundTrip | Quantity::OneWay => is_time_unit,
            Quantity::Loss => |unit| unit == "%",
            Quantity::Bytes => |_| false,
        };

        let shared = || {
            let mut found: Vec<usize> = (0..self.examples.len().min(MAX_SEARCHED)).collect();
            found.retain(|at| {
                fits(self.example(*at)) || (self.is_titled_unit(*at) && !is_unit(self.example(*at)))
            });
            let has_own = self.titles.get(index).is_some_and(|t| t.rate_unit().unit().is_some());
            single(found).filter(|_| quantity == Quantity::Rate && !has_own)
        };
        Column { index, units: self.next_units(index, fits).or_else(shared) }
    }

    fn next_units(&self, index: usize, fits: fn(&str) -> bool) -> Option<usize> {
        // A lone letter may as well be a state or an operator.
        let is_word = |cell: &str| cell.len() > 1 || ["s", "%"].contains(&cell);
        Some(index + 1).filter(|at| fits(self.example(*at)) && is_word(self.example(*at)))
    }

    /// Whether a column holds units or directions.
    fn is_label(&self, at: usize) -> bool {
        let cell = self.example(at);
        is_unit(cell) || Title::new(cell).is_speed() || self.is_titled_unit(at)
    }

    /// Under such a title, even a word that is not understood is a unit.
    fn is_titled_unit(&self, at: usize) -> bool {
        self.titles.get(at).is_some_and(|title| title.has(&["unit", "units", "einheit"]))
            && self.example(at).starts_with(char::is_alphabetic)
    }

    /// How many columns spaces have cut a date such as `Tue Mar 5 10:00:00 UTC 2024` into.
    fn date_width(&self, time: usize) -> usize {
        let is_date = |width: &usize| {
            let stamp = Timestamp::parse(&self.examples[..*width].join(" "));
            stamp.is_some_and(|stamp| stamp.date.is_some() && stamp.clock.is_some())
        };
        let is_clock = self.stamp(time).is_some_and(|stamp| stamp.date.is_none());
        let mut widths = time + 1..self.examples.len().min(8);
        widths.rfind(is_date).filter(|_| is_clock && self.titles.is_empty()).unwrap_or(0)
    }

    fn is_date(&self, at: usize) -> bool {
        self.stamp(at).is_some_and(|stamp| stamp.clock.is_none())
    }

    fn stamp(&self, at: usize) -> Option<Timestamp> {
        Timestamp::parse(self.example(at))
    }

    fn example(&self, at: usize) -> &'a str {
        self.examples.get(at).copied().unwrap_or("")
    }

    fn unit_in(&self, at: usize) -> Option<&'a str> {
        split_unit(self.example(at)).map(|(_, unit)| unit)
    }

    fn has_direction(&self) -> bool {
        self.titles.iter().any(|title| title.direction() == Some(self.direction))
    }

    fn all(&self, test: impl Fn(&Title<'a>) -> bool) -> Vec<usize> {
        (0..self.titles.len()).filter(|at| test(&self.titles[*at])).collect()
    }

    /// Those that pass the test, if any do.
    fn prefer(&self, found: Vec<usize>, test: impl Fn(&Title) -> bool) -> Vec<usize> {
        let passes = |at: &usize| self.titles.get(*at).is_some_and(&test);
        if found.iter().any(passes) { found.into_iter().filter(passes).collect() } else { found }
    }

    /// The one for the direction that is wanted.
    fn pick(&self, found: Vec<usize>) -> Option<usize> {
        let found = self.prefer(found, |title| title.direction() == Some(self.direction));
        single(
            self.prefer(found, |title| title.direction().is_none_or(|way| way == self.direction)),
        )
    }

    /// The column with the title `name`, or with that number.
    fn find(&self, name: &str) -> Result<usize, ErrorKind> {
        let (titles, width) = (self.table.titles(), self.table.width());
        let only = |test: &dyn Fn(&str) -> bool| {
            single((0..titles.len()).filter(|at| test(titles[*at])).collect())
        };
        let numbered = name.parse::<usize>().ok().filter(|place| (1..=width).contains(place));
        let found = only(&|title| title == name).or_else(|| only(&|title| is_called(title, name)));
        found.or(numbered.map(|place| place - 1)).ok_or_else(|| {
            if titles.is_empty() || titles.contains(&name) {
                return ErrorKind::Layout(format!(
                    "no one column is called {name:?}; give its number, from 1 to {width}"
                ));
            }
            UnknownName::new("column", name, titles.iter().take(MAX_LISTED).map(|t| excerpt(t)))
                .into()
        })
    }

    fn unclear_or_rateless(&self) -> ErrorKind {
        // A column of numbers that nothing explains may be the rates.
        let is_explained = |at: usize| {
            let title = &self.titles[at];
            title.is_time()
                || title.is_delay()
                || title.is_loss()
                || title.is_spread()
                || !self.example(at).starts_with(|c: char| c.is_ascii_digit())
        };
        if self.all(Title::is_speed).len() > 1 {
            return self.unclear();
        }
        let is_sure = (0..self.titles.len()).all(is_explained);
        ErrorKind::NoRates { unclear: (!is_sure).then(|| self.which("holds it")) }
    }

    fn unclear(&self) -> ErrorKind {
        let no_times = "the file has no times, so how long a value lasts is unknown".to_owned();
        let has_rates = self.options.purpose.needs_rates();
        let (question, options) = match self.rate() {
            _ if !has_rates && self.table.width() == 1 => (no_times, "\":step=10ms\""),
            _ if !has_rates => (self.which("holds the times"), "\":time=COLUMN\" or \":step=1s\""),
            _ if self.table.width() == 1 => (no_times, "\":step=1s,rate-unit=Mbit\""),
            Ok(Some(_)) if self.table.width() == 2 => (no_times, "\":step=1s\""),
            _ => (
                self.which("to read"),
                "\":time=COLUMN,rate=COLUMN,time-unit=s,rate-unit=Mbit\", with titles or numbers \
                 from 1,",
            ),
        };
        ErrorKind::Ambiguous { question, options }
    }

    fn no_delay(&self) -> ErrorKind {
        if self.table.width() == 1 && self.options.step.is_none() {
            return self.unclear();
        }
        ErrorKind::Ambiguous {
            question: format!("the trace records no delay, or {}", self.which("holds it")),
            options: "\":rtt=COLUMN,rtt-unit=ms\" for round trips or \":delay=COLUMN,delay-unit=ms\" \
                      for one-way delays",
        }
    }

    fn no_loss(&self) -> ErrorKind {
        ErrorKind::Ambiguous {
            question: format!("the trace records no loss, or {}", self.which("holds it")),
            options: "\":loss=COLUMN,loss-unit=fraction\"",
        }
    }

    fn which(&self, what: &str) -> String {
        let titles = self.table.titles().iter().take(MAX_LISTED).map(|title| excerpt(title));
        let titles: Vec<String> = titles.collect();
        let listed =
            if titles.is_empty() { String::new() } else { format!(" ({})", titles.join(", ")) };
        format!("it is unclear which of the {} columns{listed} {what}", self.table.width())
    }
}

pub(super) fn is_irish(table: &Table, column: usize) -> bool {
    let title = table.titles().get(column).copied().unwrap_or("");
    IRISH_TITLES.iter().any(|irish| is_called(title, irish))
}

fn is_called(title: &str, name: &str) -> bool {
    let plain = |text: &str| text.to_lowercase().replace([' ', '_', '-', '\n'], "");
    plain(title) == plain(name)
}

fn is_rate_unit(name: &str) -> bool {
    rate_unit(name).is_some()
}

fn is_time_unit(name: &str) -> bool {
    time_unit(name).is_some()
}

fn single(found: Vec<usize>) -> Option<usize> {
    if let [only] = found[..] { Some(only) } else { None }
}
