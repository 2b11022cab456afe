//! Dates and times of day, as tools and countries write them.

use jiff::civil;

pub(super) const DAY: f64 = 86_400.0;

/// How each month's name starts in English, German, French, Spanish, Italian, Portuguese and Dutch.
const MONTHS: [&[&str]; 12] = [
    &["jan", "jän", "ene", "gen"],
    &["feb", "fév", "fev"],
    &["mar", "mär", "mrz", "maa", "mrt"],
    &["apr", "avr", "abr"],
    &["may", "mai", "mag", "mei"],
    &["jun", "juin", "giu"],
    &["jul", "juil", "lug"],
    &["aug", "aoû", "ago"],
    &["sep", "set"],
    &["oct", "okt", "ott", "out"],
    &["nov"],
    &["dec", "dez", "déc", "dic"],
];
/// The zones that logs name and that change with the season, as hours east of Greenwich.
const ZONES: &[(&str, f64)] = &[
    ("BST", 1.0),
    ("CET", 1.0),
    ("CEST", 2.0),
    ("EET", 2.0),
    ("EEST", 3.0),
    ("EST", -5.0),
    ("EDT", -4.0),
    ("CST", -6.0),
    ("CDT", -5.0),
    ("MST", -7.0),
    ("MDT", -6.0),
    ("PST", -8.0),
    ("PDT", -7.0),
];
/// For dates without a year. It is a leap year, so that every day is in it.
const ANY_YEAR: i16 = 2000;

/// Which of a date's three numbers comes first.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum DateOrder {
    Day,
    Month,
    Year,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Date {
    Known(civil::Date),
    /// As in `05/03/24`.
    Numbers([i16; 3]),
}

/// A date, a time of day, or both.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Timestamp {
    pub date: Option<Date>,
    /// Seconds since midnight, in UTC if a zone is given.
    pub clock: Option<f64>,
    /// Whether it is like `10:30`, which may be hours and minutes, or minutes and seconds.
    pub has_two_fields: bool,
}

/// A run of digits or of letters, with the marks before it.
#[derive(Clone, Copy)]
struct Token<'a> {
    before: &'a str,
    text: &'a str,
}

impl DateOrder {
    pub const ALL: [DateOrder; 3] = [DateOrder::Day, DateOrder::Month, DateOrder::Year];
}

impl Date {
    fn in_order(self, order: DateOrder) -> Option<civil::Date> {
        match (self, order) {
            (Date::Known(date), _) => Some(date),
            (Date::Numbers([day, month, year]), DateOrder::Day)
            | (Date::Numbers([month, day, year]), DateOrder::Month)
            | (Date::Numbers([year, month, day]), DateOrder::Year) => date_of(year, month, day),
        }
    }
}

impl Timestamp {
    pub fn parse(text: &str) -> Option<Timestamp> {
        let mut tokens = tokens(text)?;
        let start = clock_start(&tokens);
        let mut stamp = Timestamp { date: None, clock: None, has_two_fields: false };
        if let Some(start) = start {
            let (length, clock, has_two_fields) = clock(&tokens[start..])?;
            tokens.drain(start..start + length);
            (stamp.clock, stamp.has_two_fields) = (Some(clock), has_two_fields);
        }
        if start.is_none() || !tokens.is_empty() {
            stamp.date = Some(date(&tokens)?);
            stamp.has_two_fields = false;
        }
        Some(stamp)
    }

    /// Seconds since 1970, or since midnight; nothing if there is no such date in this order.
    pub fn seconds(&self, order: DateOrder) -> Option<f64> {
        let since_1970 = |date: civil::Date| date.duration_since(civil::date(1970, 1, 1));
        let midnight = match self.date {
            Some(date) => since_1970(date.in_order(order)?).as_secs_f64(),
            None => 0.0,
        };
        Some(midnight + self.clock.unwrap_or(0.0))
    }
}

impl Token<'_> {
    fn is_number(&self) -> bool {
        self.text.starts_with(|c: char| c.is_ascii_digit())
    }

    fn number(&self) -> Option<i16> {
        self.text.parse().ok()
    }

    fn month(&self) -> Option<i16> {
        let name = self.text.to_lowercase();
        let is_it = |starts: &&[&str]| starts.iter().any(|start| name.starts_with(start));
        MONTHS.iter().position(is_it).map(|index| index as i16 + 1)
    }
}

