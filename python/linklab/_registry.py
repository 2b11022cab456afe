"""Tells Gymnasium of the environments, without loading them."""

from __future__ import annotations

import gymnasium


def register() -> None:
    for name in ("Video", "Call"):
        if f"linklab/{name}-v0" not in gymnasium.registry:
            gymnasium.register(
                f"linklab/{name}-v0",
                entry_point=f"linklab.environments:{name}Env",
                vector_entry_point=f"linklab.environments:{name}VectorEnv",
            )
