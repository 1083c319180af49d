"""Prints how far a site's report can be trusted on what joining brought, as in docs/accuracy.md.

The report's figures for numbers are set beside the truth: the study against a full --alone, on cells that neither saw.
"""

import argparse
import json
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from tables import TABLES, write_sites

FIGURES = re.compile(r"squared error is >?(\d+)% with the study and >?(\d+)% alone")
CLAIM = "Joining cut the error in numbers"


def compared_numbers(evaluation: Path) -> list[str]:
    columns = json.loads(evaluation.read_text())["site"]["columns"]
    return [own["column"] for own in columns if "alone" in own and own["coverage"] is not None and own["baseline"] > 0]


def error(completed: Path, shown: pd.DataFrame, truth: pd.DataFrame) -> float:
    """Squared error on the hidden cells, in units of each column's variance at the site."""
    filled = pd.read_csv(completed)[truth.columns].set_axis(truth.index)
    return float(((filled - truth) ** 2 / truth.var()).where(shown.isna()).sum().sum())


def sites(simulator: Path, name: str, seed: int) -> Iterator[dict[str, float]]:
    """For each site whose report gives figures, the error with the study over that alone."""
    table, folder = TABLES[name](), Path(f"{name}-{seed}")
    shown, plan = table.shown(seed), f"{folder}.toml"
    files = write_sites(str(folder), shown, table.sites())
    Path(plan).write_text(f"seed = {seed}\n{table.plan()}")

    def run(program: str, *words: str | Path) -> None:
        subprocess.run([simulator.with_name(program), *words, "--plan", plan], check=True, capture_output=True)

    study = folder / "study"
    run("simulator", "run", "--out", study, *files)
    for file, (_, truth) in zip(files, table.rows.groupby(table.sites()), strict=True):
        report = (study / f"{file.stem}.report.html").read_text()
        if not (figures := FIGURES.search(report)):
            continue
        run("site-agent", "--alone", "--data", file)
        numbers = compared_numbers(study / f"{file.stem}.evaluation.json")
        joined, alone = (
            error(own / f"{file.stem}.completed.csv", shown.loc[truth.index, numbers], truth[numbers])
            for own in (study, folder)
        )
        yield {"reported": int(figures[1]) / int(figures[2]), "true": joined / alone, "claimed": CLAIM in report}


def summary(found: pd.DataFrame) -> pd.Series:
    gains = 1 - np.exp(np.log(found[["reported", "true"]]).mean())
    claims = found[found["claimed"]]
    counts = {"reports": len(found), "claims": len(claims), "false claims": (claims["true"] >= 1).sum()}
    return pd.Series(gains.add_suffix(" gain").to_dict() | counts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("simulator", type=Path, help="the path of the simulator program, beside site-agent")
    parser.add_argument("--seeds", type=int, default=3, help="how many seeds to run")
    given = parser.parse_args()
    simulator = given.simulator.resolve()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        runs = [(name, seed) for name in TABLES for seed in range(given.seeds)]
        found = pd.DataFrame(own | {"table": name} for name, seed in runs for own in sites(simulator, name, seed))
    tables = {name: summary(own) for name, own in found.groupby("table", sort=False)}
    print(pd.DataFrame(tables | {"all": summary(found)}).T.round(3).to_string())


if __name__ == "__main__":
    main()
