#!/usr/bin/env python3
"""Compare dash.js in Chromium with LinkLab's own player, at one level on the same traces.

Usage: python3 benches/browser.py LAB DASH_ALL_MIN_JS TRACE...

It needs ffmpeg and chromium, and takes about three minutes. Each of our sessions starts at the
place in its trace where the browser asked for its first chunk.
"""

import csv
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median, quantiles

PAGE = Path(__file__).resolve().parent.parent / "tests/e2e/dash_player.html"
CLIP = "testsrc2=size=320x180:rate=10:duration=60,noise=alls=30:allf=t"
LEVEL = "180p:1400kbit"
CHUNK_S, MAX_BUFFER_S = 2, 12
LINK = {"up": "12Mbit", "delay": "40ms", "queue": "droptail:packets=100"}
CHROMIUM = shlex.split(
    "timeout 400 chromium --headless --disable-gpu --disable-quic --no-first-run"
    " --disable-background-networking --disable-component-update --disable-sync"
    " --no-proxy-server --enable-logging=stderr"
)
# Browsers that start together starve each other of CPU.
STAGGER_S = 3


@dataclass
class Session:
    start: float
    downloads: list[float]
    stall: float


def encode(lab: str) -> None:
    source = ["-f", "lavfi", "-i", CLIP, "-preset", "ultrafast", "clip.mp4"]
    subprocess.run(["ffmpeg", "-v", "error", *source], check=True)
    options = ["--out=site", f"--levels={LEVEL}", f"--chunk={CHUNK_S}s"]
    subprocess.run([lab, "video", "encode", "clip.mp4", *options], check=True, stdout=sys.stderr)


def start_browser(lab: str, trace: str, name: str) -> subprocess.Popen[bytes]:
    # dash.js asks for a chunk once that would fit its target; our player, once under its cap.
    query = f"buffer={MAX_BUFFER_S + CHUNK_S}&manifest=http://10.0.0.1:8000/manifest.mpd"
    browser = [
        *CHROMIUM,
        f"--user-data-dir={name}",
        f"{Path(PAGE.name).resolve().as_uri()}?{query}",
    ]
    browser += ["--no-sandbox"] if os.geteuid() == 0 else []
    # The server starts with the link's clock, so its start stands for the trace's time zero.
    server = f"date +'ZERO %s.%N'; exec {shlex.quote(lab)} serve site --bind $LAB_HOST --cors"
    link = [f"--{key}={value}" for key, value in {"down": trace, **LINK}.items()]
    shell = [lab, "shell", *link, "--server", f"{server} --cca cubic", "--", *browser]
    with open(f"{name}.log", "w") as log:
        return subprocess.Popen(shell, stdin=subprocess.DEVNULL, stdout=log, stderr=log)


def browser_session(name: str) -> Session:
    log = Path(f"{name}.log").read_text(errors="replace")
    zero, found = re.search(r"ZERO ([\d.]+)", log), re.search(r"RESULT (.*?) END", log)
    if not zero or not found or (result := json.loads(found[1]))["error"]:
        sys.exit(f"the browser did not play the video:\n{log}")
    _manifest, _header, *chunks = result["requests"]
    downloads = [chunk["download"] for chunk in chunks]
    return Session(chunks[0]["start"] - float(zero[1]), downloads, result["stall"])


def start_own(lab: str, trace: str, start: float, name: str) -> subprocess.Popen[bytes]:
    link = "\n".join(
        f"{key} = {json.dumps(value)}" for key, value in {"down": trace, **LINK}.items()
    )
    flow = f'kind = "video"\nvideo = "site"\nabr = "fixed:level=0"\nstart = "{start:.3f}s"'
    scenario = f'[link]\n{link}\n[flow.movie]\n{flow}\nmax_buffer = "{MAX_BUFFER_S}s"\n'
    Path(f"{name}.toml").write_text(scenario)
    options = ["--engine=kernel", "--json", "--no-tui", "--reruns=0", f"--out={name}-run"]
    return subprocess.Popen([lab, "run", f"{name}.toml", *options], stdout=subprocess.PIPE)


def own_session(run: subprocess.Popen[bytes]) -> Session:
    row = json.loads(run.communicate()[0])
    with open(row["series"], newline="") as series:
        chunks = list(csv.DictReader(series))
    downloads = [float(chunk["download_s"]) for chunk in chunks]
    return Session(float(chunks[0]["start_s"]), downloads, row["stall_s"])


def compare(lab: str, traces: dict[str, str]) -> None:
    browsers = []
    for name, trace in traces.items():
        browsers.append(start_browser(lab, trace, name))
        time.sleep(STAGGER_S)
    for browser in browsers:
        browser.wait()
    theirs = {name: browser_session(name) for name in traces}
    runs = {name: start_own(lab, traces[name], theirs[name].start, name) for name in traces}
    own = {name: own_session(run) for name, run in runs.items()}
    print(f"{'':18}{'median download, s':>20}{'chunk by chunk':>18}{'stall, s':>18}")
    print(f"{'trace':18}{'dash.js':>11}{'lab':>9}{'median':>10}{'p90':>8}{'dash.js':>10}{'lab':>8}")
    for name, trace in traces.items():
        real, ours = theirs[name], own[name]
        # Only our first chunk includes the handshake.
        pairs = list(zip(real.downloads, ours.downloads, strict=True))[1:]
        errors = [abs(found / expected - 1) for expected, found in pairs]
        print(
            f"{Path(trace).stem:18}{median(real.downloads[1:]):11.3f}"
            f"{median(ours.downloads[1:]):9.3f}{median(errors):10.1%}"
            f"{quantiles(errors, n=10)[-1]:8.1%}{real.stall:10.1f}{ours.stall:8.1f}"
        )


def main() -> None:
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    lab = os.path.abspath(shutil.which(sys.argv[1]) or sys.argv[1])
    paths = [os.path.abspath(trace) for trace in sys.argv[3:]]
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(sys.argv[2], Path(scratch, "dash.all.min.js"))
        shutil.copy(PAGE, scratch)
        os.chdir(scratch)
        encode(lab)
        compare(lab, {f"session-{index}": path for index, path in enumerate(paths)})


if __name__ == "__main__":
    main()
