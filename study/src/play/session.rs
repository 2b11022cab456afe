//! The player on the wall clock, with a thread for each download.

use std::io::Read;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use base::{DataSize, Time};
use emulator::host::Stop;
use player::abr::Agent;
use player::session::{Command, Fetch, Player, Stream, Viewing};
use player::video::{Address, RemoteVideo};

use super::client::{Cause, Client};
use crate::{Event, Sink};

/// How soon a signal to stop is seen.
const LONGEST_WAIT: Duration = Duration::from_millis(100);

pub struct Session<'a> {
    pub video: &'a RemoteVideo,
    pub client: &'a Client,
    pub stop: &'a Stop,
    pub sink: &'a dyn Sink,
}

/// A download under way. Its thread hangs up once this is dropped.
struct Download {
    number: usize,
    fetch: Fetch,
    url: String,
    _wanted: Arc<()>,
}

enum News {
    Length(DataSize),
    SoFar(DataSize),
    Whole(DataSize),
    Failed(Cause),
}

impl Session<'_> {
    /// What was played, and the error that ended it early, if one did.
    pub fn play(&self, mut player: Player, agent: &mut dyn Agent) -> (Viewing, Option<Cause>) {
        let began = Instant::now();
        let now = move || Time::ZERO + began.elapsed();
        let error = self.drive(&mut player, agent, now).err();
        (player.finish(now()), error)
    }

    fn drive(
        &self,
        player: &mut Player,
        agent: &mut dyn Agent,
        now: impl Fn() -> Time + Copy + Send + 'static,
    ) -> Result<(), Cause> {
        let (sender, news) = channel();
        let (mut downloads, mut numbers) = (Vec::<Download>::new(), 0..);
        while !self.stop.is_set() {
            // The player's time never runs backwards, so what has happened comes before what is next.
            let mut time = now();
            while let Some(command) = player.poll(time, agent)? {
                match command {
                    Command::Cancel(stream) => downloads.retain(|it| it.fetch.stream != stream),
                    Command::Fetch(fetch) => {
                        let number = numbers.next().unwrap_or_default();
                        downloads.push(self.start(number, fetch, sender.clone())?);
                        time = now();
                        player.sent(time, fetch.stream);
                    }
                }
            }
            if player.is_over() {
                break;
            }
            let wait = (player.next_wakeup().max(time) - time).min(LONGEST_WAIT);
            for (number, news) in news.recv_timeout(wait).into_iter().chain(news.try_iter()) {
                let Some(at) = downloads.iter().position(|it| it.number == number) else {
                    continue;
                };
                let stream = downloads[at].fetch.stream;
                match news {
                    News::Length(size) => player.expect(stream, size),
                    News::SoFar(size) => player.received(now(), stream, size),
                    News::Whole(size) => {
                        player.complete(now(), stream, size, None);
                        self.tell(downloads.swap_remove(at).fetch, player, now());
                    }
                    News::Failed(why) => return Err(format!("{}: {why}", downloads[at].url).into()),
                }
            }
        }
        Ok(())
    }

    fn start(
        &self,
        number: usize,
        fetch: Fetch,
        sender: Sender<(usize, News)>,
    ) -> Result<Download, Cause> {
        let address = match fetch.stream {
            Stream::Video => self.video.picture(fetch.chunk, fetch.level),
            Stream::Audio => self.video.sound(fetch.chunk),
        };
        let address = address.ok_or("the manifest has no such segment")?.clone();
        let (client, url, wanted) =
            (self.client.clone(), Address::shown(&address.url), Arc::new(()));
        let still_wanted = Arc::downgrade(&wanted);
        std::thread::Builder::new().name("download".into()).spawn(move || {
            let tell =
                |news| still_wanted.strong_count() > 0 && sender.send((number, news)).is_ok();
            tell(download(&client, &address, tell).map_or_else(News::Failed, News::Whole));
        })?;
        Ok(Download { number, fetch, url, _wanted: wanted })
    }

    fn tell(&self, fetch: Fetch, player: &Player, now: Time) {
        if fetch.stream == Stream::Video {
            let (video, buffer) = (&self.video.video, player.status(now).buffer.as_secs_f64());
            self.sink.event(Event::Step(&format!(
                "chunk {} of {} at {}, buffer {buffer:.1} s",
                fetch.chunk + 1,
                player.playback().settings().chunks_of(video),
                video.ladder()[fetch.level]
            )));
        }
    }
}

/// Reads the body for as long as `tell` says that it is wanted.
fn download(
    client: &Client,
    address: &Address,
    tell: impl Fn(News) -> bool,
) -> Result<DataSize, Cause> {
    let body = client.request(address)?.into_body();
    if let Some(length) = body.content_length().filter(|length| *length > 0) {
        tell(News::Length(DataSize::from_bytes(length)));
    }
    let (mut reader, mut buffer, mut size) = (body.into_reader(), vec![0; 1 << 16], DataSize::ZERO);
    loop {
        let length = reader.read(&mut buffer)?;
        size += DataSize::from_bytes(length as u64);
        if length == 0 || !tell(News::SoFar(size)) {
            return if size == DataSize::ZERO {
                Err("the segment is empty".into())
            } else {
                Ok(size)
            };
        }
    }
}
