//! Carries out a [`Player`]'s commands on a [`Model`].
//!
//! There is a connection for each stream, and the model gives the course that each download
//! would take alone, behind what an earlier one puts into the queue. Where two together outrun the link they share it evenly, and catch up as it
//! lets them.

use base::{DataSize, Time};

use super::arrivals::Arrivals;
use super::session::received_by;
use super::{Model, Network};
use crate::agent::{Agent, AgentError};
use crate::session::{Command, Fetch, Player, Stream, Viewing};

/// A shared link is divided anew once it has carried this much and this long.
const STEP_BYTES: f64 = 750.0;
const STEP_SECONDS: f64 = 0.001;
/// Less than this is rounding.
const NEGLIGIBLE_BYTES: f64 = 1e-3;

struct Link {
    /// In the order of the streams that used them last.
    connections: Vec<Connection>,
    /// Whether the course of every download is needed, and not just of those that are watched.
    needs_courses: bool,
    /// When the queue is rid of the downloads that were cancelled.
    cleared_at: Time,
}

struct Connection {
    model: Model,
    /// When its last download ended, unless it has been closed since.
    freed_at: Option<Time>,
    download: Option<Download>,
}

struct Download {
    fetch: Fetch,
    start: Time,
    /// When it would end alone.
    end: Time,
    course: Course,
    received: f64,
    /// The other stream has held it up.
    is_behind: bool,
}

enum Course {
    /// The model as the request found it, from which the course can be worked out.
    Unknown(Model),
    Known(Arrivals),
}

/// Plays until everything has arrived, the viewer leaves, or `end`.
pub fn play(
    mut player: Player,
    model: Model,
    end: Time,
    agent: &mut (impl Agent + ?Sized),
) -> Result<Viewing, AgentError> {
    let options = player.options();
    let streams = 1 + usize::from(options.audio.is_some());
    let models = std::iter::repeat_n(model, streams);
    let mut link = Link {
        connections: models
            .map(|model| Connection { model, freed_at: None, download: None })
            .collect(),
        needs_courses: streams > 1 || options.part.is_some(),
        cleared_at: Time::ZERO,
    };
    let (mut now, end) = (Time::ZERO, end.min(player.playback().leaves_at().unwrap_or(end)));
    while now < end {
        while let Some(command) = player.poll(now, agent)? {
            match command {
                Command::Fetch(fetch) => link.begin(now, fetch),
                Command::Cancel(stream) => link.cancel(now, stream),
            }
        }
        if player.is_over() {
            break;
        }
        now = link.advance(now, player.next_wakeup().min(end).max(now), end);
        link.connections.iter_mut().for_each(|connection| connection.report(now, &mut player));
    }
    Ok(player.finish(now))
}

impl Link {
    fn begin(&mut self, now: Time, fetch: Fetch) {
        let (own, start) = (fetch.stream as usize, self.cleared_at.max(now));
        // As in a browser, a request takes the connection that was freed last.
        let is_warmer =
            |it: &Connection| it.download.is_none() && it.freed_at > self.connections[own].freed_at;
        if let Some(other) = self.connections.iter().position(is_warmer) {
            self.connections.swap(own, other);
        }
        let (Connection { model, download, .. }, other) = match (&mut self.connections[..], own) {
            ([own, other], 0) | ([other, own], _) => (own, other.download.as_mut()),
            (alone, _) => (&mut alone[0], None),
        };
        let (course, end) = if self.needs_courses {
            let parts = fetch.parts.map_or(vec![(Time::ZERO, fetch.size)], |it| it.schedule());
            let arrivals = model.respond(start, &parts, other.map(|it| &*it.arrivals()));
            let end = Time::from_secs_f64(arrivals.end());
            (Course::Known(arrivals), end)
        } else {
            (Course::Unknown(model.clone()), model.fetch(start, fetch.size))
        };
        *download = Some(Download { fetch, start, end, course, received: 0.0, is_behind: false });
    }

    fn cancel(&mut self, now: Time, stream: Stream) {
        let connection = &mut self.connections[stream as usize];
        if let Some(mut download) = connection.download.take() {
            self.cleared_at = self.cleared_at.max(download.cleared_at(now));
            connection.model.hang_up();
            connection.freed_at = None;
        }
    }

