"""Measure dasksparse beside its peers and print a Markdown table. Needs Linux and idle cores."""

import argparse
import compileall
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import numpy as np
import rows
from measure import Outcome, Row

import dasksparse

PACKAGES = ("healpy", "ducc0", "dask", "zarr", "xarray", "numpy")
THIS_CHECKOUT = Path(dasksparse.__file__).resolve().parents[1]
_DESCRIBE_PACKAGE = """
import json, _dasksparse_launcher as launcher, dasksparse as dsp
print(json.dumps([[launcher.__file__, dsp.__file__], dsp.__all__]))
"""


def duration(seconds: float) -> str:
    unit, scale = next(
        each for each in (("s", 1), ("ms", 1e3), ("µs", 1e6)) if seconds * each[1] >= 1
    )
    return f"{float(f'{seconds * scale:.3g}'):g} {unit}"


def lines(group: list[Row], repeats: int, scratch: Path) -> Iterator[str]:
    """The sides take turns, so that a drift in the machine's speed falls on all alike."""
    sides = {id(side): side for row in group for side in (row.ours, row.peer) if side}
    runs: dict[int, list[Outcome]] = {key: [] for key in sides}
    for _ in range(repeats):
        for key, side in sides.items():
            runs[key].append(side.run(scratch))
    for row in group:
        pair = [runs[id(side)] for side in (row.ours, row.peer) if side]
        times = [
            statistics.median(run.seconds for run in each) / n
            for each, n in zip(pair, row.counts, strict=False)
        ]
        cells = [
            f"{duration(t)}, {max(run.peak for run in each) / 1e9:.2f} GB"
            for t, each in zip(times, pair, strict=True)
        ]
        if row.peer is None:
            yield f"| {row.work} | {cells[0]} | | | | |"
            continue
        ratio = times[1] / times[0]
        verdict = (
            f"{float(f'{ratio:.3g}'):g}× faster" if ratio >= 1 else f"{1 / ratio:.2f}× the time"
        )
        columns = (row.work, cells[0], row.peer_name, cells[1], verdict, agreement(row, pair))
        yield f"| {' | '.join(columns)} |"


def difference(pair: list[list[Outcome]]) -> float:
    ours, theirs = (each[0].answer for each in pair)
    return np.abs(ours - theirs).max() / np.abs(theirs).max()


def agreement(row: Row, pair: list[list[Outcome]]) -> str:
    if row.tolerance is None:
        return ""
    if not (found := difference(pair)) <= row.tolerance:
        raise SystemExit(f"{row.work}: the answers differ by {found:.1e}")
    return f"{found:.0e}"


def public_names(checkout: Path) -> list[str]:
    """Return a checkout's public names, having made sure that a side would import from it."""
    command = [sys.executable, "-P", "-c", _DESCRIBE_PACKAGE]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout)})
    (launcher, package), names = json.loads(printed)
    if not Path(launcher).parent == Path(package).parents[1] == checkout:
        raise SystemExit(f"{checkout} is no checkout: Python imports {launcher} and {package}")
    return names


def lines_beside(group: list[Row], repeats: int, scratch: Path, other: Path) -> Iterator[str]:
    """Run our sides from this checkout and from another, which take turns at going first."""
    for row in group:
        sides = [row.ours.of_checkout(checkout) for checkout in (THIS_CHECKOUT, other)]
        runs: list[list[Outcome]] = [[], []]
        for repeat in range(repeats):
            for turn in (repeat % 2, 1 - repeat % 2):
                runs[turn].append(sides[turn].run(scratch))
        times = [[run.seconds / row.counts[0] for run in each] for each in runs]
        cells = [
            f"{duration(statistics.median(t))} ({duration(min(t))} to {duration(max(t))}), "
            f"{max(run.peak for run in each) / 1e9:.2f} GB"
            for t, each in zip(times, runs, strict=True)
        ]
        ratio = statistics.median(times[0]) / statistics.median(times[1])
        differ = "" if runs[0][0].answer is None else f"{difference(runs):.0e}"
        yield f"| {' | '.join([row.work, *cells, f'{ratio:.2f}×', differ])} |"


def comparable(group: list[Row], names: list[str]) -> list[Row]:
    """Return a row for each of our sides that a checkout with these public names can run."""
    first = {}
    for row in group:
        if not row.needs or row.needs in names:
            first.setdefault(id(row.ours), row)
        else:
            print(f"Left out, since the other has no {row.needs}: {row.work}", file=sys.stderr)
    return list(first.values())


def main() -> None:
    groups = {group.__name__: group for group in (*rows.SPEED, *rows.SCALE)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "groups", nargs="*", help=f"any of {', '.join(groups)}; by default those before memory"
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, once each")
    parser.add_argument(
        "--repeats", type=int, default=3, help="for the speed rows; the others run once"
    )
    parser.add_argument("--folder", type=Path, help="keep the inputs here, for another run")
    parser.add_argument(
        "--beside", type=Path, metavar="CHECKOUT", help="compare with this checkout, not the peers"
    )
    options = parser.parse_args()
    if unknown := set(options.groups) - set(groups):
        parser.error(f"no such group: {', '.join(unknown)}")

    # As pip does. Otherwise a checkout may be compiled anew in every process, unlike its peers.
    compileall.compile_dir(Path(dasksparse.__file__).parent, quiet=1)
    found = {"dasksparse": dasksparse.__version__} | {name: version(name) for name in PACKAGES}
    versions = ", ".join(f"{name} {number}" for name, number in found.items())
    print(f"{len(os.sched_getaffinity(0))} cores, Python {platform.python_version()}, {versions}\n")
    if other := options.beside and options.beside.resolve():
        public_names(THIS_CHECKOUT)
        names = public_names(other)
        compileall.compile_dir(other / "dasksparse", quiet=1)
        print(f"| Work | {THIS_CHECKOUT} | {other} | Time over the other's | Answers differ by |")
    else:
        print("| Work | dasksparse | Peer | Its time, memory | Ratio | Answers differ by |")
    print("|---" * (5 if other else 6) + "|", flush=True)
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.folder or Path(temporary)).resolve()
        folder.mkdir(exist_ok=True)
        for group in [groups[name] for name in options.groups] or rows.SPEED:
            repeats = 1 if options.quick or group in rows.SCALE else options.repeats
            own, scratch = list(group(folder, options.quick)), Path(temporary) / "run"
            if other:
                table = lines_beside(comparable(own, names), repeats, scratch, other)
            else:
                table = lines(own, repeats, scratch)
            for line in table:
                print(line, flush=True)


if __name__ == "__main__":
    main()
