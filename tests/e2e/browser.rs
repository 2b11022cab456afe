//! A real player from end to end: ffmpeg, `lab video encode`, `lab serve`, `lab shell` and dash.js.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::support::{LAB, Ran, Scratch, number};

const DASHJS: &str = "5.3.0";
const RTT_S: f64 = 0.06;
const RATE_BPS: f64 = 2e6;
const CHROMIUM: &str = "timeout 120 chromium --headless --disable-gpu --disable-quic \
    --no-first-run --disable-background-networking --disable-component-update --disable-sync \
    --no-proxy-server --enable-logging=stderr --user-data-dir=profile";

fn run(folder: &Path, line: &str) {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    Ran::from(command.args(words).current_dir(folder).output().expect(line)).success();
}

/// The script from the npm package, which is fetched once.
fn dashjs() -> PathBuf {
    let cache = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("dashjs-{DASHJS}"));
    let script = "package/dist/modern/umd/dash.all.min.js";
    if !cache.join(script).exists() {
        std::fs::create_dir_all(&cache).unwrap();
        run(&cache, &format!("npm pack --silent dashjs@{DASHJS}"));
        run(&cache, &format!("tar xzf dashjs-{DASHJS}.tgz {script}"));
    }
    cache.join(script)
}

#[test]
#[ignore = "needs ffmpeg, chromium and npm"]
fn dash_js_plays_an_encoded_clip_through_the_link() {
    let scratch = Scratch::new();
    let source = "testsrc2=size=320x180:rate=15:duration=4";
    run(&scratch.path(""), &format!("ffmpeg -f lavfi -i {source} -preset ultrafast clip.mp4"));
    let encode = "video encode clip.mp4 --out site --chunk 1s --levels 90p:100kbit,180p:400kbit";
    scratch.lab(&encode.split(' ').collect::<Vec<_>>()).success();
    std::fs::copy(dashjs(), scratch.path("dash.all.min.js")).unwrap();
    let page = scratch.write("player.html", include_str!("dash_player.html"));

    let url =
        format!("file://{}?kbps=1000&manifest=http://10.0.0.1:8000/manifest.mpd", page.display());
    let server = r#""$LAB" serve site --bind "$LAB_HOST" --cca reno --cors"#;
    let mut shell = scratch.command(&["shell", "--down", "2Mbit", "--delay", "30ms"]);
    shell.args(["--server", server, "--server-wait", "60s", "--"]).env("LAB", LAB);
    shell.args(CHROMIUM.split_whitespace());
    shell.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox")).arg(url);
    let log = Ran::from(shell.output().unwrap()).success().stderr;

    let result = log.split_once("RESULT ").and_then(|(_, rest)| rest.split_once(" END"));
    let result: Value = serde_json::from_str(result.expect(&log).0).unwrap();
    assert_eq!(result["error"], Value::Null);
    assert!(number(&result, "played") > 3.9 && number(&result, "frames") > 0.0, "{result}");
    assert_eq!(result["height"], 180);
    let requests = result["requests"].as_array().unwrap();
    assert!(requests.len() >= 6, "a manifest, a header and four chunks: {result}");
    for request in requests {
        let file = scratch.path(&format!("site{}", request["path"].as_str().unwrap()));
        let bytes = number(request, "bytes");
        assert_eq!(bytes, file.metadata().unwrap().len() as f64);
        assert!(number(request, "download") > 0.9 * (RTT_S + bytes * 8.0 / RATE_BPS), "{request}");
    }
}
