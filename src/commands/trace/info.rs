//! `lab trace info`.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;
use traces::{Bitrate, Direction, OpenError, Opened, Purpose, Schedule, Seed, Statistics};

use super::plot::plot;
use crate::commands::output;
use crate::failure::{Failure, Outcome};
use crate::terminal;

#[derive(clap::Args)]
pub struct Args {
    /// A trace, a folder of traces or a file of many
    #[arg(required = true, value_name = "TRACE", value_parser = output::source_parser())]
    sources: Vec<String>,
    /// Print one JSON object for each TRACE
    #[arg(long)]
    json: bool,
    /// Read it as this setting of a link would: down, up, delay, up_delay, loss or up_loss
    #[arg(long = "as", value_name = "SETTING")]
    purpose: Option<Purpose>,
}

#[derive(Serialize)]
struct Summary {
    source: String,
    format: &'static str,
    duration_s: f64,
    mean_mbps: f64,
    sd_mbps: f64,
    min_mbps: f64,
    p5_mbps: f64,
    median_mbps: f64,
    p95_mbps: f64,
    max_mbps: f64,
    outages: usize,
    outage_s: f64,
    longest_outage_s: f64,
    mean_rtt_ms: Option<f64>,
    mean_loss: Option<f64>,
    notes: Vec<String>,
    warnings: Vec<String>,
}

/// Warnings that several files share, each told once.
#[derive(Default)]
struct Warnings {
    /// Each as the first file has it, and all the files that do.
    listed: Vec<(String, HashSet<PathBuf>)>,
    /// Each one's place in the list, by its text without the file's name.
    places: HashMap<String, usize>,
}

pub fn run(args: Args) -> Outcome {
    let (here, purpose) = (Path::new(""), args.purpose.unwrap_or_default());
    let open = |purpose, source: &str| traces::open_for(purpose, source, here, Seed::default());
    for source in &args.sources {
        let singles = traces::expand(source, here);
        if !purpose.needs_rates() {
            singles
                .iter()
                .try_for_each(|single| print_path(single, [open(purpose, single)], args.json))?;
            continue;
        }
        if let [single] = &singles[..] {
            let opened = open(purpose, single);
            if args.purpose.is_none() && opened.as_ref().is_err_and(OpenError::lacks_rates) {
                let parts =
                    [Purpose::Delay, Purpose::Loss].map(|part| open(part(Direction::Down), single));
                // Without either, the reason is that there are no rates.
                if parts.iter().any(Result::is_ok) {
                    print_path(single, parts, args.json)?;
                    continue;
                }
            }
            let opened = opened.map_err(Failure::bad_input)?;
            opened.warnings.iter().for_each(terminal::warn);
            print_one(&Summary::of(single, &opened), &opened, args.json);
            continue;
        }
        let (mut summaries, mut warnings) = (Vec::new(), Warnings::default());
        for single in &singles {
            let opened = open(purpose, single).map_err(Failure::bad_input)?;
            warnings.add(&opened);
            summaries.push(Summary::of(single, &opened));
        }
        warnings.print();
        print_many(source, &summaries, args.json);
    }
    Ok(ExitCode::SUCCESS)
}

impl Warnings {
    fn add(&mut self, opened: &Opened) {
        let file = opened.file.clone().unwrap_or_default();
        let name = format!("{}: ", file.display());
        for warning in &opened.warnings {
            let text = warning.strip_prefix(&name).unwrap_or(warning);
            let place = *self.places.entry(text.to_owned()).or_insert(self.listed.len());
            if place == self.listed.len() {
                self.listed.push((warning.clone(), HashSet::new()));
            }
            self.listed[place].1.insert(file.clone());
        }
    }

    fn print(&self) {
        for (warning, files) in &self.listed {
            match files.len() {
                1 => terminal::warn(warning),
                count => terminal::warn(format_args!("{warning} (in {count} files)")),
            }
        }
    }
}

impl Summary {
    fn of(source: &str, opened: &Opened) -> Summary {
        let (trace, found) = (&opened.trace, Statistics::of(&opened.trace.capacity));
        Summary {
            source: source.to_owned(),
            format: opened.format,
            duration_s: trace.capacity.period().as_secs_f64(),
            mean_mbps: trace.capacity.mean().mbps(),
            sd_mbps: found.deviation.mbps(),
            min_mbps: found.min.mbps(),
            p5_mbps: found.p5.mbps(),
            median_mbps: found.median.mbps(),
            p95_mbps: found.p95.mbps(),
            max_mbps: found.max.mbps(),
            outages: found.outages.len(),
            outage_s: found.outages.iter().sum::<Duration>().as_secs_f64(),
            longest_outage_s: found.outages.iter().max().map_or(0.0, Duration::as_secs_f64),
            mean_rtt_ms: trace.rtt.as_ref().map(|rtt| mean(rtt, |rtt| rtt.as_secs_f64() * 1e3)),
            mean_loss: trace.loss.as_ref().map(|loss| mean(loss, |loss| loss)),
            notes: opened.notes.clone(),
            warnings: opened.warnings.clone(),
        }
    }

