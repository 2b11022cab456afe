"""A bitrate agent for LinkLab: abr = "exec:python3 agent.py"."""

import json
import sys
from statistics import harmonic_mean
from typing import Any


def choose(state: dict[str, Any]) -> int:
    """The highest level that should arrive before half the buffer is gone."""
    kbps = harmonic_mean([chunk["throughput_kbps"] for chunk in state["history"][-5:]])
    seconds = min(state["buffer_s"] / 2, 1.5 * state["chunk_s"])
    affordable_bytes = kbps * 1000 / 8 * seconds
    sizes = state["upcoming"][0]["bytes"]
    fitting = [level for level, size in enumerate(sizes) if size <= affordable_bytes]
    return max(fitting, default=0)


for line in sys.stdin:
    print(json.dumps({"level": choose(json.loads(line))}), flush=True)
