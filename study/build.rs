//! Builds every file under `scenarios/` into the binary.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=../scenarios");
    let root = env::current_dir()?.join("../scenarios");
    let mut files = Vec::new();
    collect(&root, &mut files)?;
    files.sort_by_key(|file| (file.components().count(), file.clone()));
    let entries = files.iter().filter_map(|file| {
        let name = file.strip_prefix(&root).ok()?.to_str()?.strip_suffix(".toml")?;
        Some(format!("({name:?}, include_str!({file:?})),"))
    });
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    fs::write(out.join("scenarios.rs"), format!("&[{}]", entries.collect::<String>()))
}

fn collect(folder: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            collect(&path, files)?;
        } else {
            files.push(path);
        }
    }
    Ok(())
}
