//! `lab video`: look at videos, encode a ladder, and export sessions for ITU-T P.1203.

mod encode;
mod info;
mod p1203;
mod recordings;

use crate::failure::Outcome;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show a video's levels, chunks and quality
    Info(info::Args),
    /// Make a DASH ladder with ffmpeg, and measure each chunk's size and SSIM
    Encode(encode::Args),
    /// Export video sessions as input for the reference tool of ITU-T P.1203
    #[command(visible_alias = "export")]
    P1203(p1203::Args),
}

pub fn run(args: Args) -> Outcome {
    match args.command {
        Command::Info(args) => info::run(args),
        Command::Encode(args) => encode::run(args),
        Command::P1203(args) => p1203::run(args),
    }
}
