//! `lab trace convert` and `lab trace gen`, which both end by writing a trace.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use traces::units::parse_duration;
use traces::write::OutputFormat;
use traces::{Bitrate, Edits, Schedule, Trace};

use crate::commands::output;
use crate::failure::{Failure, Outcome};
use crate::terminal;

#[derive(clap::Args)]
pub struct ConvertArgs {
    /// The trace to read
    #[arg(value_name = "TRACE", value_parser = output::source_parser())]
    source: String,
    #[command(flatten)]
    output: Output,
    /// Drop this much of the start
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    offset: Option<Duration>,
    /// Cut the trace to this length, or repeat it until then
    #[arg(long, visible_alias = "cut", value_name = "TIME", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// Replace the rates by their means over intervals of this length
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    average: Option<Duration>,
    /// Cap the rates, before scaling
    #[arg(long, value_name = "RATE")]
    max: Option<Bitrate>,
    /// Multiply the rates
    #[arg(long, value_name = "FACTOR", conflicts_with = "mean")]
    scale: Option<f64>,
    /// Scale the rates to this mean
    #[arg(long, value_name = "RATE")]
    mean: Option<Bitrate>,
}

#[derive(clap::Args)]
pub struct GenArgs {
    /// A model with its settings, such as 5g or gaussian:mean=5Mbit,sd=1Mbit
    model: String,
    #[command(flatten)]
    output: Output,
    /// Another seed draws another trace [default: the trace of builtin:MODEL]
    #[arg(long)]
    seed: Option<u64>,
    /// How long a trace to draw [default: 10min, or one round of steps]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// Scale the rates to this mean
    #[arg(long, value_name = "RATE")]
    mean: Option<Bitrate>,
}

#[derive(clap::Args)]
struct Output {
    /// The file to write, compressed if it ends in .gz [default: standard output]
    #[arg(value_name = "OUTPUT")]
    file: Option<PathBuf>,
    /// The same as OUTPUT
    #[arg(short, long, value_name = "FILE", conflicts_with = "file")]
    out: Option<PathBuf>,
    /// two-column, mahimahi or sabre [default: sabre for .json, mahimahi for .trace, .up, .down and
    /// .mahi, else two-column]
    #[arg(long, visible_alias = "format", value_name = "FORMAT")]
    to: Option<OutputFormat>,
    /// The latency of every period of a Sabre trace [default: the trace's own, or 0]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    rtt: Option<Duration>,
}

pub fn convert(args: ConvertArgs) -> Outcome {
    let ConvertArgs { source, output, offset, duration, average, max, scale, mean } = args;
    let opened = traces::open(&source, Path::new("")).map_err(Failure::bad_input)?;
    opened.warnings.iter().for_each(terminal::warn);
    let mut files = base::file::Guard::default();
    opened.file.iter().for_each(|file| files.reads("the input", file));
    if let Some(Err(same)) = output.path().map(|path| files.writes("the output", path)) {
        return Err(Failure::bad_input(format!("{same}, or it would replace the input")));
    }
    let edits = Edits { offset, duration, average, max, scale, mean };
    output.write(edits.apply(opened.trace).map_err(Failure::bad_input)?)
}

pub fn generate(args: GenArgs) -> Outcome {
    let model = args.model.strip_prefix("builtin:").unwrap_or(&args.model);
    let (name, written) = model.split_once(':').unwrap_or((model, ""));
    let settings = [
        (!written.is_empty()).then(|| written.to_owned()),
        args.seed.map(|seed| format!("seed={seed}")),
        args.duration.map(|duration| format!("duration={}s", duration.as_secs_f64())),
        args.mean.map(|mean| format!("mean={}bit", mean.bps())),
    ];
    let settings: Vec<String> = settings.into_iter().flatten().collect();
    let source = format!("builtin:{name}:{}", settings.join(","));
    let opened = traces::open(source.trim_end_matches(':'), Path::new(""));
    args.output.write(opened.map_err(Failure::bad_input)?.trace)
}

pub fn models() -> String {
    let rows: Vec<_> =
        traces::builtins().map(|(name, about)| vec![name.into(), about.into()]).collect();
    terminal::table(&["Models:", ""], &rows)
}

impl Output {
    fn path(&self) -> Option<&Path> {
        self.file.as_deref().or(self.out.as_deref()).filter(|path| *path != Path::new("-"))
    }

    fn write(&self, mut trace: Trace) -> Outcome {
        let named = self.path().map_or(OutputFormat::TwoColumn, OutputFormat::of_name);
        let format = self.to.unwrap_or(named);
        trace.rtt = self.rtt.map(Schedule::constant).or(trace.rtt);
        let written = format.write(&trace).map_err(Failure::bad_input)?;
        written.warnings.iter().for_each(terminal::warn);
        output::write(self.path(), &written.text)?;
        Ok(ExitCode::SUCCESS)
    }
}