    fn text(&self) -> String {
        let rate = Bitrate::from_mbps;
        let outages = match self.outages {
            0 => "none".to_owned(),
            count => format!(
                "{count}, {:.1} s in all, the longest {:.1} s",
                self.outage_s, self.longest_outage_s
            ),
        };
        let mut lines = vec![
            self.source.clone(),
            format!("format    {}", self.format),
            format!("duration  {:.3} s", self.duration_s),
            format!(
                "mean      {}, standard deviation {}",
                rate(self.mean_mbps),
                rate(self.sd_mbps)
            ),
            format!(
                "median    {}, 90 % of the time {} to {}",
                rate(self.median_mbps),
                rate(self.p5_mbps),
                rate(self.p95_mbps)
            ),
            format!("range     {} to {}", rate(self.min_mbps), rate(self.max_mbps)),
            format!("outages   {outages}"),
        ];
        lines.extend(self.mean_rtt_ms.map(|rtt| format!("mean RTT  {rtt:.1} ms")));
        lines.extend(self.mean_loss.map(|loss| format!("mean loss {:.3} %", loss * 100.0)));
        lines.extend(self.notes.iter().map(|note| format!("note      {note}")));
        lines.join("\n")
    }
}

fn print_one(summary: &Summary, opened: &Opened, as_json: bool) {
    if as_json {
        return terminal::print(json!(summary));
    }
    terminal::print(format_args!("{}\n\n{}", summary.text(), plot(&opened.trace.capacity)));
}

/// A recording of delay or loss, from those of its `parts` that could be read.
fn print_path<const N: usize>(
    source: &str,
    parts: [Result<Opened, OpenError>; N],
    as_json: bool,
) -> Result<(), Failure> {
    let (read, failed): (Vec<_>, Vec<_>) = parts.into_iter().partition(Result::is_ok);
    let parts: Vec<Opened> = read.into_iter().flatten().collect();
    if let (true, Some(Err(error))) = (parts.is_empty(), failed.into_iter().next()) {
        return Err(Failure::bad_input(error));
    }
    let told = |texts: fn(&Opened) -> &Vec<String>| {
        let mut seen = HashSet::new();
        parts.iter().flat_map(texts).filter(|text| seen.insert(*text)).collect::<Vec<_>>()
    };
    let (notes, warnings) = (told(|part| &part.notes), told(|part| &part.warnings));
    warnings.iter().for_each(terminal::warn);
    let millis = |rtt: Duration| rtt.as_secs_f64() * 1e3;
    let rtt = parts.iter().find_map(|part| part.trace.rtt.as_ref()).map(|rtt| {
        let all = || rtt.values().iter().copied().map(millis);
        [mean(rtt, millis), all().fold(f64::MAX, f64::min), all().fold(0.0, f64::max)]
    });
    let loss =
        parts.iter().find_map(|part| part.trace.loss.as_ref()).map(|loss| mean(loss, |loss| loss));
    let (format, duration) = (parts[0].format, parts[0].trace.capacity.period().as_secs_f64());
    if as_json {
        terminal::print(json!({
            "source": source,
            "format": format,
            "duration_s": duration,
            "mean_rtt_ms": rtt.map(|[mean, ..]| mean),
            "min_rtt_ms": rtt.map(|[_, min, _]| min),
            "max_rtt_ms": rtt.map(|[.., max]| max),
            "mean_loss": loss,
            "notes": notes,
            "warnings": warnings,
        }));
        return Ok(());
    }
    let mut lines = vec![
        source.to_owned(),
        format!("format    {format}"),
        format!("duration  {duration:.3} s"),
    ];
    lines.extend(
        rtt.map(|[mean, min, max]| format!("mean RTT  {mean:.1} ms, from {min:.1} to {max:.1} ms")),
    );
    lines.extend(loss.map(|loss| format!("mean loss {:.3} %", loss * 100.0)));
    lines.extend(notes.iter().map(|note| format!("note      {note}")));
    lines.push(
        "note      no rate is read: this is for a link's delay or loss, as trace:FILE".into(),
    );
    terminal::print(lines.join("\n"));
    Ok(())
}

fn print_many(source: &str, summaries: &[Summary], as_json: bool) {
    let duration: f64 = summaries.iter().map(|one| one.duration_s).sum();
    let mean = summaries.iter().map(|one| one.mean_mbps * one.duration_s).sum::<f64>() / duration;
    let first = summaries[0].format;
    let format = if summaries.iter().all(|one| one.format == first) { first } else { "mixed" };
    let count = summaries.len();
    if as_json {
        return terminal::print(json!({
            "source": source,
            "format": format,
            "duration_s": duration,
            "mean_mbps": mean,
            "count": count,
            "traces": summaries,
        }));
    }
    let row = |one: &Summary| {
        let name = one.source.strip_prefix(source).unwrap_or(&one.source);
        let mut row = vec![
            name.trim_start_matches(['/', ':', ',']).to_owned(),
            format!("{:.1}", one.duration_s),
        ];
        row.extend([one.mean_mbps, one.p5_mbps, one.p95_mbps].map(|mbps| format!("{mbps:.3}")));
        row.push(format!("{:.1}", one.outage_s));
        row
    };
    let header = ["trace", "seconds", "mean Mbit/s", "p5", "p95", "outage s"];
    terminal::print(terminal::table(&header, &summaries.iter().map(row).collect::<Vec<_>>()));
    let mean = Bitrate::from_mbps(mean);
    terminal::print(format_args!("{count} traces ({format}), {duration:.0} s in all, mean {mean}"));
}

fn mean<T: Copy>(schedule: &Schedule<T>, number: impl Fn(T) -> f64) -> f64 {
    let weighted =
        |(span, value): (Duration, T)| number(value) * span.div_duration_f64(schedule.period());
    schedule.steps().map(weighted).sum()
}