fn tokens(text: &str) -> Option<Vec<Token<'_>>> {
    if text.len() > 80 {
        return None;
    }
    let mut tokens: Vec<Token> = Vec::with_capacity(12);
    let mut rest = text;
    while let Some(start) = rest.find(|c: char| c.is_ascii_digit() || c.is_alphabetic()) {
        let (before, from) = rest.split_at(start);
        let is_number = from.starts_with(|c: char| c.is_ascii_digit());
        let end =
            from.find(|c: char| if is_number { !c.is_ascii_digit() } else { !c.is_alphabetic() });
        let (text, after) = from.split_at(end.unwrap_or(from.len()));
        rest = after;
        // 20240305T100000 and 20240305100000 have no marks between their fields.
        let is_dated =
            is_number && tokens.is_empty() && ["19", "20"].iter().any(|c| text.starts_with(c));
        let follows_date = tokens.iter().filter(|token| token.is_number()).count() == 3
            && !tokens.iter().any(|token| token.before == ":");
        let widths: &[usize] = match text.len() {
            8 if is_dated => &[4, 2, 2],
            14 if is_dated => &[4, 2, 2, 2, 2, 2],
            6 if is_number && follows_date => &[2, 2, 2],
            length => &[length],
        };
        let mut at = 0;
        for width in widths {
            tokens.push(Token {
                before: if at == 0 { before } else { "" },
                text: &text[at..at + width],
            });
            at += width;
        }
    }
    Some(tokens)
}

fn clock_start(tokens: &[Token]) -> Option<usize> {
    let is_clock = |pair: &[Token]| {
        pair[0].is_number()
            && pair[0].text.len() < 4
            && pair[1].is_number()
            && pair[1].before == ":"
    };
    let numbers = || (0..tokens.len()).filter(|at| tokens[*at].is_number());
    let is_dotted = matches!(tokens, [_, minute, second]
        if minute.before == "." && second.before == "." && tokens.iter().all(|t| t.text.len() <= 2));
    let after_date = numbers().nth(if tokens.iter().any(|t| t.month().is_some()) { 2 } else { 3 });
    let with_colon = tokens.windows(2).position(is_clock);
    with_colon.into_iter().chain(after_date).min().or(is_dotted.then_some(0))
}

/// How many tokens the time of day takes, its seconds, and whether it has only two fields.
fn clock(tokens: &[Token]) -> Option<(usize, f64, bool)> {
    let mark = tokens.get(1)?.before;
    let is_field =
        |token: &&Token| token.before == mark && token.is_number() && token.text.len() <= 2;
    let mut used = 1 + tokens[1..].iter().take(2).take_while(is_field).count();
    let field = |at: usize| tokens[at].number().map(f64::from);
    let (first, second, third) = (field(0)?, field(1)?, if used == 3 { field(2)? } else { 0.0 });
    if used == 1 || second >= 60.0 || third > 60.0 || ![":", ".", "-", "_", ""].contains(&mark) {
        return None;
    }
    let (mut seconds, mut has_two_fields) = (first * 3600.0 + second * 60.0 + third, used == 2);
    if let Some(decimals) =
        tokens.get(used).filter(|t| t.is_number() && [".", ",", ":"].contains(&t.before))
    {
        // Spreadsheets show times with decimals as minutes and seconds.
        if std::mem::take(&mut has_two_fields) {
            seconds /= 60.0;
        }
        seconds += format!("0.{}", decimals.text).parse::<f64>().ok()?;
        used += 1;
    }
    while let Some(token) = tokens.get(used) {
        let word = token.text.to_uppercase();
        let sign = token.before.trim().chars().next().filter(|c| "+-−".contains(*c));
        match (word.as_str(), sign) {
            ("AM" | "PM" | "A" | "P", _) if first <= 12.0 => {
                let hour = first % 12.0 + if word.starts_with('P') { 12.0 } else { 0.0 };
                (seconds, has_two_fields) = (seconds + (hour - first) * 3600.0, false);
            }
            (_, Some(sign)) if token.is_number() => {
                let minutes = tokens.get(used + 1).filter(|next| next.before == ":");
                let (hours, minutes) = match (token.number()?, minutes) {
                    (hours, Some(minutes)) => {
                        used += 1;
                        (hours, minutes.number()?)
                    }
                    (both, None) if token.text.len() > 2 => (both / 100, both % 100),
                    (hours, None) => (hours, 0),
                };
                let offset = f64::from(hours) * 3600.0 + f64::from(minutes) * 60.0;
                seconds += if sign == '+' { -offset } else { offset };
            }
            _ if token.is_number() || token.month().is_some() => break,
            // Go writes the offset and then the name.
            _ if tokens[..used].iter().skip(3).any(|t| t.before.contains(['+', '-'])) => {}
            (name, _) => {
                let zone = ZONES.iter().find(|(known, _)| *known == name);
                seconds -= zone.map_or(0.0, |(_, hours)| hours * 3600.0);
            }
        }
        used += 1;
    }
    Some((used, seconds, has_two_fields))
}

