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
    return [
        column["column"]
        for column in columns
        if "alone" in column and column["coverage"] is not None and column["baseline"] > 0
    ]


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
            error(results / f"{file.stem}.completed.csv", shown.loc[truth.index, numbers], truth[numbers])
            for results in (study, folder)
        )
        yield {"reported": int(figures[1]) / int(figures[2]), "true": joined / alone, "claimed": CLAIM in report}


def summary(comparisons: pd.DataFrame) -> pd.Series:
    gains = 1 - np.exp(np.log(comparisons[["reported", "true"]]).mean())
    claims = comparisons[comparisons["claimed"]]
    counts = {"reports": len(comparisons), "claims": len(claims), "false claims": (claims["true"] >= 1).sum()}
    return pd.Series(gains.add_suffix(" gain").to_dict() | counts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("simulator", type=Path, help="the path of the simulator program, beside site-agent")
    parser.add_argument("--seeds", type=int, default=3, help="how many seeds to run")
    arguments = parser.parse_args()
    simulator = arguments.simulator.resolve()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        runs = [(name, seed) for name in TABLES for seed in range(arguments.seeds)]
        comparisons = pd.DataFrame(
            site | {"table": name} for name, seed in runs for site in sites(simulator, name, seed)
        )
    tables = {name: summary(reports) for name, reports in comparisons.groupby("table", sort=False)}
    print(pd.DataFrame(tables | {"all": summary(comparisons)}).T.round(3).to_string())


if __name__ == "__main__":
    main()
