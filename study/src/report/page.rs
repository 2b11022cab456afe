//! Building the HTML page. All text passes through [`escaped`] here, and nowhere else is markup written.

use base::text::printable;

use super::figure::Figure;

const STYLE: &str = include_str!("style.css");

#[derive(Default)]
pub struct Page {
    body: String,
    contents: Vec<String>,
    /// Each figure's file name and drawing.
    pub plots: Vec<(String, String)>,
}

/// A table cell: its text, and smaller text below it.
#[derive(Debug, Clone, Default)]
pub struct Entry {
    pub text: String,
    pub note: Option<String>,
}

impl<T: Into<String>> From<T> for Entry {
    fn from(text: T) -> Entry {
        Entry { text: text.into(), note: None }
    }
}

impl Page {
    pub fn section(&mut self, title: &str) {
        self.body += &format!("<h2 id=\"s{}\">{}</h2>\n", self.contents.len(), escaped(title));
        self.contents.push(title.to_owned());
    }

    pub fn heading(&mut self, title: &str) {
        self.body += &format!("<h3>{}</h3>\n", escaped(title));
    }

    pub fn paragraph(&mut self, text: &str) {
        self.body += &format!("<p>{}</p>\n", escaped(text));
    }

    pub fn warning(&mut self, text: &str) {
        self.body += &format!("<p class=\"warning\">{}</p>\n", escaped(text));
    }

    pub fn preformatted(&mut self, text: &str) {
        self.body += &format!("<pre>{}</pre>\n", escaped(text));
    }

    /// The first `names` columns hold names, and the rest numbers.
    pub fn table(
        &mut self,
        header: &[&str],
        names: usize,
        rows: impl IntoIterator<Item = Vec<Entry>>,
    ) {
        let class = |column: usize| if column < names { " class=\"name\"" } else { "" };
        self.body += "<div class=\"scroll\"><table>\n<tr>";
        for (column, title) in header.iter().enumerate() {
            self.body += &format!("<th{}>{}</th>", class(column), escaped(title));
        }
        for row in rows {
            self.body += "</tr>\n<tr>";
            for (column, Entry { text, note }) in row.iter().enumerate() {
                let note = note.iter().map(|note| format!("<small>{}</small>", escaped(note)));
                self.body += &format!(
                    "<td{}>{}{}</td>",
                    class(column),
                    escaped(text),
                    note.collect::<String>()
                );
            }
        }
        self.body += "</tr>\n</table></div>\n";
    }

    /// Figures side by side. Those with nothing to show are left out.
    pub fn figures(&mut self, figures: impl IntoIterator<Item = Figure>) {
        self.body += "<div class=\"figures\">\n";
        for figure in figures.into_iter().filter(|figure| !figure.is_empty()) {
            let (file, svg) = (format!("{}.svg", figure.name), figure.svg());
            let (caption, shown) = (escaped(&figure.caption), escaped(&file));
            self.body += &format!(
                "<figure>{svg}<figcaption>{caption} <code>plots/{shown}</code></figcaption></figure>\n"
            );
            self.plots.push((file, svg));
        }
        self.body += "</div>\n";
    }

    /// A part that the reader can fold away.
    pub fn folding(&mut self, title: &str, open: bool, fill: impl FnOnce(&mut Page)) {
        let open = if open { " open" } else { "" };
        self.body += &format!("<details{open}><summary>{}</summary>\n", escaped(title));
        fill(self);
        self.body += "</details>\n";
    }

    pub fn html(&self, title: &str) -> String {
        let links = self.contents.iter().enumerate();
        let links: String = links
            .map(|(index, title)| format!("<a href=\"#s{index}\">{}</a>", escaped(title)))
            .collect();
        let (title, body) = (escaped(title), &self.body);
        format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <title>{title}</title>\n<style>\n{STYLE}</style>\n</head>\n<body>\n\
             <h1>{title}</h1>\n<nav>{links}</nav>\n{body}</body>\n</html>\n"
        )
    }
}

fn escaped(text: &str) -> String {
    printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}
