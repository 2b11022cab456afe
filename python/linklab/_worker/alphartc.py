"""Drives a bandwidth estimator written for AlphaRTC from a call's feedback."""

import inspect
from typing import Any

# How often AlphaRTC asks in the configuration of the MMSys 2021 challenge.
_INTERVAL_MS = 200
_IP_AND_UDP_BYTES = 28
_RTP_HEADER_BYTES = 20
_VIDEO_TYPE, _AUDIO_TYPE = 125, 111


def is_estimator(agent: object) -> bool:
    return hasattr(agent, "report_states") and hasattr(agent, "get_estimated_bandwidth")


class AlphaRtcController:
    """Tells the estimator of each packet that arrived, and then asks for its rate."""

    def __init__(self, estimator: Any, settings: dict[str, Any]) -> None:
        self._interval_ms = settings.pop("interval_ms", _INTERVAL_MS)
        self._estimator: Any = estimator(**settings) if inspect.isclass(estimator) else estimator
        self._first_sequence: int | None = None
        self._clock_offset_s: float | None = None

    def __call__(self, request: dict[str, Any]) -> dict[str, Any]:
        arrived = [packet for packet in request["packets"] if packet["received_s"] is not None]
        target_kbps = request["target_kbps"]
        # AlphaRTC too asks only as packets arrive.
        if arrived:
            if self._first_sequence is None:
                self._first_sequence = min(packet["sequence"] for packet in request["packets"])
            for packet in sorted(arrived, key=lambda packet: packet["received_s"]):
                self._estimator.report_states(self._stats(packet))
            target_kbps = max(float(self._estimator.get_estimated_bandwidth()), 0) / 1000
        return {"target_kbps": target_kbps, "interval_ms": self._interval_ms}

    def _stats(self, packet: dict[str, Any]) -> dict[str, int]:
        if self._clock_offset_s is None:
            one_way_s = (packet["rtt_ms"] or 0) / 2000
            self._clock_offset_s = packet["received_s"] - packet["sent_s"] - one_way_s
        return {
            "send_time_ms": round(packet["sent_s"] * 1000),
            "arrival_time_ms": round((packet["received_s"] - self._clock_offset_s) * 1000),
            "payload_type": _AUDIO_TYPE if packet.get("audio") else _VIDEO_TYPE,
            # One numbering for all packets, in which estimators find losses as gaps.
            "sequence_number": packet["sequence"] - self._first_sequence,
            "ssrc": 1,
            "padding_length": 0,
            "header_length": _RTP_HEADER_BYTES,
            "payload_size": packet["bytes"] - _IP_AND_UDP_BYTES - _RTP_HEADER_BYTES,
        }
