"""Prints the tables of docs/accuracy.md, or with --ablation that of docs/model.md."""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

import peers
from tables import SITE, TABLES

ADDITIONS = ["shapes", "filling", "adaptation", "mixture", "warping", "smoothing", "calibration"]
ABLATED = ["rotterdam", "periodontal", "davis"]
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
    def errors(without: list[str]) -> pd.Series:
        plan = f"[model]\nwithout = {without}\n"
        runs = [trial(simulator, name, seed, folder, plan)["all"]["federated"] for name in ABLATED for seed in seeds]
        return pd.DataFrame(map(flat, runs)).mean()

    return pd.DataFrame({"nothing": errors([])} | {addition: errors([addition]) for addition in ADDITIONS}).T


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
