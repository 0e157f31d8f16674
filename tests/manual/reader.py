"""Follows a page of the manual in a directory, with a given Python. It needs only the standard library."""

import os
import re
import shlex
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCTEST = """
import doctest, sys
test = doctest.DocTestParser().get_doctest({source!r}, {{}}, "manual", None, 0)
sys.exit(doctest.DocTestRunner().run(test).failed)
"""


def blocks(page):
    """(language, text) of each fenced block."""
    return re.findall(r"^```(\w+)\n(.*?)^```$", (ROOT / page).read_text(), re.M | re.S)


class Reader:
    def __init__(self, python, folder, **variables):
        self.python, self.folder = str(python), Path(folder)
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("DJANGO_", "PYTHON"))}
        self.environment = inherited | variables

    def command(self, line):
        program, *arguments = shlex.split(line)
        return {"python": [self.python], "django-admin": [self.python, "-m", "django"]}.get(
            program, [program]
        ) + arguments

    def run(self, line):
        done = subprocess.run(
            self.command(line), cwd=self.folder, env=self.environment, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
        return done.stdout

    def write(self, text):
        """Adds each part of a block to the end of the file that its first line names."""
        before, *parts = re.split(r"^# (\S+\.py)(?::.*)?\n", text, flags=re.M)
        assert not before, f"No file is named for:\n{text}"
        for name, code in zip(parts[::2], parts[1::2], strict=True):
            with (self.folder / name).open("a") as file:
                file.write(f"\n{code}")

    def shell(self, code):
        return self.run(f"python manage.py shell --verbosity 0 --command {shlex.quote(code)}")

    def session(self, text):
        self.shell(DOCTEST.format(source=text))

    @contextmanager
    def server(self):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        command = self.command(f"python manage.py runserver --noreload 127.0.0.1:{port}")
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, cwd=self.folder, env=self.environment, **quiet) as process:
            try:
                deadline = time.monotonic() + 60
                while not _listens(port):
                    assert process.poll() is None and time.monotonic() < deadline, "The server did not start."
                    time.sleep(0.1)
                yield f"127.0.0.1:{port}"
            finally:
                process.terminate()

    def console(self, text):
        """Runs each `$` line against the project's own server, and compares what it prints."""
        with self.server() as address:
            for step in text.split("$ ")[1:]:
                line, _, expected = step.partition("\n")
                found = self.run(line.replace("127.0.0.1:8000", address).replace("curl ", "curl --noproxy '*' "))
                assert found.strip() == expected.strip(), f"{line}\n{found}"


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
