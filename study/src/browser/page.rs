//! A browser's page, driven through the DevTools protocol.
//!
//! Before time zero a [`Page`] is set up by calls that block. Then its [`Channel`] carries what the
//! page reports, and the questions for which it waits. `page.js` is the other end.

use std::io::{self, Read, Write};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant, SystemTime};

use base::Time;
use emulator::host::{Host, Stop};
use emulator::kernel::Namespace;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::BrowserError;
use super::chromium::Chromium;
pub use super::chromium::{Home, find as find_chromium};

/// For a browser to start or to say something, on a machine that may be very busy.
const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(20);
/// The latest that a page's timer may be in a browser that kept up.
const LAG_LIMIT: Duration = Duration::from_millis(250);

pub struct Page {
    chromium: Chromium,
    stream: UnixStream,
    protocol: Protocol,
    stop: Stop,
}

pub struct Channel<'a> {
    chromium: &'a Chromium,
    stream: tokio::net::UnixStream,
    protocol: &'a mut Protocol,
    reports: u64,
    /// A question, and how many reports were sent before it. It may overtake them.
    question: Option<(u64, Value)>,
    last_heard: tokio::time::Instant,
}

/// Messages are JSON, each ended by a zero byte.
#[derive(Default)]
struct Protocol {
    unread: Vec<u8>,
    last_id: u64,
    session: Option<Value>,
}

impl Page {
    pub fn open(
        namespace: &Namespace,
        peer: IpAddr,
        home: Home,
        flags: &[String],
        stop: &Stop,
    ) -> Result<Page, BrowserError> {
        let (chromium, stream) = Chromium::start(namespace, peer, home, flags)?;
        let mut page = Page { chromium, stream, protocol: Protocol::default(), stop: stop.clone() };
        let target = page.wait_for(|page| {
            let targets = page.request("Target.getTargets", json!({}))?;
            let ours = targets["targetInfos"].as_array().into_iter().flatten().find(|it| {
                it["type"] == "page" && it["url"].as_str().is_some_and(|it| it.starts_with("file:"))
            });
            Ok(ours.map(|it| it["targetId"].clone()))
        })?;
        let attached =
            page.request("Target.attachToTarget", json!({"targetId": target, "flatten": true}))?;
        page.protocol.session = Some(attached["sessionId"].clone());
        let is_loaded = "location.protocol == 'file:' && document.readyState == 'complete'";
        page.wait_for(|page| match page.evaluate(is_loaded) {
            // It was between two documents.
            Err(BrowserError::Page(_)) => Ok(None),
            result => Ok((result? == true).then_some(())),
        })?;
        for method in ["Page.enable", "Inspector.enable"] {
            page.request(method, json!({}))?;
        }
        page.request("Runtime.addBinding", json!({"name": "sendToLab"}))?;
        page.load(include_str!("page.js"))?;
        Ok(page)
    }

    pub fn load(&mut self, script: &str) -> Result<(), BrowserError> {
        self.evaluate(&format!("{script}\n;undefined")).map(drop)
    }

    /// Calls one of the page's functions, and waits for its result.
    pub fn call(&mut self, function: &str, argument: &Value) -> Result<Value, BrowserError> {
        self.evaluate(&format!("{function}({argument})"))
    }

    /// Gives the page the link's clock and calls its `start`. Nothing blocks from here on.
    pub async fn start(
        &mut self,
        clock: &dyn Host,
        argument: &Value,
    ) -> Result<Channel<'_>, BrowserError> {
        let Page { chromium, stream, protocol, .. } = self;
        let stream = stream.set_nonblocking(true).and_then(|()| stream.try_clone());
        let stream = stream.and_then(tokio::net::UnixStream::from_std);
        let stream = stream.map_err(|cause| lost(chromium, cause))?;
        let last_heard = tokio::time::Instant::now();
        let mut channel =
            Channel { chromium, stream, protocol, reports: 0, question: None, last_heard };
        let zero_ms = wall_clock_of(Time::ZERO, clock).as_secs_f64() * 1e3;
        let expression = format!("lab.begin({zero_ms}); start({argument})");
        channel.send("Runtime.evaluate", evaluation(&expression)).await?;
        Ok(channel)
    }

    fn evaluate(&mut self, expression: &str) -> Result<Value, BrowserError> {
        Ok(self.request("Runtime.evaluate", evaluation(expression))?["result"]["value"].take())
    }

    fn request(&mut self, method: &str, parameters: Value) -> Result<Value, BrowserError> {
        let (request, began) = (self.protocol.encode(method, parameters), Instant::now());
        (self.stream.set_read_timeout(Some(POLL)))
            .and_then(|()| self.stream.set_write_timeout(Some(PATIENCE)))
            .and_then(|()| self.stream.write_all(&request))
            .map_err(|cause| lost(&self.chromium, cause))?;
        let mut block = [0; 4096];
        loop {
            while let Some(mut message) = self.protocol.decode(&self.chromium)? {
                if message["id"] == self.protocol.last_id {
                    return Ok(message["result"].take());
                }
            }
            self.check_patience(began)?;
            match self.stream.read(&mut block) {
                Ok(0) => return Err(self.chromium.failure("has ended")),
                Ok(length) => self.protocol.unread.extend(&block[..length]),
                Err(cause) if is_only_a_pause(&cause) => {}
                Err(cause) => return Err(lost(&self.chromium, cause)),
            }
        }
    }

    fn wait_for<T>(
        &mut self,
        mut attempt: impl FnMut(&mut Page) -> Result<Option<T>, BrowserError>,
    ) -> Result<T, BrowserError> {
        let began = Instant::now();
        loop {
            if let Some(result) = attempt(self)? {
                return Ok(result);
            }
            self.check_patience(began)?;
            std::thread::sleep(POLL);
        }
    }

    fn check_patience(&self, began: Instant) -> Result<(), BrowserError> {
        if self.stop.is_set() {
            Err(BrowserError::Stopped)
        } else if began.elapsed() > PATIENCE {
            Err(self.chromium.failure(&format!("was not ready after {PATIENCE:?}")))
        } else {
            Ok(())
        }
    }
}

