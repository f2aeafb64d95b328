"""Runs notebooks on this interpreter."""

import argparse
import os
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient


def run(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    with tempfile.TemporaryDirectory() as scratch:
        manager = AsyncKernelManager(
            # A "python3" kernel that the user has registered may be of another environment.
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
            transport="ipc",
            ip=f"{scratch}/kernel",
            connection_file=f"{scratch}/kernel.json",
        )
        settings = Path(scratch, "matplotlibrc")  # Small plots keep the saved notebooks small.
        settings.write_text("figure.dpi: 72\n")
        resources = {"metadata": {"path": scratch}}
        client = NotebookClient(
            notebook, km=manager, resources=resources, record_timing=False, coalesce_streams=True
        )
        return client.execute(cleanup_kc=True, env=os.environ | {"MATPLOTLIBRC": str(settings)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="+", type=Path)
    parser.add_argument("--save", action="store_true", help="store the outputs in them")
    arguments = parser.parse_args()
    for path in arguments.notebooks:
        began = time.perf_counter()
        notebook = run(path)
        print(f"{path} ran in {time.perf_counter() - began:.0f} s", flush=True)
        if arguments.save:
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
