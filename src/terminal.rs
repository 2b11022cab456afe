//! Printing that survives a closed pipe and never lets users' text act on the terminal.

use std::fmt::Display;
use std::io::Write;

/// Prints a line on standard output.
pub fn print(text: impl Display) {
    // A reader that has left, as `head` does, is no reason to lose a run.
    let _ = writeln!(std::io::stdout(), "{}", printable(&text.to_string()));
}

/// Prints a line on standard error.
pub fn notify(text: impl Display) {
    let _ = writeln!(std::io::stderr(), "{}", printable(&text.to_string()));
}

pub fn warn(text: impl Display) {
    notify(format_args!("warning: {text}"));
}

/// `text` with every control character but newline and tab spelt out.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() && c != '\n' && c != '\t' {
            shown.push_str(&format!("\\u{:04x}", u32::from(c)));
        } else {
            shown.push(c);
        }
    }
    shown
}

/// Rows under a header, in aligned columns. Columns of numbers are aligned right.
pub fn table(header: &[impl AsRef<str>], rows: &[Vec<String>]) -> String {
    let header: Vec<String> = header.iter().map(|title| title.as_ref().to_owned()).collect();
    let column = |index: usize| rows.iter().filter_map(move |row| row.get(index));
    let layout: Vec<(usize, bool)> = (0..header.len())
        .map(|index| {
            let widths = column(index).chain([&header[index]]).map(|text| text.chars().count());
            let numeric = column(index).all(|text| text == "-" || text.parse::<f64>().is_ok());
            (widths.max().unwrap_or(0), numeric)
        })
        .collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&layout).map(|(text, &(width, numeric))| {
            if numeric { format!("{text:>width$}") } else { format!("{text:<width$}") }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    std::iter::once(&header).chain(rows).map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escape_sequences_stay_text() {
        assert_eq!(printable("a\x1b[2J\nb"), "a\\u001b[2J\nb");
    }

    #[test]
    fn numbers_align_right_and_names_left() {
        let rows = [vec!["bbr".into(), "1.5".into()], vec!["cubic".into(), "10.5".into()]];
        assert_eq!(table(&["cca", "qoe"], &rows), "cca     qoe\nbbr     1.5\ncubic  10.5");
    }
}
