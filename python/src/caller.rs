//! The runner's line to the Python process that started it: lines of JSON on one socket.
//!
//! Questions carry the number of their channel, and so does each answer. The caller closes its
//! side to stop the run, as it does by dying.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::SystemTime;

use emulator::host::Stop;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use study::protocol::Channel;
use study::run::CellError;

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Message<'a> {
    Warning {
        text: &'a str,
    },
    /// From now on the run ends in good order when it is stopped.
    Started {
        folder: &'a str,
        cells: usize,
    },
    Progress {
        done: usize,
        partly: f64,
    },
    /// The cells from here on take real time.
    RealTime,
    Open {
        channel: u64,
        name: &'a str,
        kind: &'a str,
    },
    Ask {
        channel: u64,
        /// When, as `time.time` tells it.
        asked_s: f64,
        request: &'a Value,
    },
    Close {
        channel: u64,
    },
    Finished {
        cautions: &'a [String],
        unmet: Option<&'a str>,
    },
    Failed {
        text: &'a str,
        is_bad_input: bool,
    },
}

#[derive(Deserialize)]
struct Reply {
    #[serde(skip)]
    channel: u64,
    #[serde(default)]
    answer: Value,
    error: Option<String>,
}

pub struct Caller {
    socket: Mutex<UnixStream>,
    /// `None` once no more answers will come.
    channels: Mutex<Option<HashMap<u64, mpsc::Sender<Reply>>>>,
    next_channel: AtomicU64,
    pub stop: Stop,
}

/// One flow's copy of one of the caller's agents.
struct Remote {
    caller: Arc<Caller>,
    name: String,
    channel: u64,
    replies: mpsc::Receiver<Reply>,
}

impl Caller {
    pub fn new(socket: UnixStream) -> Arc<Caller> {
        Arc::new(Caller {
            socket: Mutex::new(socket),
            channels: Mutex::new(Some(HashMap::new())),
            next_channel: AtomicU64::new(0),
            stop: Stop::default(),
        })
    }

    /// Starts the thread that takes answers.
    pub fn listen(self: &Arc<Caller>) -> io::Result<()> {
        let (caller, socket) = (self.clone(), lock(&self.socket).try_clone()?);
        let hand_out = move || {
            let lines = BufReader::new(socket).lines().map_while(Result::ok);
            for reply in lines.map_while(|line| Reply::parse(&line)) {
                let channels = lock(&caller.channels);
                if let Some(asker) = channels.as_ref().and_then(|it| it.get(&reply.channel)) {
                    // Its flow may have ended.
                    let _ = asker.send(reply);
                }
            }
            caller.stop.set();
            lock(&caller.channels).take();
        };
        std::thread::Builder::new().name("caller".to_owned()).spawn(hand_out).map(drop)
    }

    pub fn send(&self, message: Message) {
        let mut line = serde_json::to_vec(&message).expect("messages serialise");
        line.push(b'\n');
        if lock(&self.socket).write_all(&line).is_err() {
            self.stop.set();
        }
    }

    /// Returns once the caller has made its copy of the agent, which may take a while.
    pub fn open(self: &Arc<Caller>, name: &str, kind: &str) -> Result<Box<dyn Channel>, CellError> {
        let channel = self.next_channel.fetch_add(1, Ordering::Relaxed);
        let (sender, replies) = mpsc::channel();
        lock(&self.channels).as_mut().ok_or(STOPPED)?.insert(channel, sender);
        let remote = Remote { caller: self.clone(), name: name.to_owned(), channel, replies };
        remote.exchange(Message::Open { channel, name, kind })?;
        Ok(Box::new(remote))
    }
}

const STOPPED: &str = "the run was stopped before the agent had answered";

impl Reply {
    /// A line is the channel's number, a space and JSON, so that an answer which cannot be read
    /// still reaches its asker.
    fn parse(line: &str) -> Option<Reply> {
        let (number, json) = line.split_once(' ')?;
        let channel = number.parse().ok()?;
        let reply = serde_json::from_str(json).unwrap_or_else(|cause| {
            let error = Some(format!("the agent's answer cannot be read: {cause}"));
            Reply { channel, answer: Value::Null, error }
        });
        Some(Reply { channel, ..reply })
    }
}

impl Remote {
    fn exchange(&self, message: Message) -> Result<Value, CellError> {
        self.caller.send(message);
        let reply = self.replies.recv().map_err(|_| STOPPED)?;
        reply.error.map_or(Ok(reply.answer), |error| Err(error.into()))
    }
}

impl Channel for Remote {
    fn ask(&mut self, request: &Value) -> Result<Value, CellError> {
        let asked_s = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
        self.exchange(Message::Ask { channel: self.channel, asked_s, request })
    }

    fn blame(&mut self, problem: &str) -> CellError {
        format!("`{}` {problem}", self.name).into()
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        lock(&self.caller.channels).as_mut().map(|open| open.remove(&self.channel));
        self.caller.send(Message::Close { channel: self.channel });
    }
}

/// What is behind these locks is whole even if a cell panicked.
pub fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}
