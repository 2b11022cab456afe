//! Numbers as different countries write them.

use crate::formats::date::Timestamp;
use crate::formats::units::is_unit;

/// The mark before the decimals. The other one may group thousands.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::formats) enum Decimal {
    Point,
    Comma,
}

impl Decimal {
    /// A finite number.
    pub fn parse(self, cell: &str) -> Option<f64> {
        let plain = if self == Decimal::Point { cell.parse().ok() } else { None };
        plain.or_else(|| self.parse_grouped(cell)).filter(|value: &f64| value.is_finite())
    }

    fn parse_grouped(self, cell: &str) -> Option<f64> {
        let (mark, grouping) = if self == Decimal::Point { ('.', ',') } else { (',', '.') };
        let (sign, cell) = cell.strip_prefix(['-', '−']).map_or(("", cell), |rest| ("-", rest));
        if !cell.starts_with(|c: char| c.is_ascii_digit() || c == mark || c == '+') {
            return None;
        }
        let (whole, decimals) = cell.split_once(mark).unwrap_or((cell, ""));
        let groups: Vec<&str> =
            whole.split([grouping, ' ', '\'', '’', '\u{a0}', '\u{202f}']).collect();
        if let [first, rest @ ..] = &groups[..]
            && !rest.is_empty()
            && (!(1..=3).contains(&first.len())
                || first.starts_with('0')
                || rest.iter().any(|group| group.len() != 3))
        {
            return None;
        }
        let point = if cell.contains(mark) { "." } else { "" };
        format!("{sign}{}{point}{decimals}", groups.concat()).parse().ok()
    }
}

/// The two parts of a cell such as `10 Mbps`.
pub(in crate::formats) fn split_unit(cell: &str) -> Option<(&str, &str)> {
    let number = cell.trim_end_matches(|c: char| !c.is_ascii_digit());
    let unit = cell[number.len()..].trim();
    (!number.is_empty() && is_unit(unit)).then_some((number, unit))
}

/// Whether a cell says that nothing was measured.
pub(super) fn is_missing(cell: &str) -> bool {
    const MARKS: [&str; 17] = [
        "", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "#nv", "<na>", "nan", "-nan", "nat",
        "null", "none", "\\n",
    ];
    !cell.starts_with(|c: char| c.is_ascii_digit())
        && MARKS.iter().any(|mark| mark.eq_ignore_ascii_case(cell))
}

/// Whether a cell is a number, perhaps with a unit, or a date or a time of day.
pub(super) fn is_value(cell: &str) -> bool {
    let cell = split_unit(cell).map_or(cell, |(number, _)| number);
    let is_date = cell.starts_with(|c: char| c.is_ascii_digit())
        && cell.chars().all(|c| c.is_ascii_digit() || "-+./:_, TZ".contains(c));
    is_date
        || cell.parse::<f64>().is_ok()
        || Decimal::Point.parse(cell).or(Decimal::Comma.parse(cell)).is_some()
        || Timestamp::parse(cell)
            .is_some_and(|stamp| stamp.clock.is_some() || cell.contains(['-', '/']))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thousands_come_only_in_threes() {
        assert_eq!(Decimal::Point.parse("1,234.5"), Some(1234.5));
        assert_eq!(Decimal::Comma.parse("1.234,5"), Some(1234.5));
        assert_eq!(Decimal::Comma.parse("1\u{a0}234,5e1"), Some(12345.0));
        assert_eq!(Decimal::Comma.parse("−0,5"), Some(-0.5));
        for cell in ["1,5", "0,123", "1234,567", "nan", "inf", "1e999", "", "--1"] {
            assert_eq!(Decimal::Point.parse(cell), None, "{cell}");
        }
        assert_eq!(Decimal::Comma.parse("1.5"), None);
    }
}
