"""Timing, memory and tables."""

import multiprocessing
import re
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np


def timed(work, *arguments, repeats=1, **options):
    """The result and the median seconds."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work(*arguments, **options)
        seconds.append(time.perf_counter() - started)
    return result, float(np.median(seconds))


def _measured(work, arguments):
    result = work(*arguments)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return result, int(peak[1]) * 1024 / 1e9


def in_processes(work, jobs, at_once=1):
    """Each job in a fresh process: its result, and its peak memory in GB (on Linux)."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(at_once, context, max_tasks_per_child=1) as pool:
        return list(pool.map(_measured, [work] * len(jobs), jobs))


def environment_with(name, *packages):
    """The Python of a separate environment, for peers that need other versions than optrial."""
    folder, uv = Path(sys.prefix, name), Path(sys.executable).with_name("uv")
    if not folder.exists():
        subprocess.run([uv, "venv", "--quiet", "--python", sys.executable, folder], check=True)
    subprocess.run([uv, "pip", "install", "--quiet", "--python", folder, *packages], check=True)
    return folder / "bin/python"


def peers_python():
    """pyoptex needs an older pandas."""
    return environment_with("peers", "pyoptex==1.2.1", "pydoe==1.8.0")


def show(title, header, rows):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row]
        print(f"| {' | '.join(cells)} |", flush=True)
