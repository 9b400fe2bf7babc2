"""What the scripts share: the scans, a place to work, and the tables that they keep current in the docs."""

import contextlib
import os
import re
import subprocess
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import psutil

from murd._utils.files import write_bytes
from murd.store.folder import read_model
from murd.store.zoo import locate
from murd.tables.scans import ScanRecord, read_table

ROOT = Path(__file__).resolve().parents[1]
RUNS = ROOT / "runs" / "evaluation"
SITES = ("philips-1.5t", "philips-3t", "siemens-3t")
# A small go-between, because a child's peak memory starts from that of its parent.
_MEASURED = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def scans(keep: Callable[[ScanRecord], object], contrast: str = "t1w") -> list[ScanRecord]:
    """Rows of $MURD_DATA/scans.csv or flair.csv. The 2 mm heads serve only the brain mask."""
    name = "flair.csv" if contrast == "flair" else "scans.csv"
    table = read_table(Path(os.environ["MURD_DATA"], name).resolve()).where("contrast", contrast)
    return [row for row in table.rows if row.site != "heads-2mm" and keep(row)]


def first_of_each_site(rows: Iterable[ScanRecord], count: int) -> list[ScanRecord]:
    seen: Counter[str] = Counter()
    chosen = []
    for row in rows:
        seen[row.site] += 1
        if seen[row.site] <= count:
            chosen.append(row)
    return chosen


def markdown_table(rows: Sequence[Sequence[object]]) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])


def publish_table(page: str, name: str, rows: Sequence[Sequence[object]], models: Sequence[str]) -> None:
    """Replace the table `name` of a page. Its marker records the weights behind it, which a test checks."""
    table = markdown_table(rows)
    stamps = " ".join(f"{model}={weights_stamp(model)}" for model in models)
    block = f"<!-- table {name} {stamps} -->\n{table}\n<!-- end -->"
    text, found = _table_pattern(name).subn(lambda _: block, (ROOT / page).read_text())
    print(table)
    if found != 1:
        raise SystemExit(f"{page} must have one marker for the table {name}.")
    write_bytes(ROOT / page, text.encode())


def published_rows(page: str, name: str) -> dict[str, list[str]]:
    """The cells that a page has now in its table `name`, by the row's title."""
    (table,) = _table_pattern(name).findall((ROOT / page).read_text())
    rows = [line.strip("| ").split(" | ") for line in table.splitlines() if line.startswith("| ")]
    return {title: cells for title, *cells in rows}


def _table_pattern(name: str) -> re.Pattern[str]:
    return re.compile(rf"<!-- table {name} .*?<!-- end -->", re.S)


def weights_stamp(model: str) -> str:
    return read_model(locate(model)).digest()[:12]


def process(command: Sequence[object], repeats: int = 1) -> tuple[float, float]:
    """The median seconds of a whole process, and the peak GiB of it with its children."""
    times, peaks = [], [0]

    def watch(running: psutil.Process, ended: threading.Event) -> None:
        while not ended.wait(0.25):  # seldom, or the watching would take a core
            with contextlib.suppress(psutil.Error):
                peaks.append(sum(one.memory_info().rss for one in (running, *running.children(recursive=True))))

    for _ in range(repeats):
        ended = threading.Event()
        running = subprocess.Popen([sys.executable, "-c", _MEASURED, *map(str, command)], stdout=subprocess.PIPE)
        threading.Thread(target=watch, args=(psutil.Process(running.pid), ended)).start()
        output = running.communicate()[0]
        ended.set()
        if running.returncode:
            raise SystemExit(f"{command} failed.")
        seconds, kibibytes = map(float, output.split())
        times.append(seconds)
        peaks.append(1024 * int(kibibytes))
    return float(np.median(times)), max(peaks) / 2**30
