//! Answers a request from the files of one folder, and from nothing outside it.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use base::DataSize;
use http::header::{self, HeaderValue};
use http::{Method, Request, Response, StatusCode};

use super::range::{Wanted, wanted};
use crate::http::Body;

const CONTENT_TYPES: &[(&[&str], &str)] = &[
    (&["mpd"], "application/dash+xml"),
    (&["m3u8"], "application/vnd.apple.mpegurl"),
    (&["m4s"], "video/iso.segment"),
    (&["mp4", "m4v", "cmfv"], "video/mp4"),
    (&["m4a", "cmfa"], "audio/mp4"),
    (&["ts"], "video/mp2t"),
    (&["webm"], "video/webm"),
    (&["aac"], "audio/aac"),
    (&["mp3"], "audio/mpeg"),
    (&["vtt"], "text/vtt; charset=utf-8"),
    (&["ttml"], "application/ttml+xml"),
    (&["html", "htm"], "text/html; charset=utf-8"),
    (&["js", "mjs"], "text/javascript; charset=utf-8"),
    (&["css"], "text/css; charset=utf-8"),
    (&["txt", "csv"], "text/plain; charset=utf-8"),
    (&["json", "map"], "application/json"),
    (&["xml"], "application/xml"),
    (&["wasm"], "application/wasm"),
    (&["jpg", "jpeg"], "image/jpeg"),
    (&["png"], "image/png"),
    (&["svg"], "image/svg+xml"),
];

/// `root` must be canonical.
pub fn respond<B>(root: &Path, request: &Request<B>) -> Response<Body> {
    let mut response = match *request.method() {
        Method::GET | Method::HEAD => file_response(root, request)
            .unwrap_or_else(|| Body::default().into_response(StatusCode::NOT_FOUND)),
        Method::OPTIONS => Body::default().into_response(StatusCode::OK),
        _ => Body::default().into_response(StatusCode::METHOD_NOT_ALLOWED),
    };
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        response
            .headers_mut()
            .insert(header::ALLOW, HeaderValue::from_static("GET, HEAD, OPTIONS"));
    }
    response
}

fn file_response<B>(root: &Path, request: &Request<B>) -> Option<Response<Body>> {
    let (name, path) = locate(root, request.uri().path())?;
    let file = File::open(path).ok()?;
    let length = file.metadata().ok()?.len();
    let headers = request.headers();
    // No validator is ever sent, so none that a client names can match.
    let range = headers.get(header::RANGE).filter(|_| !headers.contains_key(header::IF_RANGE));
    let range = range.and_then(|range| range.to_str().ok());
    let (status, part, shown) = match range.map_or(Wanted::Whole, |range| wanted(range, length)) {
        Wanted::Whole => (StatusCode::OK, 0..length, None),
        Wanted::Part(part) => {
            let shown = format!("{}-{}", part.start, part.end - 1);
            (StatusCode::PARTIAL_CONTENT, part, Some(shown))
        }
        Wanted::PastTheEnd => (StatusCode::RANGE_NOT_SATISFIABLE, 0..0, Some("*".to_owned())),
    };
    let size = DataSize::from_bytes(part.end - part.start);
    let mut response = Body::part_of(file, part.start, size).into_response(status);
    let headers = response.headers_mut();
    if let Some(shown) = shown {
        headers.insert(header::CONTENT_RANGE, format!("bytes {shown}/{length}").parse().ok()?);
    }
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type(&name)));
    headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    // A second viewing must cross the link again.
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Some(response)
}

/// The regular file that a URL's path names: as it was named, and with links followed.
fn locate(root: &Path, url_path: &str) -> Option<(PathBuf, PathBuf)> {
    let decoded: Vec<u8> = percent_encoding::percent_decode_str(url_path).collect();
    let mut name = root.to_owned();
    for step in decoded.split(|&byte| byte == b'/').filter(|step| !step.is_empty()) {
        // That refuses `..`, and hidden files such as `.git` too.
        if step.starts_with(b".") {
            return None;
        }
        name.push(OsStr::from_bytes(step));
    }
    if url_path.ends_with('/') {
        name.push("index.html");
    }
    let path = name.canonicalize().ok()?;
    (path.starts_with(root) && path.is_file()).then_some((name, path))
}

fn content_type(name: &Path) -> &'static str {
    let extension = name.extension().unwrap_or_default();
    let matches = |known: &&str| extension.eq_ignore_ascii_case(known);
    let found = CONTENT_TYPES.iter().find(|(extensions, _)| extensions.iter().any(matches));
    found.map_or("application/octet-stream", |(_, content_type)| content_type)
}
