//! The live view. It draws on standard error from a thread of its own, and cells only ever send
//! it messages, so drawing cannot delay a packet.

mod draw;
mod feed;
mod keys;
mod plot;
mod state;
mod steer;

use std::io::{self, BufWriter, IsTerminal, Stderr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use emulator::host::Stop;
use ratatui::Terminal;
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::terminal::{self as tty, EnterAlternateScreen, LeaveAlternateScreen};
use ratatui::crossterm::{cursor, execute};

pub use feed::{Ending, Feed};

use crate::{loan, terminal};
use feed::Event;
use keys::{Key, Keyboard};
use state::State;

const FRAME_INTERVAL: Duration = Duration::from_millis(200);
const PAUSE_MILLIS: u16 = 50;

static SHOWING: AtomicBool = AtomicBool::new(false);

/// Which keys a view takes.
pub enum Keys {
    /// The keyboard is the view's, and `q` and Ctrl-C set `quit`.
    All { quit: Stop },
    /// Only what the program in the foreground leaves unread, to change the link with.
    Spare,
}

/// The open view. Dropping it restores the terminal and prints the notices it showed.
pub struct Screen {
    feed: Feed,
    closed: Stop,
    thread: Option<JoinHandle<State>>,
}

impl Screen {
    /// Whether there is a terminal to draw on.
    pub fn is_possible() -> bool {
        io::stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
    }

    /// Takes over the terminal.
    pub fn open(title: String, keys: Keys) -> io::Result<Screen> {
        let (keyboard, is_raw) = match keys {
            Keys::All { .. } => (Some(Keyboard::open()?), true),
            Keys::Spare => (Keyboard::share().ok(), false),
        };
        let mut input = keyboard.map(|keyboard| (keyboard, keys));
        let mut display = Display::open(is_raw)?;
        let (sender, events) = mpsc::channel();
        let closed = Stop::default();
        let until = closed.clone();
        let thread = thread::Builder::new().name("view".to_owned()).spawn(move || {
            let mut state = State::new(title);
            // If the terminal goes away, the run carries on unseen.
            let _ = display.show(&mut state, &events, &mut input, &until);
            events.try_iter().for_each(|event| state.apply(event));
            state
        })?;
        Ok(Screen { feed: Feed(Some(sender)), closed, thread: Some(thread) })
    }

    pub fn feed(&self) -> Feed {
        self.feed.clone()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        self.closed.set();
        if let Some(Ok(state)) = self.thread.take().map(JoinHandle::join) {
            state.notices.iter().for_each(terminal::warn);
        }
    }
}

struct Display(Terminal<CrosstermBackend<BufWriter<Stderr>>>);

impl Display {
    fn open(is_raw: bool) -> io::Result<Display> {
        let display = Display(Terminal::new(CrosstermBackend::new(BufWriter::new(io::stderr())))?);
        take_terminal(is_raw)?;
        Ok(display)
    }

    fn show(
        &mut self,
        state: &mut State,
        events: &Receiver<Event>,
        input: &mut Option<(Keyboard, Keys)>,
        until: &Stop,
    ) -> io::Result<()> {
        let mut next_frame = Instant::now();
        let mut turn = loan::take_turn();
        while !until.is_set() {
            if loan::is_wanted() {
                restore_terminal();
                turn = loan::step_aside(turn);
                take_terminal(matches!(input, Some((_, Keys::All { .. }))))?;
                self.0.swap_buffers();
            }
            events.try_iter().for_each(|event| state.apply(event));
            if Instant::now() >= next_frame {
                let keys = input.as_ref().map(|(_, keys)| keys);
                state.stopping = matches!(keys, Some(Keys::All { quit }) if quit.is_set());
                self.0.draw(|frame| draw::frame(frame, state, keys))?;
                next_frame = Instant::now() + FRAME_INTERVAL;
            }
            let Some((keyboard, keys)) = input else {
                thread::sleep(Duration::from_millis(PAUSE_MILLIS.into()));
                continue;
            };
            for key in keyboard.read(PAUSE_MILLIS)? {
                press(key, state, keys);
                next_frame = Instant::now();
            }
        }
        Ok(())
    }
}

impl Drop for Display {
    fn drop(&mut self) {
        restore_terminal();
    }
}

fn take_terminal(is_raw: bool) -> io::Result<()> {
    SHOWING.store(true, Ordering::SeqCst);
    if is_raw {
        tty::enable_raw_mode()?;
    }
    execute!(io::stderr(), EnterAlternateScreen, tty::Clear(tty::ClearType::All))
}

/// Gives the terminal back if a view has it. A process that must end at once calls this first.
pub fn restore_terminal() {
    if SHOWING.swap(false, Ordering::SeqCst) {
        let _ = execute!(io::stderr(), LeaveAlternateScreen, cursor::Show);
        let _ = tty::disable_raw_mode();
    }
}

fn press(key: Key, state: &mut State, keys: &Keys) {
    state.refusal = None;
    match key {
        Key::Quit => {
            if let Keys::All { quit } = keys {
                quit.set();
            }
        }
        Key::Steer(steer) => steer::press(steer, state),
        Key::SteerAll => state.steers_all = !state.steers_all,
        Key::NextCell => state.move_selection(1),
        Key::PreviousCell => state.move_selection(-1),
        Key::Solo => state.solo = !state.solo,
        Key::NextLink => state.next_link(),
        Key::NextView => state.next_view(),
    }
}
