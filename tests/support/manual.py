"""Reads a page of the manual as a list of steps, and carries them out in a shell as a reader would.

A `console` block holds commands after `$ `, each with its output, in which `...` stands for any text.
A block after a sentence that ends with "as `FILE`:" is saved as that file. After "to `FILE`:" it is added
to that file, at the end or, for a `diff`, between the lines that it shows. Other blocks are not run.
"""

import os
import re
import select
import shutil
import signal
import subprocess
import sys
from doctest import ELLIPSIS, OutputChecker
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:\b(as|to)\s`([^`\s]+)`:\n\n)?^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
PATIENCE_S = 180


class Command(NamedTuple):
    line: str
    output: str


class Edit(NamedTuple):
    how: str
    file: str
    text: str


def steps_of(page):
    for word, file, language, text in BLOCK.findall(page):
        if language == "console":
            yield from (Command(*found) for found in COMMAND.findall(text))
        elif file:
            yield Edit("diff" if language == "diff" else "save" if word == "as" else "append", file, text)


class Shell:
    """One bash, with `osb` on its path, in a copy of the checkout whose source it runs."""

    def __init__(self, folder, python_path=(), **variables):
        left_out = shutil.ignore_patterns(".*", "tests", "dist", "try", "node_modules")
        shutil.copytree(ROOT, folder, ignore=left_out)
        variables |= {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "PYTHONPATH": ":".join(map(str, [folder, *python_path])),
            "no_proxy": "127.0.0.1",
        }
        self._bash = subprocess.Popen(
            ["bash"],
            cwd=folder,
            env=os.environ | variables,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )

    def run(self, line):
        """Gives the output and the exit status."""
        os.write(self._bash.stdin.fileno(), f"{{ {line}\n}} </dev/null; printf '\\0%s\\0' $?\n".encode())
        received = b""
        while received.count(b"\0") < 2:
            assert select.select([self._bash.stdout], [], [], PATIENCE_S)[0], f"this hangs: {line}"
            more = os.read(self._bash.stdout.fileno(), 65_536)
            assert more, f"this ended the shell: {line}"
            received += more
        output, status, _ = received.decode().split("\0")
        return output + "\n" * bool(output and not output.endswith("\n")), int(status)

    def follow(self, step):
        if isinstance(step, Edit):
            return self._edit(step, Path(self.run("pwd")[0].strip(), step.file))
        output, status = self.run(step.line)
        assert OutputChecker().check_output(step.output, output, ELLIPSIS), f"$ {step.line}\n{output}"
        assert bool(status) == step.output.startswith("osb: "), f"$ {step.line}\nended with {status}"
        return None

    def _edit(self, step, file):
        if step.how == "diff":
            lines = step.text.splitlines(keepends=True)
            before = "".join(line[1:] or "\n" for line in lines if line[0] != "+")
            assert file.read_text().count(before) == 1, f"the lines shown are not in {step.file}"
            file.write_text(file.read_text().replace(before, "".join(line[1:] or "\n" for line in lines)))
        else:
            file.write_text((file.read_text() + "\n" if step.how == "append" else "") + step.text)

    def close(self):
        os.killpg(self._bash.pid, signal.SIGKILL)
        self._bash.communicate()
