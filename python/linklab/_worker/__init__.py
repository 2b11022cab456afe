"""What runs `python:FILE` and `onnx:FILE`.

`lab` carries a copy of these modules and runs them in any Python, so they import only each other
and the standard library.
"""
