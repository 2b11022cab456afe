//! Numbers as different countries write them.

use crate::formats::unit_names::{rate_unit, time_unit};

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
pub(super) fn split_unit(cell: &str) -> Option<(&str, &str)> {
    let number = cell.trim_end_matches(|c: char| !c.is_ascii_digit());
    let unit = cell[number.len()..].trim();
    is_unit(unit).then_some((number, unit))
}

pub(super) fn is_unit(word: &str) -> bool {
    word == "%" || time_unit(word).is_some() || rate_unit(word).is_some()
}

/// Whether a cell is a number, perhaps with a unit, or a date or a time of day.
pub(super) fn is_value(cell: &str) -> bool {
    let cell = split_unit(cell).map_or(cell, |(number, _)| number);
    let is_date = cell.starts_with(|c: char| c.is_ascii_digit())
        && cell.chars().all(|c| c.is_ascii_digit() || "-+./:_, TZ".contains(c));
    is_date
        || cell.parse::<f64>().is_ok()
        || Decimal::Point.parse(cell).or(Decimal::Comma.parse(cell)).is_some()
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
