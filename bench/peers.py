"""Other imputers, on the cells that `simulator trial --out` wrote. They get all rows pooled, and each row's site."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import ensemble

FOREST_SWEEPS = 3


def is_categorical(name: str) -> bool:
    return not name.startswith("number")


def boosted_trees(shown: pd.DataFrame) -> pd.DataFrame:
    """One model for each column. The trees take the other columns' missing values as they are."""
    filled = shown.copy()
    for name, cells in shown.items():
        recorded = cells.notna()
        if recorded.all():
            continue
        inputs = shown.drop(columns=name)
        inputs = inputs.loc[:, inputs[recorded].nunique() > 1]
        kind = (
            ensemble.HistGradientBoostingClassifier if is_categorical(name) else ensemble.HistGradientBoostingRegressor
        )
        trees = kind(
            learning_rate=0.06,
            max_leaf_nodes=12,
            l2_regularization=5,
            max_features=0.5,
            categorical_features=[is_categorical(other) for other in inputs],
            early_stopping=False,
            random_state=0,
        )
        filled.loc[~recorded, name] = trees.fit(inputs[recorded], cells[recorded]).predict(inputs[~recorded])
    return filled


def chained_forests(shown: pd.DataFrame) -> pd.DataFrame:
    """The scheme of missForest (Stekhoven and Bühlmann, 2012)."""
    filled = shown.fillna(
        {name: cells.mode()[0] if is_categorical(name) else cells.mean() for name, cells in shown.items()}
    )
    missing = shown.isna()
    for name in list(missing.columns[missing.any()]) * FOREST_SWEEPS:
        kind = ensemble.RandomForestClassifier if is_categorical(name) else ensemble.RandomForestRegressor
        forest = kind(n_estimators=50, max_features=0.33, min_samples_leaf=4, random_state=0)
        inputs, recorded = filled.drop(columns=name), ~missing[name]
        filled.loc[~recorded, name] = forest.fit(inputs[recorded], shown[name][recorded]).predict(inputs[~recorded])
    return filled


PEERS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {"boosted": boosted_trees, "forests": chained_forests}


def errors(folder: Path, peer: str) -> dict[str, float]:
    """`nrmse` and `wrong` as the trial measures them, so without gold columns."""
    shown, truth = (pd.read_csv(folder / f"{name}.csv") for name in ("shown", "truth"))
    shown = shown.loc[:, shown.nunique() > 1]
    hidden = truth[shown.columns].where(shown.isna())
    misses = PEERS[peer](shown) - hidden
    numbers, categories = misses.filter(regex=r"^number\.\d+$"), misses.filter(regex=r"^label\.\d+$").stack().dropna()
    squares = (numbers**2).mean() / truth[numbers.columns].var(ddof=0)
    return {"nrmse": float(np.sqrt(squares.mean())), "wrong": float((categories != 0).mean())}
