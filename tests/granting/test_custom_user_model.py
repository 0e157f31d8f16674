"""The delegation cap on accounts of a custom user model. The cases are in ./custom_accounts."""

import subprocess
import sys
from pathlib import Path


def test_a_user_model_of_the_projects_own():
    folder = Path(__file__).parent / "custom_accounts"
    options = ["--ds", "tests.granting.custom_accounts.settings", "--noconftest", "-o", "addopts=--no-migrations"]
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", *options, folder / "cases.py"]
    done = subprocess.run(command, env={"PYTHONPATH": str(folder.parents[2])}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
