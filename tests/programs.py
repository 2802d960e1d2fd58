"""Running a program in a process of its own."""

import os
import subprocess
import sys


def run(*command, cwd=None, **environment):
    """What it prints. It must succeed."""
    done = subprocess.run(command, cwd=cwd, env={**os.environ, **environment}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def run_python(*arguments, **keywords):
    return run(sys.executable, *arguments, **keywords)
