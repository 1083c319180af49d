"""Whole jobs, timed from outside: the figures of docs/performance.md that are not about a step or a round."""

import argparse
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

os.environ.update(RAYON_NUM_THREADS="1", OMP_NUM_THREADS="1")

import numpy as np
import pandas as pd

import peers
from relay import Link, Relay
from tables import HIDDEN, SITE, TABLES, dealt, write_sites

SLOW_LINK = Link(bits_per_second=20e6, round_trip=0.05)
MILLION = 1_000_000
VISITS = 4
# A site connects once to enrol, and once for its study.
TUNNELS = 2
TEN_ROUNDS = "[training]\nrounds = 10\n"
# For some tables, an outcome and its terms.
REGRESSIONS = {
    "colon": ["time", "rx", "age", "nodes"],
    "rotterdam": ["dtime", "hormon", "age", "nodes"],
    "wilms": ["edrel", "stage", "age"],
}
MICE = (
    'words <- commandArgs(TRUE); rows <- read.csv(words[1], na.strings = ""); '
    "few <- sapply(rows, function(cells) is.character(cells) || length(unique(na.omit(cells))) <= 10); "
    "rows[few] <- lapply(rows[few], factor); tables <- mice::mice(rows, m = 20, printFlag = FALSE, seed = 1); "
    'mice::pool(lapply(mice::complete(tables, "all"), function(table) lm(as.formula(words[2]), table)))'
)
# A child's peak memory starts at its parent's, so a small process stands between this one and the measured one.
METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e6)
"""


@dataclass
class Cost:
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:.0f} MB"


def run(*command: str | Path) -> Cost:
    """Its processor time and its peak memory."""
    done = subprocess.run([sys.executable, "-c", METER, *command], capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(done.stderr)
    return Cost(*map(float, done.stdout.split()))


def cohort() -> list[Path]:
    """The sites' tables of the demonstration. Their plan is cohort/study.toml."""
    if not Path("cohort").exists():
        run("simulator", "demo", "--out", "cohort")
    return [table for table in sorted(Path("cohort").glob("site-*.csv")) if table.suffixes == [".csv"]]


def cohort_rows() -> pd.DataFrame:
    return pd.concat((pd.read_csv(table, dtype=str) for table in cohort()), ignore_index=True)


def speed() -> None:
    for name, make in TABLES.items():
        table = make()
        sites, shown = table.sites(), table.shown(0)
        Path("plan.toml").write_text(table.plan())
        ours = run("simulator", "run", "--out", f"{name}.out", "--plan", "plan.toml", *write_sites(name, shown, sites))
        coded = {
            f"number.{column}" if column in table.numbers() else f"label.{column}": (
                cells if column in table.numbers() else cells.astype("category").cat.codes.where(cells.notna())
            )
            for column, cells in shown.assign(**{SITE: sites}).items()
        }
        start = time.process_time()
        peers.boosted_trees(pd.DataFrame(coded))
        print(f"{name}: ours {ours.seconds:.1f} s, boosted trees {time.process_time() - start:.1f} s")


def regression() -> None:
    """A study with one linear regression, beside R's mice on the pooled table. It needs R and mice."""
    for name, (outcome, *terms) in REGRESSIONS.items():
        table = TABLES[name]()
        sites, shown = table.sites(), table.shown(0)
        Path("plan.toml").write_text(f'{table.plan()}[[regression]]\noutcome = "{outcome}"\nterms = {terms}\n')
        files = write_sites(f"{name}-regression", shown, sites)
        ours = run("simulator", "run", "--out", f"{name}-regression.out", "--plan", "plan.toml", *files)
        shown.assign(**{SITE: sites}).to_csv("pooled.csv", index=False)
        theirs = run("Rscript", "-e", MICE, "pooled.csv", f"{outcome} ~ {' + '.join(terms)}")
        print(f"{name}: ours {ours.seconds:.1f} s, mice {theirs.seconds:.1f} s", flush=True)


