"""Running one of dolfrac's scripts in a process of its own, for libraries that can take their process down."""

import pickle
import subprocess
import sys
from pathlib import Path

REFUSED = 2  # a script's exit status when its last line says what is wrong


def run(script: Path, job: object, folder: str | None = None) -> tuple[int, str]:
    """Give `job` to the script, pickled on standard input. Returns its exit status and its last line of errors."""
    command = [sys.executable, "-P", str(script)]
    done = subprocess.run(command, input=pickle.dumps(job), capture_output=True, check=False, cwd=folder)
    last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:400]
    return done.returncode, last or f"the process ended with status {done.returncode}"