impl Channel<'_> {
    /// The page's next report or question. Dropping the future loses nothing.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<T, BrowserError> {
        let misread = |cause| BrowserError::Page(format!("its report cannot be read: {cause}"));
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        loop {
            if let Some((_, question)) = self.question.take_if(|(after, _)| *after <= self.reports)
            {
                return serde_json::from_value(question).map_err(misread);
            }
            let Some(message) = self.protocol.decode(self.chromium)? else {
                self.read().await?;
                continue;
            };
            let parameters = &message["params"];
            match message["method"].as_str() {
                Some("Runtime.bindingCalled") => {
                    self.reports += 1;
                    return serde_json::from_str(&text(&parameters["payload"])).map_err(misread);
                }
                Some("Page.javascriptDialogOpening") => {
                    let question = serde_json::from_str(&text(&parameters["message"]));
                    self.question = Some(question.map_err(misread)?);
                }
                _ => {}
            }
        }
    }

    /// Lets a page that has asked a question go on.
    pub async fn answer(&mut self, answer: &Value) -> Result<(), BrowserError> {
        let parameters = json!({"accept": true, "promptText": answer.to_string()});
        self.last_heard = tokio::time::Instant::now();
        self.send("Page.handleJavaScriptDialog", parameters).await
    }

    async fn send(&mut self, method: &str, parameters: Value) -> Result<(), BrowserError> {
        let request = self.protocol.encode(method, parameters);
        self.stream.write_all(&request).await.map_err(|cause| lost(self.chromium, cause))
    }

    async fn read(&mut self) -> Result<(), BrowserError> {
        let read = self.stream.read_buf(&mut self.protocol.unread);
        let result = tokio::time::timeout_at(self.last_heard + PATIENCE, read).await;
        self.last_heard = tokio::time::Instant::now();
        match result {
            Ok(Ok(1..)) => Ok(()),
            Ok(Ok(0)) => Err(self.chromium.failure("has ended")),
            Ok(Err(cause)) => Err(lost(self.chromium, cause)),
            Err(_) => Err(self.chromium.failure(&format!("has been silent for {PATIENCE:?}"))),
        }
    }
}

impl Protocol {
    fn encode(&mut self, method: &str, parameters: Value) -> Vec<u8> {
        self.last_id += 1;
        let mut request = json!({"id": self.last_id, "method": method, "params": parameters});
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        format!("{request}\0").into_bytes()
    }

    /// The next whole message, unless it tells of a failure.
    fn decode(&mut self, chromium: &Chromium) -> Result<Option<Value>, BrowserError> {
        let Some(end) = self.unread.iter().position(|byte| *byte == 0) else { return Ok(None) };
        let message = serde_json::from_slice::<Value>(&self.unread[..end]);
        self.unread.drain(..=end);
        let message = message.map_err(|_| chromium.failure("does not speak DevTools"))?;
        if message["method"] == "Inspector.targetCrashed" {
            return Err(chromium.failure("has crashed"));
        }
        let thrown = &message["result"]["exceptionDetails"];
        let reasons =
            [&message["error"]["message"], &thrown["exception"]["description"], &thrown["text"]];
        match reasons.iter().find_map(|it| it.as_str()) {
            Some(reason) => Err(BrowserError::Page(reason.lines().take(1).collect())),
            None => Ok(Some(message)),
        }
    }
}

/// How long after 1970 the link's clock shows `time`.
pub fn wall_clock_of(time: Time, clock: &dyn Host) -> Duration {
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    (now + time.since_start()).saturating_sub(clock.now().since_start())
}

/// How a browser fell short whose timers were up to `lag` late, if it did.
pub fn shortfall(lag: Duration) -> Option<String> {
    (lag > LAG_LIMIT).then(|| format!("the browser stood still for {:.1} s", lag.as_secs_f64()))
}

/// Ends browsers away from the cell's thread, whose other flows cannot spare the time.
pub async fn close(pages: impl Send + 'static) {
    let _ = tokio::task::spawn_blocking(move || drop(pages)).await;
}

fn evaluation(expression: &str) -> Value {
    json!({"expression": expression, "awaitPromise": true, "returnByValue": true})
}

fn is_only_a_pause(cause: &io::Error) -> bool {
    matches!(cause.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

fn lost(chromium: &Chromium, cause: io::Error) -> BrowserError {
    match cause.kind() {
        io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset => chromium.failure("has ended"),
        _ => chromium.failure(&format!("cannot be reached ({cause})")),
    }
}
