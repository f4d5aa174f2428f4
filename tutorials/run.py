"""Execute the tutorials. Each checks its own claims, and so fails if they no longer hold."""

import argparse
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

LIMIT_SECONDS = 120
# What a first or a slow run prints: the notice of compilation, and progress bars.
TRANSIENT = re.compile(r"qiskit-weyl: compiling kernels.*|.*\d%\|.*")


def execute(path):
    """Return the notebook, run in an empty folder and within the time limit."""
    notebook = nbformat.read(path, as_version=4)
    deadline = time.monotonic() + LIMIT_SECONDS
    with tempfile.TemporaryDirectory() as folder:
        # A socket in a private folder opens no network port. Windows has no such sockets.
        local = {} if sys.platform == "win32" else {"transport": "ipc", "ip": f"{folder}/kernel"}
        NotebookClient(
            notebook,
            config=Config(KernelManager=local),
            timeout_func=lambda cell: max(round(deadline - time.monotonic()), 1),
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": folder}},
        ).execute()
    return notebook


def store(notebook, path):
    """Write the outputs. A warning would mislead readers, and hold a path of this machine."""
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.get("name") == "stderr":
                if TRANSIENT.sub("", output.text.replace("\r", "\n")).strip():
                    raise RuntimeError(f"Not stored, because a cell warned:\n{output.text}")
                cell.outputs.remove(output)
    notebook.metadata.pop("widgets", None)
    nbformat.write(notebook, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all")
    parser.add_argument("--write", action="store_true", help="store the outputs in the notebooks")
    arguments = parser.parse_args()
    failed = False
    for path in arguments.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        start = time.monotonic()
        try:
            notebook = execute(path)
            if arguments.write:
                store(notebook, path)
        except Exception as error:
            failed = True
            print(f"{path.name}: FAILED\n{error}", flush=True)
        else:
            print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
