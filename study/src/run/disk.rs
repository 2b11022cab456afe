//! Whether the disk will hold a study, judged by what its first cell wrote.

use std::os::unix::fs::MetadataExt;

use base::DataSize;
use nix::sys::statvfs::statvfs;

use crate::results::{Row, RunFolder};

/// A row is in the journal, in the merged journal that replaces it, and in the table.
const COPIES_OF_A_ROW: u64 = 3;

/// What to say if `left` more cells like `cell` will not fit.
pub fn shortage(folder: &RunFolder, cell: usize, rows: &[Row], left: u64) -> Option<String> {
    let stem = folder.cell_file(cell, "");
    let (home, stem) = (stem.parent()?, stem.file_name()?.to_str()?);
    let names = base::folder::names(home).into_iter().filter(|name| name.starts_with(stem));
    let sizes: Vec<u64> =
        names.filter_map(|name| Some(512 * home.join(name).metadata().ok()?.blocks())).collect();
    let in_rows = COPIES_OF_A_ROW * rows.iter().map(|row| row.json().len() as u64).sum::<u64>();
    let needed = DataSize::from_bytes(left * (in_rows + sizes.iter().sum::<u64>()));
    let disk = statvfs(folder.path()).ok()?;
    let free = DataSize::from_bytes(disk.blocks_available() * disk.fragment_size());
    let (files, free_files) = (left * sizes.len() as u64, disk.files_available());
    let shortage = if needed > free {
        format!("about {needed}, and it has {free} free")
    } else if disk.files() > 0 && files > free_files {
        format!("{files} files, and it can take {free_files} more")
    } else {
        return None;
    };
    let without = (!sizes.is_empty()).then(|| {
        let size = DataSize::from_bytes(left * in_rows);
        format!(", or keep only the rows (about {size}) with --set series=false")
    });
    Some(format!(
        "the disk will not do: the {left} cells to come need {shortage}; stop and choose another --out{}",
        without.unwrap_or_default()
    ))
}
