//! Carries out a [`Player`]'s commands with a pool of connections, one for each of its streams.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use base::{DataSize, Time};
use emulator::host::Stop;
use transport::http::{Body, Client, Counters};
use transport::{Flow, Ticker};

use super::{Live, LiveVideo, StreamError, body_of, path_of, segment_at};
use crate::agent::Agent;
use crate::session::{Command, Fetch, Parts, Player, Status, Stream, Viewing};

/// `None` for a download that was cancelled.
type Arrival = Option<Result<Time, transport::Error>>;

struct Connection {
    counters: Counters,
    /// When its last download ended, unless it has been closed since.
    freed_at: Option<Time>,
    /// A download has it while it lasts.
    client: Option<Client>,
    download: Option<Download>,
}

struct Download {
    fetch: Fetch,
    /// What the counters said when it began, and how much of it the player has heard of.
    before: DataSize,
    reported: DataSize,
    cancel: Stop,
    work: Pin<Box<dyn Future<Output = (Client, Arrival)> + Send>>,
}

/// Plays until everything has arrived, the viewer leaves or the flow is stopped. `observer` is
/// called ten times a second and once at the end.
pub async fn play(
    flow: Flow<'_>,
    mut player: Player,
    agent: &mut (impl Agent + ?Sized),
    mut observer: impl FnMut(&Live, &Status),
) -> Result<Viewing, StreamError> {
    let host = &flow.ends.client;
    // In the order of the streams that used them last.
    let mut connections = vec![Connection::new(Client::open(&flow, content(&flow, &player))?)];
    if player.options().audio.is_some() {
        connections.push(Connection::new(Client::open_second(&flow, content(&flow, &player))?));
    }
    let mut counters: Vec<_> = connections.iter().map(|it| it.counters.clone()).collect();
    let mut show = |player: &Player, counters: &[Counters], now| {
        let status @ Status { chunks, bitrate, buffer, is_stalled, .. } = player.status(now);
        let live = Live {
            received: counters.iter().map(Counters::received).sum(),
            video: Some(LiveVideo { chunks, bitrate, buffer, stalled: is_stalled }),
            ..Live::from(&counters[0].progress(now))
        };
        observer(&live, &status);
    };
    let (mut ticker, mut timer) = (Ticker::new(&flow, None), host.timer());

    while !player.is_over() {
        let wakeup = player.next_wakeup();
        let news = poll_fn(|cx| {
            let mut news = connections.iter_mut().enumerate();
            match news.find_map(|(index, it)| Some((index, it.poll_news(cx)?))) {
                None if wakeup == Time::MAX => Poll::Pending,
                None => timer.poll_until(cx, wakeup).map(|()| None),
                news => Poll::Ready(news),
            }
        });
        let news = ticker.during(news, |now| show(&player, &counters, now)).await;
        connections.iter_mut().for_each(|it| it.report(&mut player, host.now()));
        match news {
            None => break,
            Some(Some((index, Some(end)))) => connections[index].complete(&mut player, end?),
            Some(_) => {}
        }
        while let Some(command) = player.poll(host.now(), agent)? {
            match command {
                Command::Fetch(fetch) => {
                    let own = fetch.stream as usize;
                    // As in a browser, a request takes the connection that was freed last.
                    let is_warmer = |it: &Connection| {
                        it.download.is_none() && it.freed_at > connections[own].freed_at
                    };
                    if let Some(other) = connections.iter().position(is_warmer) {
                        connections.swap(own, other);
                        counters.swap(own, other);
                    }
                    connections[own].begin(fetch);
                    player.sent(host.now(), fetch.stream);
                }
                Command::Cancel(stream) => connections[stream as usize].cancel().await,
            }
        }
    }
    show(&player, &counters, host.now());
    Ok(player.finish(host.now()))
}

/// What the origin serves: both streams, each part of a live segment once it is made.
fn content(flow: &Flow, player: &Player) -> impl Fn(&str) -> Option<io::Result<Body>> + use<> {
    let (playback, origin) = (player.playback().clone(), flow.ends.server.clone());
    let (audio, part) = (player.options().audio.clone(), player.options().part);
    move |path| {
        let streams = [(Stream::Video, Some(playback.video())), (Stream::Audio, audio.as_ref())];
        let (media, (chunk, level)) = streams
            .into_iter()
            .find_map(|(stream, media)| media.zip(segment_at(folder_of(stream), media?, path)))?;
        let body = body_of(media, chunk, level);
        let Some(part) = part else { return Some(body) };
        let range = media.start_of(chunk)..media.start_of(chunk + 1);
        let parts = Parts::new(&playback, range, media.size(chunk, level), part);
        Some(body.map(|body| body.made_in(&parts.schedule(), origin.timer())))
    }
}

impl Connection {
    fn new(client: Client) -> Connection {
        Connection {
            counters: client.counters(),
            freed_at: None,
            client: Some(client),
            download: None,
        }
    }

    fn begin(&mut self, fetch: Fetch) {
        let mut client = self.client.take().expect("a stream has one request at a time");
        client.read_promptly(fetch.is_watched);
        let path = path_of(folder_of(fetch.stream), fetch.chunk, fetch.level);
        let cancel = Stop::default();
        let cancelled = cancel.clone();
        let work = Box::pin(async move {
            let arrival = cancelled.unless_set(client.get(path, fetch.size)).await;
            (client, arrival)
        });
        let (before, reported) = (self.counters.received(), DataSize::ZERO);
        self.download = Some(Download { fetch, before, reported, cancel, work });
    }

    async fn cancel(&mut self) {
        if let Some(download) = self.download.take() {
            download.cancel.set();
            self.freed_at = None;
            self.client.insert(download.work.await.0).hang_up();
        }
    }

    /// `Some` once the download has ended, or with nothing in it once a part has come.
    fn poll_news(&mut self, cx: &mut Context<'_>) -> Option<Arrival> {
        let download = self.download.as_mut()?;
        if let Poll::Ready((client, arrival)) = download.work.as_mut().poll(cx) {
            self.client = Some(client);
            return Some(arrival);
        }
        let next = download.fetch.parts?.next_size(download.reported);
        let has_part = next < download.fetch.size
            && self.counters.poll_received(cx, download.before + next).is_ready();
        has_part.then_some(None)
    }

    fn report(&mut self, player: &mut Player, now: Time) {
        if let Some(download) = &mut self.download {
            download.reported = self.counters.received() - download.before;
            player.received(now, download.fetch.stream, download.reported);
        }
    }

    fn complete(&mut self, player: &mut Player, end: Time) {
        if let Some((download, client)) = self.download.take().zip(self.client.as_mut()) {
            self.freed_at = Some(end);
            player.complete(
                end,
                download.fetch.stream,
                download.fetch.size,
                client.finish_request(),
            );
        }
    }
}

fn folder_of(stream: Stream) -> &'static str {
    match stream {
        Stream::Video => "video",
        Stream::Audio => "audio",
    }
}
