//! Tables as plain text.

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
    use super::table;

    #[test]
    fn numbers_align_right_and_names_left() {
        let rows = [vec!["bbr".into(), "1.5".into()], vec!["cubic".into(), "10.5".into()]];
        assert_eq!(table(&["cca", "qoe"], &rows), "cca     qoe\nbbr     1.5\ncubic  10.5");
    }
}
