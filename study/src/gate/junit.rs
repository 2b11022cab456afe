//! A gate's verdicts as JUnit XML: for each cell, a test that it ran and one for each check.

use std::fmt::Write;

use base::text::printable;

use super::{Gate, why_unfinished};
use crate::results::FolderError;
use crate::scenario::cell_name;

impl Gate<'_> {
    pub fn junit(&self) -> Result<String, FolderError> {
        let suite = escaped(&self.folder.manifest().name);
        let (mut cases, mut tests) = (String::new(), 0);
        let mut counts = [("failure", 0), ("error", 0), ("skipped", 0)];
        for cell in self.cells() {
            let rows = self.rows.of_cell(cell)?;
            let name = escaped(&cell_name(cell, &rows));
            let field = |name| rows.first().and_then(|row| row.text(name));
            let element = if field("skipped").is_some() { "skipped" } else { "error" };
            let ran = why_unfinished(&rows)
                .map(|why| (element, field("error").unwrap_or(&why).to_owned(), why));
            let checked = self.checks.iter().map(|check| {
                let miss =
                    check.miss(&rows).map(|it| format!("expected {}, but {it}", check.name()));
                (check.name(), miss.map(|miss| ("failure", miss.clone(), miss)))
            });
            for (test, trouble) in std::iter::once(("runs".to_owned(), ran)).chain(checked) {
                tests += 1;
                let test = escaped(&test);
                let _ =
                    write!(cases, "    <testcase classname=\"{suite}\" name=\"{name}: {test}\"");
                let Some((element, details, message)) = trouble else {
                    cases += "/>\n";
                    continue;
                };
                counts.iter_mut().filter(|it| it.0 == element).for_each(|it| it.1 += 1);
                let (message, details) = (escaped(&message), escaped(&details));
                let _ = writeln!(
                    cases,
                    ">\n      <{element} message=\"{message}\">{details}</{element}>\n    </testcase>"
                );
            }
        }
        let [failures, errors, skipped] = counts.map(|(_, count)| count);
        let totals = format!(
            "name=\"{suite}\" tests=\"{tests}\" failures=\"{failures}\" errors=\"{errors}\""
        );
        Ok(format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {totals}>\n  \
             <testsuite {totals} skipped=\"{skipped}\">\n{cases}  </testsuite>\n</testsuites>\n"
        ))
    }
}

/// For an attribute or an element. XML has no way to write most control characters, U+FFFE or U+FFFF.
fn escaped(text: &str) -> String {
    let mut xml = String::with_capacity(text.len());
    for c in printable(text).chars() {
        match c {
            '&' => xml += "&amp;",
            '<' => xml += "&lt;",
            '>' => xml += "&gt;",
            '"' => xml += "&quot;",
            '\n' => xml += "&#10;",
            '\u{fffe}' | '\u{ffff}' => xml.push(char::REPLACEMENT_CHARACTER),
            _ => xml.push(c),
        }
    }
    xml
}
