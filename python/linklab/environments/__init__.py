"""The classes behind `linklab/Video-v0` and `linklab/Call-v0`.

env = gymnasium.make("linklab/Video-v0", traces="traces/", engine="sim")
envs = gymnasium.make_vec("linklab/Video-v0", num_envs=256)
"""

from linklab.environments._single import CallEnv, VideoEnv
from linklab.environments._vector import CallVectorEnv, VideoVectorEnv

__all__ = ["CallEnv", "CallVectorEnv", "VideoEnv", "VideoVectorEnv"]
