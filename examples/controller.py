"""A call's rate controller for LinkLab: controller = "exec:python3 controller.py"."""

import json
import sys

lowest_rtt_ms: float = float("inf")

for line in sys.stdin:
    feedback = json.loads(line)
    target_kbps: float = feedback["target_kbps"]
    if feedback["rtt_ms"] is not None:
        lowest_rtt_ms = min(lowest_rtt_ms, feedback["rtt_ms"])
        queue_ms = max(feedback["rtt_ms"], feedback["unanswered_ms"] - 100)
        queue_ms -= lowest_rtt_ms
        # Back off while a queue stands or packets are lost; otherwise creep up.
        if queue_ms > 40 or feedback["loss"] > 0.05:
            target_kbps *= 0.92
        else:
            target_kbps *= 1.02
    print(json.dumps({"target_kbps": target_kbps}), flush=True)