fn date(tokens: &[Token]) -> Option<Date> {
    let numbers: Vec<&Token> = tokens.iter().filter(|token| token.is_number()).collect();
    // A weekday comes first, and Tuesday starts like March in several languages.
    let month = tokens.iter().rev().find_map(Token::month);
    let is_year = |token: &Token| token.text.len() == 4;
    let known = match (month, &numbers[..]) {
        (Some(month), [day]) => date_of(ANY_YEAR, month, day.number()?),
        (Some(month), [year, day]) if is_year(year) => {
            date_of(year.number()?, month, day.number()?)
        }
        (Some(month), [day, year]) => date_of(year.number()?, month, day.number()?),
        (_, [first, second, third]) => {
            let numbers = Date::Numbers([first.number()?, second.number()?, third.number()?]);
            if !is_year(first) {
                return DateOrder::ALL
                    .iter()
                    .find_map(|order| numbers.in_order(*order))
                    .and(Some(numbers));
            }
            numbers.in_order(DateOrder::Year)
        }
        _ => None,
    };
    known.map(Date::Known)
}

fn date_of(year: i16, month: i16, day: i16) -> Option<civil::Date> {
    let year = if year < 100 { year + 2000 } else { year };

    let (month, day) = (month.try_into().ok()?, day.try_into().ok()?);
    civil::Date::new(year, month, day).ok().filter(|_| (1900..2200).contains(&year))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds(text: &str) -> Option<f64> {
        Timestamp::parse(text)?.seconds(DateOrder::Day)
    }

    #[test]
    fn one_moment_in_many_spellings() {
        for text in [
            "2024-03-05T13:04:05Z",
            "2024-03-05 14:04:05+01:00",
            "2024-03-05 08:04:05.000 -0500 EST",
            "2024-03-05 13:04:05,000",
            "2024.03.05_13.04.05",
            "2024-03-05_13-04-05",
            "20240305T130405",
            "20240305130405",
            "05.03.2024 13:04:05",
            "5/3/24 1:04:05 PM",
            "05-Mar-24 13:04:05",
            "March 5th, 2024, 1:04:05 p.m.",
            "5. März 2024 13:04:05",
            "Tue Mar  5 14:04:05 CET 2024",
            "Tue, 05 Mar 2024 13:04:05 GMT",
            "[05/Mar/2024:13:04:05 +0000]",
            "2024年3月5日 13:04:05",
        ] {
            assert_eq!(seconds(text), Some(1_709_643_845.0), "{text}");
        }
    }

    #[test]
    fn times_of_day() {
        for (text, expected) in [("12:00:01 AM", 1.0), ("0:01:02.5", 62.5), ("01:02.5", 62.5)] {
            assert_eq!(seconds(text), Some(expected), "{text}");
        }
        for text in ["", "12", "1.5", "10:61:00", "2024-13-01", "192.168.1.1", "total", "1e5"] {
            assert_eq!(seconds(text), None, "{text}");
        }
    }
}
