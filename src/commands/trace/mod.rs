//! `lab trace`: look at traces, convert, compare and generate them and fetch public sets.

mod convert;
mod fetch;
mod info;
mod overlap;
mod plot;

use crate::failure::Outcome;

const SOURCES: &str = "\
A trace is a file in any known format, a rate such as 50Mbit, a schedule such as
\"1Mbit for 40s, 3Mbit for 20s\", builtin:5g or dataset:norway/test. Options follow a colon:

  drive.csv:time=COLUMN,rate=COLUMN,time-unit=ms,rate-unit=kbit
  many.json:trace=3,offset=10s,scale=2";

#[derive(clap::Args)]
#[command(after_help = SOURCES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show a trace's format, statistics, outages and shape
    #[command(after_help = SOURCES)]
    Info(info::Args),
    /// Write a trace in another format, scaled or cut
    #[command(after_help = SOURCES)]
    Convert(convert::ConvertArgs),
    /// Write a synthetic trace
    #[command(after_help = convert::models())]
    Gen(convert::GenArgs),
    /// Find traces that share a stretch, also when cut, scaled or resampled
    #[command(after_help = SOURCES)]
    Overlap(overlap::Args),
    /// Download a public data set into the cache, or list the sets
    Fetch(fetch::Args),
}

pub fn run(args: Args) -> Outcome {
    match args.command {
        Command::Info(args) => info::run(args),
        Command::Convert(args) => convert::convert(args),
        Command::Gen(args) => convert::generate(args),
        Command::Overlap(args) => overlap::run(args),
        Command::Fetch(args) => fetch::run(args),
    }
}
