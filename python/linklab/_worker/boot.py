"""The text of `python -c`. It makes a package of the sources in LAB_WORKER, and serves its job."""

import sys

if sys.version_info < (3, 10):  # noqa: UP036
    sys.exit("LinkLab needs Python 3.10 or later; set LAB_PYTHON to one")
# The current folder, where a file of the user's could hide a module of the standard library.
sys.path[:] = [folder for folder in sys.path if folder]


def boot() -> None:
    import json
    import os
    from types import ModuleType

    worker = json.loads(os.environ.pop("LAB_WORKER"))
    package = sys.modules["_linklab"] = ModuleType("_linklab")
    for name, source in worker["modules"]:
        module = sys.modules["_linklab." + name] = ModuleType("_linklab." + name)
        module.__package__ = "_linklab"
        setattr(package, name, module)
        code = compile(source, "<linklab " + name + ">", "exec")
        exec(code, vars(module))  # noqa: S102

    def restart(job: object) -> None:
        os.environ["LAB_WORKER"] = json.dumps({**worker, "job": job})
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])

    package.server.main(worker["job"], restart)


if __name__ == "__main__":
    boot()
