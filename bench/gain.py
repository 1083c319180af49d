"""Prints how far a site's report can be trusted on what joining brought, as in docs/accuracy.md.

The report's figures for numbers are set beside the truth: the study against a full --alone, on cells that neither saw.
"""

import argparse
import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tables import TABLES, write_sites


def gain_in_numbers(evaluation: Path) -> dict[str, Any] | None:
    """A site's gain in its continuous columns, if it had enough cells for a verdict."""
    gains = json.loads(evaluation.read_text())["site"]["gains"]
    return next((gain for gain in gains if gain["are_numbers"] and gain["verdict"]), None)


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
        if not (gain := gain_in_numbers(study / f"{file.stem}.evaluation.json")):
            continue
        run("site-agent", "--alone", "--data", file)
        numbers = gain["columns"]
        joined, alone = (
            error(results / f"{file.stem}.completed.csv", shown.loc[truth.index, numbers], truth[numbers])
            for results in (study, folder)
        )
        yield {
            "reported": gain["error"] / gain["alone"],
            "true": joined / alone,
            "claimed": gain["verdict"] == "better",
        }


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