    /// Goes on to `until`, or to the arrival of a download or a part if that is sooner.
    fn advance(&mut self, now: Time, until: Time, end: Time) -> Time {
        let mut downloads = self.connections.iter_mut().filter_map(|it| it.download.as_mut());
        match (downloads.next(), downloads.next()) {
            (None, _) => until,
            (Some(only), None) if !only.is_behind => only.advance_alone(until, end).max(now),
            (Some(only), None) => share(&mut [only], now, until),
            (Some(video), Some(audio)) => share(&mut [video, audio], now, until),
        }
    }
}

/// As [`Link::advance`], for downloads that hold each other up or have done so.
fn share<const N: usize>(downloads: &mut [&mut Download; N], mut now: Time, until: Time) -> Time {
    let goals = downloads.each_mut().map(|download| download.next_goal());
    while now < until {
        let link = downloads[0].arrivals();
        let carried = link.carried(now.as_secs_f64());
        let step = link.time_to_carry(carried + STEP_BYTES).max(now.as_secs_f64() + STEP_SECONDS);
        let foreseen = goals.iter().map(|(_, at)| *at).filter(|at| *at > now);
        now = foreseen.fold(Time::from_secs_f64(step).min(until), Time::min);
        let mut room = link.carried(now.as_secs_f64()) - carried;

        let wants: [f64; N] = std::array::from_fn(|index| {
            let (download, (goal, at)) = (&mut downloads[index], goals[index]);
            let alone = download.arrivals().bytes_at(now.as_secs_f64());
            (alone.max(if at <= now { goal } else { 0.0 }) - download.received).max(0.0)
        });
        // The one that wants less goes first, so that the other may have what it leaves.
        let mut order: [usize; N] = std::array::from_fn(|index| index);
        order.sort_by(|a, b| wants[*a].total_cmp(&wants[*b]));
        for (served, index) in order.into_iter().enumerate() {
            let (download, fair) = (&mut downloads[index], room / (N - served) as f64);
            download.is_behind = wants[index] > fair + 1.0;
            let gets = if download.is_behind { fair } else { wants[index] };
            download.received += gets;
            room = (room - gets).max(0.0);
        }
        let has_arrived =
            |(it, (goal, _)): (&&mut Download, (f64, Time))| it.bytes() as f64 >= goal;
        if downloads.iter().zip(goals).any(has_arrived) {
            break;
        }
    }
    now
}

impl Connection {
    fn report(&mut self, now: Time, player: &mut Player) {
        let Some(download) = &self.download else { return };
        let (Fetch { stream, size, .. }, end) = (download.fetch, download.end);
        if download.bytes() < size.bytes() {
            return player.received(now, stream, DataSize::from_bytes(download.bytes()));
        }
        (self.download, self.freed_at) = (None, Some(now));
        self.model.prolong((now - end).as_secs_f64());
        player.complete(now, stream, size, self.model.stats());
    }
}

impl Download {
    fn bytes(&self) -> u64 {
        (self.received + NEGLIGIBLE_BYTES) as u64
    }

    fn arrivals(&mut self) -> &mut Arrivals {
        if let Course::Unknown(model) = &mut self.course {
            self.course = Course::Known(model.trace(self.start, self.fetch.size));
        }
        let Course::Known(arrivals) = &mut self.course else { unreachable!("it was just traced") };
        arrivals
    }

    fn cleared_at(&mut self, now: Time) -> Time {
        Time::from_secs_f64(self.arrivals().cleared_at(now.as_secs_f64()))
    }

    /// The bytes at which the player must next hear of it, and when it would have them alone.
    fn next_goal(&mut self) -> (f64, Time) {
        let (size, received) = (self.fetch.size, DataSize::from_bytes(self.bytes()));
        match self.fetch.parts.map(|parts| parts.next_size(received)).filter(|next| *next < size) {
            Some(next) => {
                let bytes = next.bytes() as f64;
                (bytes, Time::from_secs_f64(self.arrivals().time_of(bytes)))
            }
            None => (size.bytes() as f64, self.end),
        }
    }

    /// `end` is that of the session.
    fn advance_alone(&mut self, until: Time, end: Time) -> Time {
        let (goal, at) = self.next_goal();
        self.received = match &self.course {
            _ if at <= until => goal,
            // As a stepped session counts it.
            Course::Unknown(model) if until == end => {
                received_by(model, self.start, self.fetch.size, end).bytes() as f64
            }
            _ => self.arrivals().bytes_at(until.as_secs_f64()).min(goal - 1.0).max(self.received),
        };
        at.min(until)
    }
}
