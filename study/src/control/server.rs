//! The process's control socket. One socket and one sleeping thread serve all its cells.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak};
use std::time::Duration;
use std::{fs, io, thread};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{Shutdown, shutdown};
use serde_json::json;

use super::socket::{self, Action, Answer, EXTENSION, Entry, Reply, Request};
use super::{LiveLinks, lock};
use crate::Failure;

/// How long a client may say nothing, or leave its answer unread.
const PATIENCE: Duration = Duration::from_secs(5);
/// How long a request waits for a network that is being set up, as one from a server may have to.
const SET_UP: Duration = Duration::from_secs(30);
const MOST_REQUEST_BYTES: u64 = 1 << 20;

/// The socket, and how many endpoints use it.
static LISTENING: Mutex<Option<(Listener, usize)>> = Mutex::new(None);
static OFFERED: Mutex<BTreeMap<String, Arc<Offer>>> = Mutex::new(BTreeMap::new());

/// A shell or a cell that `lab ctl` can reach, until this is dropped.
#[derive(Debug)]
pub struct Endpoint {
    cell: String,
    offer: Arc<Offer>,
    socket: io::Result<PathBuf>,
}

#[derive(Debug)]
struct Offer {
    about: String,
    links: Mutex<Option<LiveLinks>>,
    attached: Condvar,
}

struct Listener {
    path: PathBuf,
    socket: Arc<UnixListener>,
}

impl Endpoint {
    /// For a `cell` with that number, or else for a shell. `about` is how it is listed. It starts a
    /// thread, so the process must have entered any user namespace that it needs.
    pub fn open(cell: Option<usize>, about: String) -> Endpoint {
        let offer = Arc::new(Offer { about, links: Mutex::new(None), attached: Condvar::new() });
        let number = cell.map(|cell| cell.to_string()).unwrap_or_default();
        let mut offered = lock(&OFFERED);
        // Runs side by side in one process have the same numbers.
        let cell = numbered(&number).find(|name| !offered.contains_key(name)).unwrap_or_default();
        offered.insert(cell.clone(), offer.clone());
        drop(offered);
        Endpoint { cell, offer, socket: Listener::share() }
    }

    /// The value of [`VARIABLE`](super::VARIABLE) for the programs inside, or why there is no socket.
    pub fn address(&self) -> Result<OsString, &io::Error> {
        let mut address = self.socket.as_ref()?.clone().into_os_string();
        if !self.cell.is_empty() {
            address.push(format!(":{}", self.cell));
        }
        Ok(address)
    }

    pub fn attach(&self, links: &LiveLinks) {
        *lock(&self.offer.links) = Some(links.clone());
        self.offer.attached.notify_all();
    }

    /// Once the network has started, and also after its end.
    pub fn links(&self) -> Option<LiveLinks> {
        lock(&self.offer.links).clone()
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        lock(&OFFERED).remove(&self.cell);
        if self.socket.is_ok() {
            lock(&LISTENING).take_if(|(_, users)| {
                *users -= 1;
                *users == 0
            });
        }
    }
}

impl Listener {
    fn share() -> io::Result<PathBuf> {
        let mut listening = lock(&LISTENING);
        let (listener, users) = match &mut *listening {
            Some(open) => open,
            absent => {
                let folder = socket::folder()?;
                absent.insert((
                    Listener::open(&folder).map_err(|it| socket::unusable(&folder, it))?,
                    0,
                ))
            }
        };
        *users += 1;
        Ok(listener.path.clone())
    }

    fn open(folder: &Path) -> io::Result<Listener> {
        socket::sweep(folder);
        // Containers that share the folder may have processes with the same number.
        let process = std::process::id().to_string();
        let mut paths = numbered(&process).map(|name| folder.join(name + EXTENSION));
        let path = paths.find(|it| !it.exists() || socket::remove_if_stale(it)).unwrap_or_default();
        // Until it listens it looks stale, so it gets its name only then.
        let unready = path.with_extension("start");
        let _ = fs::remove_file(&unready);
        let socket = Arc::new(UnixListener::bind(&unready)?);
        fs::rename(&unready, &path)?;
        let (weak, listener) = (Arc::downgrade(&socket), Listener { path, socket });
        thread::Builder::new().name("control".into()).spawn(move || accept(&weak))?;
        Ok(listener)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
        // This wakes the thread that waits for clients.
        let _ = shutdown(self.socket.as_raw_fd(), Shutdown::Both);
    }
}

