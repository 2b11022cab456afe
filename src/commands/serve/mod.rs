//! `lab serve`: the origin alone, for a real player.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use player::net::{FolderOrigin, FolderSettings, NetError, ServeError, Served};
use player::transport::Cca;

use crate::failure::{Failure, Outcome};
use crate::terminal;

#[derive(clap::Args)]
pub struct Args {
    /// The folder to serve; nothing outside it is
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The address to listen on; as the server of `lab shell`, give $LAB_HOST
    #[arg(long, value_name = "ADDRESS", default_value_t = Ipv4Addr::LOCALHOST.into())]
    bind: IpAddr,
    /// The port to listen on; 0 picks a free one
    #[arg(long, default_value_t = 8000)]
    port: u16,
    /// The congestion control to send with, such as reno, cubic or bbr [default: the system's]
    #[arg(long)]
    cca: Option<String>,
    /// Let a player on a page from another origin read the files
    #[arg(long)]
    cors: bool,
    /// Print a line for each request
    #[arg(long, short)]
    verbose: bool,
}

pub fn run(args: Args) -> Outcome {
    let settings = FolderSettings {
        address: SocketAddr::new(args.bind, args.port),
        cca: args.cca.as_deref().map(Cca::named),
        cors: args.cors,
    };
    let origin = FolderOrigin::bind(&args.folder, &settings).map_err(|error| match error {
        ServeError::Folder { .. } | ServeError::Cca(NetError::MissingCca { .. }) => {
            Failure::bad_input(error)
        }
        _ => Failure::failed(error),
    })?;
    let (folder, address, cca) = (args.folder.display(), origin.address(), origin.cca());
    terminal::notify(format_args!("serving {folder} with {cca} at http://{address}/"));
    let Err(error) = origin.run(move |Served { method, path, status, size }| {
        if args.verbose {
            terminal::notify(format_args!("{method} {path} {status} {}", size.bytes()));
        }
    });
    Err(Failure::failed(format!("cannot serve: {error}")))
}
