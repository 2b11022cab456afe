//! What the machine's settings and programs allow.

use emulator::kernel;
use nix::sys::resource::{Resource, getrlimit};
use traces::DataSize;

use super::{Finding, Verdict};

const USUAL_CCAS: [&str; 3] = ["reno", "cubic", "bbr"];
const ENOUGH_SOCKET_BUFFER: DataSize = DataSize::from_bytes(4 << 20);
const FILES_PER_CELL: u64 = 20;
const THREADS_PER_CELL: u64 = 3;
const ENOUGH_CELLS: u64 = 200;
const OPTIONAL_PROGRAMS: [(&str, &str); 2] =
    [("ffmpeg", "lab video encode"), ("sbatch", "lab run --slurm")];

pub fn system() -> Finding {
    let release = nix::sys::utsname::uname().map(|names| names.release().display().to_string());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let (version, release) = (env!("CARGO_PKG_VERSION"), release.unwrap_or_default());
    let plural = if cores == 1 { "" } else { "s" };
    Finding::new(
        Verdict::Fine,
        "system",
        format!("lab {version}, Linux {release}, {cores} core{plural}"),
    )
}

pub fn congestion_controls() -> Finding {
    let present = kernel::available_ccas();
    let missing = USUAL_CCAS.into_iter().find(|name| !present.iter().any(|it| it == name));
    let advice = missing.map(|name| format!("for {name}, run `sudo modprobe tcp_{name}`"));
    Finding::advising("congestion controls", present.join(", "), advice)
}

pub fn socket_buffers() -> Finding {
    let most = DataSize::from_bytes(setting("net/core/rmem_max").unwrap_or(0));
    let advice = (most < ENOUGH_SOCKET_BUFFER).then(|| {
        let enough = ENOUGH_SOCKET_BUFFER.bytes();
        format!(
            "if fast UDP or QUIC flows drop packets, run `sudo sysctl net.core.rmem_max={enough}`"
        )
    });
    Finding::advising("socket buffers", format!("up to {most} without root"), advice)
}

/// Call it once the open-file limit has been raised.
pub fn cells() -> Finding {
    let limit = |resource| getrlimit(resource).map_or(u64::MAX, |(soft, _)| soft);
    let bounds = [
        (limit(Resource::RLIMIT_NOFILE) / FILES_PER_CELL, "open files (`ulimit -n`)"),
        (limit(Resource::RLIMIT_NPROC) / THREADS_PER_CELL, "processes (`ulimit -u`)"),
    ];
    let (cells, bound) = bounds[0].min(bounds[1]);
    let advice = (cells < ENOUGH_CELLS).then(|| format!("for more, raise the limit on {bound}"));
    Finding::advising("limits", format!("room for about {cells} cells at once"), advice)
}

pub fn programs() -> Finding {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let describe = |(name, user): (&str, &str)| {
        let found = std::env::split_paths(&path).any(|folder| folder.join(name).is_file());
        if found { format!("{name} found") } else { format!("no {name} (only `{user}` needs it)") }
    };
    Finding::new(Verdict::Fine, "optional programs", OPTIONAL_PROGRAMS.map(describe).join("; "))
}

fn setting(path: &str) -> Option<u64> {
    std::fs::read_to_string(format!("/proc/sys/{path}")).ok()?.trim().parse().ok()
}