fn numbered(name: &str) -> impl Iterator<Item = String> {
    std::iter::once(name.to_owned()).chain((2..).map(move |copy| format!("{name}-{copy}")))
}

fn accept(listener: &Weak<UnixListener>) {
    while let Some(accepted) = listener.upgrade().map(|it| it.accept()) {
        // A thread each, so that a silent client or a large trace holds up nobody.
        let served = accepted.and_then(|(stream, _)| {
            thread::Builder::new().name("ctl".into()).spawn(move || drop(serve(&stream)))
        });
        if served.is_err() {
            // The socket is closing, or descriptors have run out for now.
            thread::sleep(Duration::from_millis(10));
        }
    }
}

fn serve(stream: &UnixStream) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    if !socket::is_same_user(stream) {
        let refusal = "only the user who started a link may control it";
        return socket::send(stream, &Reply::Failed(refusal.into()));
    }
    let reply = match socket::receive(stream, MOST_REQUEST_BYTES) {
        Ok(request) => answer(request, stream).into(),
        Err(cause) => Reply::BadInput(format!("that is no request of this LinkLab's: {cause}")),
    };
    socket::send(stream, &reply)
}

fn answer(Request { cell, action }: Request, client: &UnixStream) -> Result<Answer, Failure> {
    let links = || {
        let links = wait_for(&cell)?;
        // Its client has given up, on a lab that was stopped, and has said that nothing changed.
        if has_hung_up(client) { Err(Failure::failed("nobody waits for this")) } else { Ok(links) }
    };
    let (value, warnings) = match action {
        Action::List => (json!(entries()), Vec::new()),
        Action::Stats { link } => (links()?.stats(link.as_deref())?.into(), Vec::new()),
        Action::Set { link, pairs, folder } => {
            let folder = base::folder::join(Path::new(""), &folder);
            let (at, warnings) = links()?.set(link.as_deref(), &pairs, &folder)?;
            (json!({ "time_s": at.as_secs_f64() }), warnings)
        }
        Action::Start => {
            let at = links()?.start()?;
            let idle =
                at.is_none().then(|| "the link is not held, so its trace runs already".into());
            (json!({ "time_s": at.map(|at| at.as_secs_f64()) }), idle.into_iter().collect())
        }
    };
    Ok(Answer { value, warnings })
}

fn entries() -> Vec<Entry> {
    let offered = lock(&OFFERED).clone();
    let entry = |(cell, offer): (String, Arc<Offer>)| {
        let links = lock(&offer.links).clone();
        Entry {
            cell,
            about: offer.about.clone(),
            links: links.as_ref().map(|it| it.names().to_vec()).unwrap_or_default(),
            held: links.is_some_and(|it| it.began().is_none()),
        }
    };
    let mut entries: Vec<_> = offered.into_iter().map(entry).collect();
    entries.sort_by_key(|entry| entry.cell.len());
    entries
}

fn wait_for(cell: &str) -> Result<LiveLinks, Failure> {
    let offer = lock(&OFFERED).get(cell).cloned();
    let offer = offer.ok_or_else(|| Failure::failed("it has ended"))?;
    let waited = offer.attached.wait_timeout_while(lock(&offer.links), SET_UP, |it| it.is_none());
    let links = waited.unwrap_or_else(PoisonError::into_inner).0.clone();
    links.ok_or_else(|| Failure::failed("its link has not started yet"))
}

fn has_hung_up(client: &UnixStream) -> bool {
    let mut watched = [PollFd::new(client.as_fd(), PollFlags::empty())];
    poll(&mut watched, PollTimeout::ZERO).is_ok_and(|events| events > 0)
}
