"""The `lab` command of the wheel, which is a script, and yet starts itself again."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import linklab
import pytest


def output(*words: str) -> str:
    return subprocess.check_output(words, text=True, timeout=120)


def is_alive(process: int) -> bool:
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def test_it_has_the_packages_version_and_the_programs_statuses(lab: str) -> None:
    assert output(lab, "--version") == f"lab {linklab.__version__}\n"
    assert output(sys.executable, "-m", "linklab", "--version") == f"lab {linklab.__version__}\n"
    for arguments, status in [
        (["run", "no-such"], 2),
        (["--no-such"], 2),
        (["run", "3g", "--engine=sim", "--set=expect.movie.qoe=> 1000"], 3),
        (["shell", "--", "sh", "-c", "exit 7"], 7),
    ]:
        assert subprocess.call([lab, *arguments]) == status


def test_it_runs_real_packets(lab: str) -> None:
    Path("s.toml").write_text('link.down = "8Mbit"\nflow.f = {kind = "bulk", duration = "1s"}')
    row = json.loads(output(lab, "run", "s.toml", "--engine=kernel", "--json", "--reruns=0"))
    assert row["engine"] == "kernel"
    assert 1000 < row["goodput_kbps"] < 8100


@pytest.mark.parametrize("as_module", [False, True])
def test_mahimahis_links_lead_to_it_and_nest(lab: str, as_module: bool) -> None:
    output(*([sys.executable, "-m", "linklab"] if as_module else [lab]), "mm-install", "bin")
    assert Path("bin/mm-delay").resolve() == Path(lab).resolve()
    shown = output("bin/mm-delay", "1", "mm-delay", "2", "printenv", "MAHIMAHI_SHELL_PREFIX")
    assert shown == "[delay 1 ms] [delay 2 ms] \n"


def test_a_shells_command_ignores_no_signal_of_pythons(lab: str) -> None:
    look = ["grep", "SigIgn", "/proc/self/status"]
    assert output(lab, "shell", "--", *look) == output(*look)


def test_killing_a_shell_ends_what_it_started(lab: str) -> None:
    command = [lab, "shell", "--", "sh", "-c", "setsid sleep 100 & echo $!; wait"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as shell:
        sleeper = int(shell.stdout.readline())
        shell.send_signal(signal.SIGKILL)
    deadline = time.monotonic() + 60
    while is_alive(sleeper):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_slurm_job_starts_it_and_not_the_interpreter(lab: str) -> None:
    sbatch = Path("sbatch")
    sbatch.write_text("#!/bin/sh\necho 1\nSLURM_ARRAY_TASK_ID=1 sh\n")
    sbatch.chmod(0o755)
    command = [lab, "run", "3g", "--engine=sim", "--slurm=1", "--out=run"]
    subprocess.run(command, env={**os.environ, "PATH": f"{Path.cwd()}:/usr/bin:/bin"}, check=True)
    assert len(linklab.load("run").rows) == 5
