//! `lab serve`: the origin alone, for a real player.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use emulator::host::TcpError;
use transport::Cca;
use transport::folder::{Error, FolderSettings, Origin, Served};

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
    /// The congestion control to send with, such as reno, cubic or bbr [default: the shell's or
    /// the system's]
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
    let origin = Origin::bind(&args.folder, &settings).map_err(explain)?;
    let (folder, address) = (args.folder.display(), origin.address());
    let mut announced = settings.cca.map(|_| origin.cca().to_owned());
    // One that was not chosen here depends on the route, so only a connection can tell it.
    let with = announced.as_ref().map(|cca| format!(" with {cca}")).unwrap_or_default();
    terminal::notify(format_args!("serving {folder}{with} at http://{address}/"));
    let announce = |cca: &str| {
        if announced.replace(cca.to_owned()).is_none_or(|last| last != cca) {
            terminal::notify(format_args!("sending with {cca}"));
        }
    };
    let Err(error) = origin.run(announce, move |Served { method, path, status, size }| {
        if args.verbose {
            terminal::notify(format_args!("{method} {path} {status} {}", size.bytes()));
        }
    });
    Err(Failure::failed(format!("cannot serve: {error}")))
}

fn explain(error: Error) -> Failure {
    match &error {
        Error::Folder { .. } | Error::Cca(TcpError::MissingCca { .. }) => Failure::bad_input(error),
        Error::Cca(TcpError::CcaRefused { name, .. }) => Failure::failed(format!(
            "{error}. A shell can have any, so give --cca to it and not to `lab serve`: \
             lab shell --cca {name} --server 'lab serve DIR --bind $LAB_HOST' -- COMMAND"
        )),
        _ => Failure::failed(error),
    }
}
