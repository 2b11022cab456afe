//! `lab serve`, spoken to over loopback and across a shell's link.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Stdio};

use crate::kernel::as_ordinary_user;
use crate::support::{LAB, Ran, Scratch};

struct Server {
    child: Child,
    banner: String,
    address: String,
}

struct Reply {
    status: u16,
    head: String,
    body: Vec<u8>,
}

impl Server {
    fn start(scratch: &Scratch, options: &[&str]) -> Server {
        let args = [&["serve", "site", "--port", "0"], options].concat();
        let mut child = scratch.command(&args).stderr(Stdio::piped()).spawn().unwrap();
        let mut banner = String::new();
        BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut banner).unwrap();
        let url = banner.split_once("http://").unwrap_or_default().1;
        Server { child, address: url.trim_end().trim_end_matches('/').to_owned(), banner }
    }

    fn ask(&self, request: &str, headers: &str) -> Reply {
        let mut stream = TcpStream::connect(&self.address).expect(&self.banner);
        write!(stream, "{request} HTTP/1.1\r\nHost: x\r\nConnection: close\r\n{headers}\r\n")
            .unwrap();
        let mut reply = Vec::new();
        stream.read_to_end(&mut reply).unwrap();
        let end = reply.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap();
        let head = String::from_utf8_lossy(&reply[..end + 2]).into_owned();
        Reply { status: head[9..12].parse().unwrap(), head, body: reply.split_off(end + 4) }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Reply {
    fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }
}

#[test]
fn files_and_ranges_come_with_their_types() {
    let scratch = Scratch::new();
    let media: Vec<u8> = (0..700_000u32).map(|index| (index % 251) as u8).collect();
    scratch.write("site/v 1/é.m4s", &media);
    scratch.write("site/a.MPD", "<MPD/>");
    scratch.write("site/a.m3u8", "#EXTM3U");
    scratch.write("site/index.html", "home");
    let server = Server::start(&scratch, &["--cca", "Reno"]);
    assert!(server.banner.contains("with reno at http://127.0.0.1:"), "{}", server.banner);

    let get = "GET /v%201/%C3%A9.m4s?t=1";
    let whole = server.ask(get, "");
    assert_eq!((whole.status, whole.header("content-type")), (200, Some("video/iso.segment")));
    assert!(whole.body == media);
    assert_eq!(whole.header("access-control-allow-origin"), None);

    let part = server.ask(get, "Range: bytes=1000-599999\r\n");
    assert_eq!(
        (part.status, part.header("content-range")),
        (206, Some("bytes 1000-599999/700000"))
    );
    assert!(part.body == media[1000..600_000]);
    let past = server.ask(get, "Range: bytes=700000-\r\n");
    assert_eq!((past.status, past.header("content-range")), (416, Some("bytes */700000")));

    let head = server.ask("HEAD /a.MPD", "");
    assert_eq!(head.header("content-type"), Some("application/dash+xml"));
    assert_eq!((head.header("content-length"), head.body.len()), (Some("6"), 0));
    let playlist = server.ask("GET /a.m3u8", "");
    assert_eq!(playlist.header("content-type"), Some("application/vnd.apple.mpegurl"));
    assert_eq!(server.ask("GET /", "").body, b"home");
    assert_eq!(server.ask("DELETE /a.MPD", "").status, 405);
}

#[test]
fn nothing_outside_the_folder_is_served() {
    let scratch = Scratch::new();
    let outside = scratch.write("site-private/note.txt", "private");
    scratch.write("site/.hidden", "private");
    scratch.write("site/inner/clip.mp4", "clip");
    let link = |target: &str, name: &str| std::os::unix::fs::symlink(target, scratch.path(name));
    link("../site-private", "site/out").unwrap();
    link("inner/clip.mp4", "site/alias.mp4").unwrap();
    nix::unistd::mkfifo(&scratch.path("site/pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let server = Server::start(&scratch, &["--cors"]);

    for path in [
        "/../site-private/note.txt",
        "/inner/%2e%2e/%2e%2e/site-private/note.txt",
        "/inner%2f..%2f..%2fsite-private%2fnote.txt",
        &format!("/{}", outside.display()),
        "/out/note.txt",
        "/.hidden",
        "/inner",
        "/inner/clip.mp4%00",
        "/pipe",
    ] {
        assert_eq!(server.ask(&format!("GET {path}"), "").status, 404, "{path}");
    }
    let alias = server.ask("GET /alias.mp4", "");
    assert_eq!(alias.header("access-control-allow-origin"), Some("*"));
    assert_eq!(alias.body, b"clip");
}

#[test]
fn mistakes_are_explained() {
    let scratch = Scratch::new();
    scratch.write("site/a.mpd", "");
    scratch.lab(&["serve", "missing"]).refused(&["missing", "folder"]);
    scratch.lab(&["serve", "site/a.mpd"]).refused(&["a.mpd", "folder"]);
    scratch.lab(&["serve", "site", "--cca", "warp"]).refused(&["warp", "reno"]);

    let server = Server::start(&scratch, &[]);
    let port = server.address.rsplit(':').next().unwrap();
    let second = scratch.lab(&["serve", "site", "--port", port]);
    assert_eq!(second.status, Some(1));
    assert!(second.stderr.contains("cannot listen on 127.0.0.1"), "{}", second.stderr);
}

/// What `lab serve OPTIONS` and its client print in a shell with `--cca shells`, without root.
fn fetch_in_shell(scratch: &Scratch, shells: &str, options: &str) -> Ran {
    scratch.write("site/file", "content");
    let lab = if scratch.path("lab").exists() { "./lab" } else { LAB };
    let server = format!("'{lab}' serve site --bind $LAB_HOST {options}");
    let client =
        r"exec 3<>/dev/tcp/$LAB_HOST/8000; printf 'GET /file HTTP/1.0\r\n\r\n' >&3; cat <&3";
    let shell = ["shell", "--cca", shells, "--server", &server, "--server-wait", "60s"];
    let arguments = [&shell[..], &["--", "bash", "-c", client]].concat();
    as_ordinary_user(scratch, &arguments).output().unwrap().into()
}

#[test]
fn in_a_shell_it_sends_with_what_it_says_or_refuses_with_advice_that_works() {
    let allowed = std::fs::read_to_string("/proc/sys/net/ipv4/tcp_allowed_congestion_control");
    let allowed = allowed.unwrap_or_default();
    for cca in emulator::kernel::available_ccas().iter().take(3) {
        let scratch = Scratch::new();
        // Puts a copy of `lab` where that user can run it.
        as_ordinary_user(&scratch, &[]);

        // Anyone may choose Reno. A connection that ran another would be announced.
        let own = fetch_in_shell(&scratch, cca, "--cca reno").success();
        assert!(own.stdout.ends_with("content") && own.stderr.contains("with reno at"), "{own:?}");
        assert!(!own.stderr.contains("sending with"), "{own:?}");

        if !allowed.split_whitespace().any(|name| name == cca) {
            let refused = fetch_in_shell(&scratch, "reno", &format!("--cca {cca}"));
            let advice = format!("lab shell --cca {cca} --server 'lab serve DIR --bind $LAB_HOST'");
            assert!(refused.status != Some(0) && refused.stderr.contains(&advice), "{refused:?}");
        }
        let advised = fetch_in_shell(&scratch, cca, "").success();
        assert!(advised.stderr.contains("serving site at"), "{advised:?}");
        assert!(advised.stderr.contains(&format!("sending with {cca}\n")), "{advised:?}");
    }
}
