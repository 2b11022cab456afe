//! `lab mm-install`.

use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::NAMES;
use crate::failure::{Failure, Outcome};
use crate::terminal;

#[derive(clap::Args)]
pub struct Args {
    /// Where to put the links [default: beside this program]
    folder: Option<PathBuf>,
    /// Replace files of those names, such as Mahimahi's own
    #[arg(long)]
    force: bool,
}

impl Args {
    pub fn run(self) -> Outcome {
        let program = study::invocation::file().map_err(|cause| {
            Failure::failed(format!("cannot find this program's file: {cause}"))
        })?;
        let folder = self.folder.unwrap_or_else(|| program.with_file_name(""));
        let leads_here = |path: &Path| path.canonicalize().is_ok_and(|target| target == program);
        let wanted: Vec<_> =
            NAMES.iter().map(|name| folder.join(name)).filter(|link| !leads_here(link)).collect();
        if let Some(other) =
            wanted.iter().find(|link| !self.force && link.symlink_metadata().is_ok())
        {
            let other = other.display();
            return Err(Failure::bad_input(format!(
                "{other} exists already; name another folder, or add --force to replace it"
            )));
        }
        for link in &wanted {
            std::fs::create_dir_all(&folder).and_then(|()| replace(link, &program)).map_err(
                |cause| {
                    let link = link.display();
                    Failure::bad_input(format!(
                        "cannot create {link}: {cause}; name another folder"
                    ))
                },
            )?;
        }
        terminal::print(format_args!("{} are installed in {}", NAMES.join(", "), folder.display()));
        let search_path = std::env::var_os("PATH").unwrap_or_default();
        let mut candidates =
            std::env::split_paths(&search_path).map(|folder| folder.join(NAMES[0]));
        match candidates.find(|candidate| candidate.exists()) {
            Some(first) if leads_here(&first) => {}
            Some(first) => terminal::warn(format_args!(
                "{} comes first on PATH; put {} before it",
                first.display(),
                folder.display()
            )),
            None => terminal::warn(format_args!("{} is not on PATH; add it", folder.display())),
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn replace(link: &Path, program: &Path) -> io::Result<()> {
    if link.symlink_metadata().is_ok() {
        std::fs::remove_file(link)?;
    }
    std::os::unix::fs::symlink(program, link)
}
