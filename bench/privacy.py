"""Prints the table of accuracy against epsilon in docs/security.md."""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from tables import HIDDEN, read

NUMBERS = ["age", "kappa", "lambda", "flc.grp", "creatinine", "futime"]
SITES = {"a": 2000, "b": 2000, "c": 2000, "small": 60}
NEW_ROWS = 1800
EPSILONS = [0.3, 1, 3, 8]


def errors(simulator: Path, table: pd.DataFrame, seed: int, folder: Path) -> dict[str, list[float]]:
    """For each method, the nrmse on new rows with the models of the small site and of a large one."""
    rng, first = np.random.default_rng(seed), NEW_ROWS
    table = table.sample(frac=1, random_state=rng).reset_index(drop=True)
    shown, truth = table.mask(rng.random(table.shape) < HIDDEN), table[:NEW_ROWS]
    shown[:NEW_ROWS].to_csv(folder / "new.csv", index=False)
    for site, rows in SITES.items():
        shown[first : first + rows].to_csv(folder / f"{site}.csv", index=False)
        first += rows

    def run(program: str, *words: str) -> None:
        subprocess.run([simulator.with_name(program), *words], cwd=folder, check=True, capture_output=True)

    def study(plan: str, *words: str) -> None:
        (folder / "plan.toml").write_text(f"seed = {seed}\ncontinuous = {NUMBERS}\n{plan}")
        run("simulator", "run", "--out", "out", "--plan", "plan.toml", *words)

    def error(site: str) -> float:
        model = ["--model", "out/model.safetensors", "--site", f"out/{site}.site.safetensors"]
        run("site-agent", "impute", *model, "--data", "new.csv", "--out", "filled.csv")
        squares = (pd.read_csv(folder / "filled.csv") - truth) ** 2 / truth.var()
        return float(np.sqrt(squares.where(shown[:NEW_ROWS].isna()).mean().mean()))

    nrmse: dict[str, list[float]] = {"alone": []}
    for site in ("small", "a"):
        study("", "--pooled", f"{site}.csv")
        nrmse["alone"].append(error(site))
    private_plans = {f"epsilon {epsilon}": f"privacy.epsilon = {epsilon}" for epsilon in EPSILONS}
    for method, plan in (private_plans | {"no noise": ""}).items():
        study(plan, *(f"{site}.csv" for site in SITES))
        nrmse[method] = [error("small"), error("a")]
    return nrmse


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("simulator", type=Path, help="the path of the simulator program")
    parser.add_argument("--seeds", type=int, default=3, help="how many seeds to average")
    arguments = parser.parse_args()
    table = read("survival", "flchain")[NUMBERS]
    with tempfile.TemporaryDirectory() as folder:
        runs = [errors(arguments.simulator.resolve(), table, seed, Path(folder)) for seed in range(arguments.seeds)]
    nrmse = pd.concat(pd.DataFrame(run, index=["small", "large"]).T for run in runs).groupby(level=0, sort=False).mean()
    gains = nrmse["small"]["alone"] - nrmse["small"]
    print(nrmse.assign(kept=gains / gains["no noise"]).round(3).to_string())


if __name__ == "__main__":
    main()
