#!/usr/bin/env python3
"""Compare TCP chunk downloads on `lab run` with the same sessions recorded in Mahimahi.

Usage: LAB_DATA=DIR python3 benches/tcp_downloads.py [LAB]

All 18 sessions run side by side, for about four minutes. The exit status is 1 if any congestion
control's median download time is more than 10 % from Mahimahi's.
"""

import csv
import json
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import median

TOLERANCE = 0.10
SCENARIO = """
engine = "kernel"

[link]
up = "12Mbit"
delay = "40ms"
down_queue = "droptail:packets=100"
up_queue = "infinite"

[flow.movie]
kind = "video"
abr = "bba"
video = {video}
ladder_kbps = [300, 750, 1200, 1850, 2850, 4300]
chunks = 48
start = "70ms"  # the recorded sessions sent their first request at about 150 ms, after connecting

[matrix]
"flow.movie.cca" = ["reno", "cubic", "bbr"]
"link.down" = {traces}
"""

Sessions = dict[tuple[str, str], list[float]]


def read_csv(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def recorded(data: Path) -> Sessions:
    sessions: Sessions = defaultdict(list)
    for chunk in read_csv(data / "reference/tcp-downloads/chunks.csv"):
        sessions[chunk["cca"], chunk["trace"]].append(float(chunk["download_s"]))
    return sessions


def measured(lab: str, data: Path, names: set[str]) -> Sessions:
    folders = [data / "traces/norway/test", data / "traces/ghent-4g/test"]
    traces = [str(path) for folder in folders for path in folder.iterdir() if path.stem in names]
    video = str(data / "videos/envivio/size")
    sessions: Sessions = {}
    with tempfile.TemporaryDirectory() as scratch:
        scenario = Path(scratch, "scenario.toml")
        scenario.write_text(SCENARIO.format(video=json.dumps(video), traces=json.dumps(traces)))
        options = ["--json", "--no-tui", "--jobs=18", "--reruns=0", f"--out={scratch}/run"]
        run = subprocess.run([lab, "run", scenario, *options], check=True, stdout=subprocess.PIPE)
        for row in map(json.loads, run.stdout.splitlines()):
            key = row["cca"], Path(row["cell"]["link.down"]).stem
            sessions[key] = [float(chunk["download_s"]) for chunk in read_csv(Path(row["series"]))]
            if row["flagged"]:
                print(f"flagged: {key}")
    return sessions


def main() -> int:
    data = Path(os.environ["LAB_DATA"]).resolve()
    theirs = recorded(data)
    ours = measured(sys.argv[1] if sys.argv[1:] else "lab", data, {trace for _, trace in theirs})
    errors: dict[str, list[float]] = defaultdict(list)
    print(f"{'cca':6}{'trace':18}{'Mahimahi, s':>12}{'lab, s':>9}{'error':>9}")
    for (cca, trace), downloads in sorted(theirs.items()):
        expected, found = median(downloads), median(ours[cca, trace])
        errors[cca].append(found / expected - 1)
        print(f"{cca:6}{trace:18}{expected:12.3f}{found:9.3f}{errors[cca][-1]:+9.1%}")
    typical = {cca: median(map(abs, values)) for cca, values in errors.items()}
    for cca, error in typical.items():
        print(f"{cca}: the median error over the traces is {error:.1%}")
    return int(max(typical.values()) > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
