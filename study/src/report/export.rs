//! A table as LaTeX and as Markdown, for a paper.

use base::text::printable;

use super::page::Entry;

/// The first `names` columns hold names, and the rest numbers.
pub struct Table<'a> {
    pub header: &'a [&'a str],
    pub names: usize,
    pub rows: &'a [Vec<Entry>],
}

impl Table<'_> {
    /// It needs the package `booktabs`.
    pub fn latex(&self) -> String {
        let columns: String = self.aligned("l", "r").collect();
        let noted = |text, note| format!("{text} {{\\scriptsize ({note})}}");
        let mut lines = self.lines(latex_text, noted).map(|it| it.join(" & ") + " \\\\\n");
        format!(
            "\\begin{{tabular}}{{{columns}}}\n\\toprule\n{}\\midrule\n{}\\bottomrule\n\\end{{tabular}}\n",
            lines.next().unwrap_or_default(),
            lines.collect::<String>()
        )
    }

    pub fn markdown(&self) -> String {
        let mut lines: Vec<_> =
            self.lines(markdown_text, |text, note| format!("{text} ({note})")).collect();
        lines.insert(1, self.aligned(":--", "--:").map(str::to_owned).collect());
        lines.iter().map(|line| format!("| {} |\n", line.join(" | "))).collect()
    }

    fn aligned(&self, left: &'static str, right: &'static str) -> impl Iterator<Item = &str> {
        (0..self.header.len()).map(move |column| if column < self.names { left } else { right })
    }

    /// The header, then each row.
    fn lines(
        &self,
        escape: fn(&str) -> String,
        noted: fn(String, String) -> String,
    ) -> impl Iterator<Item = Vec<String>> {
        let entry = move |Entry { text, note }: &Entry| match note {
            Some(note) => noted(escape(text), escape(note)),
            None => escape(text),
        };
        let rows = self.rows.iter().map(move |row| row.iter().map(entry).collect());
        std::iter::once(self.header.iter().map(|title| escape(title)).collect()).chain(rows)
    }
}

fn latex_text(text: &str) -> String {
    let escape = |letter| match letter {
        '#' | '$' | '%' | '&' | '_' | '{' | '}' => format!("\\{letter}"),
        // At the start of a row these would belong to the `\\` before it.
        '[' | '*' => format!("{{{letter}}}"),
        '\\' => "\\textbackslash{}".into(),
        '^' => "\\textasciicircum{}".into(),
        '~' => "\\textasciitilde{}".into(),
        '<' => "\\textless{}".into(),
        '>' => "\\textgreater{}".into(),
        '|' => "\\textbar{}".into(),
        '−' => "$-$".into(),
        '\n' => " ".into(),
        _ => letter.to_string(),
    };
    let is_negative = text.starts_with('-') && text.parse::<f64>().is_ok();
    let text = if is_negative { text.replacen('-', "−", 1) } else { text.to_owned() };
    printable(&text).chars().map(escape).collect()
}

fn markdown_text(text: &str) -> String {
    let escape = |letter| match letter {
        '\\' | '`' | '*' | '_' | '[' | ']' | '<' | '>' | '|' | '&' | '~' | '$' => {
            format!("\\{letter}")
        }
        '\n' => " ".into(),
        _ => letter.to_string(),
    };
    printable(text).chars().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text() {
        let mean = Entry { text: "-1.5".into(), note: Some("1 to 2".into()) };
        let rows = [vec![r"[a_b|\input{x}<i>".into(), mean]];
        let table = Table { header: &["", "Loss, %"], names: 1, rows: &rows };
        assert_eq!(
            table.latex(),
            r"\begin{tabular}{lr}
\toprule
 & Loss, \% \\
\midrule
{[}a\_b\textbar{}\textbackslash{}input\{x\}\textless{}i\textgreater{} & $-$1.5 {\scriptsize (1 to 2)} \\
\bottomrule
\end{tabular}
"
        );
        assert_eq!(
            table.markdown(),
            "|  | Loss, % |\n| :-- | --: |\n| \\[a\\_b\\|\\\\input{x}\\<i\\> | -1.5 (1 to 2) |\n"
        );
    }
}
