"""Traces and videos."""

import json
import os
import pickle
from pathlib import Path

import linklab
import numpy as np
import pytest


def test_a_trace_has_its_steps_and_repeats() -> None:
    trace = linklab.Trace("1Mbit for 3s, 5Mbit for 1s")
    assert trace.time_s.tolist() == [0, 3]
    assert trace.duration_s.tolist() == [3, 1]
    assert trace.rate_kbps.tolist() == [1000, 5000]
    assert (trace.period_s, trace.mean_kbps) == (4, 2000)
    assert trace.rate_at([0, 2.9, 3, 4, 7.5]).tolist() == [1000, 1000, 5000, 1000, 5000]
    assert (trace.rtt_ms, trace.loss, trace.opportunities_ms) == (None, None, None)
    assert pickle.loads(pickle.dumps(trace)).mean_kbps == 2000
    with pytest.raises(ValueError, match="read-only"):
        trace.rate_kbps[0] = 0


def test_a_table_gives_each_direction_and_its_round_trips() -> None:
    Path("d.csv").write_text("time_s,dl_mbps,ul_mbps,rtt_ms\n0,0,0,40\n1,30,4,40\n2,10,2,60\n")
    down, up = linklab.Trace(Path("d.csv")), linklab.Trace("d.csv", "up")
    assert (down.mean_kbps, up.mean_kbps) == (20_000, 3000)
    assert down.rtt_ms.at([0.5, 1.5]).tolist() == [40, 60]


def test_a_folder_or_a_glob_opens_in_order_whatever_its_names() -> None:
    os.mkdir("set")
    for name, gap in [("b.down", 2), ("a.down", 1), (os.fsdecode(b"c\xff.down"), 4)]:
        Path("set", name).write_text("".join(f"{gap * n}\n" for n in range(1, 1001)))
    for source in ["set", "set/*.down"]:
        traces = linklab.Trace.all(source)
        assert [trace.mean_kbps for trace in traces] == pytest.approx([12_000, 6000, 3000])
    assert traces[1].opportunities_ms[:3].tolist() == [2, 4, 6]


def test_a_video_has_a_row_for_each_chunk() -> None:
    sizes = [[8000, 16_000], [8800, 24_000], [800, 1600]]
    table = {"segment_duration_ms": 2000, "bitrates_kbps": [4, 8], "segment_sizes_bits": sizes}
    Path("v.json").write_text(json.dumps(table))
    video = linklab.Video("v.json")
    assert (video.chunks, video.levels, video.chunk_s, video.vmaf) == (3, 2, 2, None)
    assert video.ladder_kbps.tolist() == [4, 8]
    assert np.array_equal(video.bytes * 8, sizes)
    built_in = linklab.Video("builtin:hd")
    assert built_in.vmaf.shape == built_in.ssim_db.shape == built_in.bytes.shape


@pytest.mark.parametrize("kind", [linklab.Trace, linklab.Trace.all, linklab.Video])
def test_what_cannot_be_read_is_named(kind) -> None:
    Path("bad.txt").write_text("not numbers\n")
    for source in ["missing.txt", "bad.txt"]:
        with pytest.raises(ValueError, match=source):
            kind(source)