def relayed_study(folder: Path, tables: list[Path], plan: Path, link: Link) -> str:
    """A study of real processes, in which each site has a link of its own."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    folder.mkdir()
    run("coordinator", "init", folder / "study", "--port", str(port), "--plan", plan)
    relays = [Relay(port, link) for _ in tables]
    commands: list[tuple[list[str], dict[str, str]]] = [(["coordinator", "serve", f"{folder}/study"], {})]
    for table, relay in zip(tables, relays, strict=True):
        state = folder / table.stem
        run("coordinator", "invite", folder / "study", table.stem, "--out", f"{state}.invite")
        files = ["--data", str(table), "--invite", f"{state}.invite", "--state", str(state), "--out", f"{state}.csv"]
        commands.append((["site-agent", *files, "--retry-seconds", "30"], {"HTTPS_PROXY": relay.url}))
    start, quiet = time.monotonic(), subprocess.DEVNULL
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    started = [subprocess.Popen(line, env=direct | more, stdout=quiet, stderr=quiet) for line, more in commands]
    try:
        if any(process.wait() for process in reversed(started)):
            raise SystemExit("the study failed")
    finally:
        for process in started:
            process.kill()
    most = ", ".join(
        f"{direction} {max(relay.bytes[direction] for relay in relays) / 1e6:.1f} MB"
        for direction in ("sent", "received")
    )
    redials = sum(relay.tunnels - TUNNELS for relay in relays)
    return f"{time.monotonic() - start:.0f} s by the clock; a site {most}; {redials} further connections"


def traffic() -> None:
    for name, link in [("loopback", Link()), ("slow", SLOW_LINK)]:
        print(f"the cohort, {name}:", relayed_study(Path(name), cohort(), Path("cohort/study.toml"), link))


def impute() -> None:
    first = cohort()[0]
    cohort_rows().sample(MILLION, replace=True, random_state=0).to_csv("million.csv", index=False)
    model = ["--model", "cohort/model.safetensors", "--site", f"cohort/{first.stem}.site.safetensors"]
    print("impute, a million rows:", run("site-agent", "impute", *model, "--data", "million.csv", "--out", "out.csv"))
    copy = "import pandas; pandas.read_csv('million.csv').to_csv('copy.csv', index=False)"
    print("pandas, reading and writing them:", run(sys.executable, "-c", copy))


def correlated(rows: int, columns: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    cells = random.normal(size=(rows, 5)) @ random.normal(size=(5, columns)) + random.normal(size=(rows, columns))
    return pd.DataFrame(cells.round(2)).add_prefix("x").mask(random.random(cells.shape) < HIDDEN)


def scale() -> None:
    Path("ten.toml").write_text(TEN_ROUNDS)
    for rows, columns in [(10_000, 50), (100_000, 50), (MILLION, 50), (2000, 30), (2000, 300), (2000, 3000)]:
        name = f"{rows}x{columns}.csv"
        correlated(rows, columns).to_csv(name, index=False)
        print(f"{name}, ten rounds:", run("site-agent", "--alone", "--data", name, "--plan", "ten.toml"))
    patients = cohort_rows()
    for sites in [4, 25, 100]:
        tables = write_sites(f"{sites}-sites", patients, dealt(patients, sites))
        cost = run("simulator", "run", "--out", f"{sites}.out", "--plan", "cohort/study.toml", *tables)
        print(f"the cohort over {sites} sites:", cost)


def visits() -> None:
    rows, random = correlated(MILLION, 50), np.random.default_rng(1)
    patient, visit = np.divmod(random.permutation(MILLION), VISITS)
    rows += random.normal(size=(MILLION // VISITS, 50)).round(2)[patient]
    rows.round(2).assign(patient=patient, visit=visit).to_csv("visits.csv", index=False)
    Path("visits.toml").write_text(f'patient = "patient"\n{TEN_ROUNDS}')
    cost = run("site-agent", "--alone", "--data", "visits.csv", "--plan", "visits.toml")
    print(f"a million unsorted rows, {VISITS} for each patient, ten rounds:", cost)


def main(description: str, *measures: Callable[[], None]) -> None:
    """Runs the `measures` that the command line asks for, in a throw-away folder."""
    parts = {part.__name__: part for part in measures}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("simulator", type=Path, help="the path of the simulator program, beside the other two")
    parser.add_argument("--only", choices=parts, action="append")
    arguments = parser.parse_args()
    os.environ["PATH"] = f"{arguments.simulator.resolve().parent}{os.pathsep}{os.environ['PATH']}"
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in arguments.only or parts:
            parts[name]()


if __name__ == "__main__":
    main(__doc__, speed, traffic, impute, scale, visits, regression)
