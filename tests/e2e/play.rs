//! `lab play`, against origins that these tests start on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::*;

use crate::support::{Scratch, number};

const MANIFEST: &str = r#"<MPD mediaPresentationDuration="PT4S"><Period>
    <SegmentTemplate media="$RepresentationID$-$Number$.m4s?key=1" duration="1"/>
    <AdaptationSet mimeType="video/mp4">
    <Representation id="30000" bandwidth="200000"/><Representation id="90000" bandwidth="800000"/>
    </AdaptationSet><AdaptationSet mimeType="audio/mp4"><Representation id="4000" bandwidth="32000"/>
    </AdaptationSet></Period></MPD>"#;

/// A segment has as many bytes as its name says, and takes a tenth of a second.
fn answer(mut stream: impl Read + Write, missing: &str) -> Option<()> {
    loop {
        let lines = BufReader::new(&mut stream).lines().map_while(Result::ok);
        let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
        let path = head.first()?.split(' ').nth(1)?;
        let size =
            path.strip_suffix(".m4s?key=1").and_then(|it| it[1..].split('-').next()?.parse().ok());
        let (status, body) = match size {
            Some(size) if !path.contains(missing) => {
                std::thread::sleep(Duration::from_millis(100));
                (200, vec![0; size])
            }
            _ if path.starts_with("/film.mpd") => (200, MANIFEST.into()),
            _ => (404, Vec::new()),
        };
        let head = format!("HTTP/1.1 {status} -\r\nContent-Length: {}\r\n\r\n", body.len());
        stream.write_all(&[head.into(), body].concat()).and_then(|()| stream.flush()).ok()?;
    }
}

/// The manifest's URL.
fn origin(tls: Option<rustls::ServerConfig>, missing: &'static str) -> String {
    let (listener, tls) = (TcpListener::bind("127.0.0.1:0").unwrap(), tls.map(Arc::new));
    let scheme = if tls.is_some() { "https" } else { "http" };
    let url = format!("{scheme}://{}/film.mpd?token=secret", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten().take(20) {
            let session = tls.clone().map(|it| rustls::ServerConnection::new(it).unwrap());
            std::thread::spawn(move || match session {
                Some(session) => answer(rustls::StreamOwned::new(session, stream), missing),
                None => answer(stream, missing),
            });
        }
    });
    url
}

#[test]
fn a_video_at_an_origin_is_played_into_a_run_folder() {
    let (scratch, url) = (Scratch::new(), origin(None, "nothing"));
    let play =
        ["play", &url, "--abr", "fixed:level=1", "--set", "start_level=0", "--set", "audio=true"];
    let row = &scratch.lab(&[&play[..], &["--json", "--out", "out"]].concat()).rows()[0];
    let figures = ["chunks", "bytes", "audio_bytes", "bitrate_kbps"].map(|it| number(row, it));
    // The bytes count the audio, and the bitrate leaves out the first chunk.
    assert_eq!(figures, [4.0, 316_000.0, 16_000.0, 800.0], "{row}");
    assert!((0.1..1.0).contains(&number(row, "download_s")) && row["engine"] == "network", "{row}");
    assert_eq!(scratch.read(row["series"].as_str().unwrap()).lines().count(), 5);
    assert!(
        ["run.json", "report.html"]
            .iter()
            .all(|it| !scratch.read(format!("out/{it}")).contains("secret"))
    );
    scratch.lab(&[&play[..], &["--out", "out"]].concat()).refused(&["holds a run already"]);
    scratch.lab(&["play", &url, "--set", "cca=bbr"]).refused(&["cca", "max_buffer"]);
    scratch.lab(&["play", &url, "--abr", "optimal"]).refused(&["optimal"]);
    scratch.lab(&["play", &url.replace("film", "gone")]).refused(&["gone.mpd", "404"]);
}

#[test]
fn a_missing_segment_fails_the_run_and_keeps_what_came() {
    let (scratch, url) = (Scratch::new(), origin(None, "-3."));
    let ran = scratch.command(&["play", &url, "--abr", "bba", "--out", "out"]).output().unwrap();
    let said = String::from_utf8_lossy(&ran.stderr);
    assert!(
        ran.status.code() == Some(1) && said.contains("-3.m4s: the origin answered 404"),
        "{said}"
    );
    assert_eq!(scratch.read("out/series/000/000000-0-movie.csv").lines().count(), 3);
}

#[test]
fn https_needs_a_certificate_that_is_trusted() {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let key = rustls::pki_types::PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    #[expect(deprecated, reason = "it is the provider that lab has")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls =
        rustls::ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let tls = tls.unwrap().with_no_client_auth();
    let tls = tls.with_single_cert(vec![made.cert.der().clone()], key.into()).unwrap();
    let (scratch, url) = (Scratch::new(), origin(Some(tls), "nothing"));
    let encoded = BASE64_STANDARD.encode(made.cert.der());
    scratch.write(
        "ca.pem",
        format!("-----BEGIN CERTIFICATE-----\n{encoded}\n-----END CERTIFICATE-----\n"),
    );
    scratch.lab(&["play", &url]).refused(&["certificate", "--ca"]);
    for trust in [&["--ca", "ca.pem"][..], &["--insecure"]] {
        let rows = scratch.lab(&[&["play", &url, "--json"], trust].concat()).rows();
        assert_eq!(number(&rows[0], "chunks"), 4.0);
    }
}
