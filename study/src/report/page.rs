//! Building the HTML page. All text passes through [`escaped`] here, and nowhere else is markup written.

use base::text::printable;

use super::export::Table;
use super::figure::Figure;

const STYLE: &str = include_str!("style.css");
const LONGEST_FILE_NAME: usize = 60;

#[derive(Default)]
pub struct Page {
    body: String,
    contents: Vec<String>,
    /// The latest heading, which names a table's files with its section.
    heading: String,
    /// The name and the content of each file that a figure or a table is also kept as.
    pub files: Vec<(String, Vec<u8>)>,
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
        self.heading.clear();
    }

    pub fn heading(&mut self, title: &str) {
        self.body += &format!("<h3>{}</h3>\n", escaped(title));
        title.clone_into(&mut self.heading);
    }

    pub fn finding(&mut self, text: &str) {
        self.body += &format!("<p class=\"finding\">{}</p>\n", escaped(text));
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
        let rows: Vec<Vec<Entry>> = rows.into_iter().collect();
        for row in &rows {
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
        let (name, table) = (self.table_name(), Table { header, names, rows: &rows });
        self.body += &format!(
            "</tr>\n</table></div>\n<div class=\"files\"><code>plots/{name}.tex</code>, <code>.md</code></div>\n"
        );
        self.files.push((format!("{name}.tex"), table.latex().into()));
        self.files.push((format!("{name}.md"), table.markdown().into()));
    }

    /// One that no other table has, of letters, digits and hyphens.
    fn table_name(&self) -> String {
        let section = self.contents.last().map_or("", String::as_str);
        let title = format!("table {section} {}", self.heading).to_ascii_lowercase();
        let words = title.split(|it: char| !it.is_ascii_alphanumeric()).filter(|it| !it.is_empty());
        let mut stem = words.collect::<Vec<_>>().join("-");
        stem.truncate(LONGEST_FILE_NAME);
        let mut names = std::iter::once(stem.clone()).chain((2..).map(|it| format!("{stem}-{it}")));
        let is_free = |name: &String| self.files.iter().all(|it| it.0 != format!("{name}.md"));
        names.find(is_free).expect("the numbers do not end")
    }

    /// Figures side by side. Those with nothing to show are left out.
    pub fn figures(&mut self, figures: impl IntoIterator<Item = Figure>) {
        self.body += "<div class=\"figures\">\n";
        for figure in figures.into_iter().filter(|figure| !figure.is_empty()) {
            let (file, svg) = (format!("{}.svg", figure.name), figure.svg());
            let (caption, shown) = (escaped(&figure.caption), escaped(&file));
            self.body += &format!(
                "<figure>{svg}<figcaption>{caption} <code>plots/{shown}</code>, <code>.pdf</code>, <code>.csv</code></figcaption></figure>\n"
            );
            self.files.push((file, svg.into()));
            self.files.push((format!("{}.pdf", figure.name), figure.pdf()));
            self.files.push((format!("{}.csv", figure.name), figure.csv()));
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
