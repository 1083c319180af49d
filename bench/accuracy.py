"""Prints the tables of docs/accuracy.md, or with --ablation that of docs/model.md."""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import peers
from tables import SITE, TABLES

ADDITIONS = ["direct", "shapes", "filling", "adaptation", "mixture", "warping", "smoothing", "calibration"]
ABLATIONS = {
    "nothing": "",
    "the network's training": "[training]\nrounds = 1\nlearning_rate = 1e-9\n",
    **{addition: f'[model]\nwithout = ["{addition}"]\n' for addition in ADDITIONS},
}
FIGURES = ["nrmse", "wrong"]
HIDDEN_GOLD = "0.8"


def trial(simulator: str, name: str, seed: int, folder: Path, more_plan: str = "") -> dict[str, Any]:
    table = TABLES[name]()
    table.rows.to_csv(folder / "table.csv", index=False)
    (folder / "plan.toml").write_text(table.plan() + more_plan)
    cut = ["--site-column", SITE] if SITE in table.rows else []
    files = ["--data", folder / "table.csv", "--plan", folder / "plan.toml", "--out", folder]
    flags = ["--seed", str(seed), "--hide-gold", HIDDEN_GOLD, "--json"]
    return json.loads(subprocess.check_output([simulator, "trial", *cut, *map(str, files), *flags]))


def flat(errors: dict[str, Any]) -> dict[str, float]:
    return {figure: errors[figure] for figure in FIGURES} | errors["gold"]


def accuracy(simulator: str, seeds: range, folder: Path) -> pd.DataFrame:
    tables = {}
    for name in TABLES:
        runs, sites = [], []
        for seed in seeds:
            results = trial(simulator, name, seed, folder)
            methods = {method: flat(results["all"][method]) for method in ("federated", "alone")}
            runs.append(pd.DataFrame(methods | {peer: peers.errors(folder, peer) for peer in peers.PEERS}))
            sites.append([site["federated"]["nrmse"] / site["alone"]["nrmse"] for site in results["sites"]])
        tables[name] = pd.concat(runs).groupby(level=0, sort=False).mean()
        tables[name].loc["nrmse", "worst site"] = pd.DataFrame(sites).mean().max()
    return pd.concat(tables)


def ablation(simulator: str, seeds: range, folder: Path) -> pd.DataFrame:
    """Each error over that of the whole model: the geometric mean over tables and seeds, and the highest of a table."""

    def errors(plan: str) -> pd.DataFrame:
        runs = {(name, seed): trial(simulator, name, seed, folder, plan) for name in TABLES for seed in seeds}
        return pd.DataFrame({run: flat(results["all"]["federated"]) for run, results in runs.items()}, dtype=float).T

    def summary(ratios: pd.DataFrame) -> pd.Series:
        by_table = ratios.apply(np.log).groupby(level=0).mean()
        gold = by_table.drop(columns=FIGURES).stack().mean()
        worst = by_table[FIGURES].max().add_prefix("worst ")
        return pd.concat([by_table[FIGURES].mean(), worst, pd.Series({"gold": gold})]).apply(np.exp)

    found = {left_out: errors(plan) for left_out, plan in ABLATIONS.items()}
    whole = found.pop("nothing")
    return pd.DataFrame({left_out: summary(without / whole) for left_out, without in found.items()}).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("simulator", help="the path of the simulator program")
    parser.add_argument("--ablation", action="store_true")
    parser.add_argument("--seeds", type=int, default=1, help="how many seeds to average")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        results = (ablation if arguments.ablation else accuracy)(
            arguments.simulator, range(arguments.seeds), Path(folder)
        )
    print(results.round(3).to_string(na_rep=""))


if __name__ == "__main__":
    main()
