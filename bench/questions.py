"""What further questions cost, and how standing programs and slow links hold up: the figures of docs/performance.md. Needs Linux."""

import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from jobs import correlated, main, relayed_study, run
from relay import Link
from tables import dealt, write_sites

QUESTIONS = 100
CODES = 30
FEWEST_ROWS = 20
DEATH = "[[regression]]\noutcome = 'died'\nterms = ['age', 'sex', 'sbp']\n"
STROKE = "[[regression]]\noutcome = 'ID14'\nterms = ['RXASP', 'AGE', 'SEX', 'RSBP']\n"
IDLE_SECONDS = 30


def patients(count: int) -> pd.DataFrame:
    random = np.random.default_rng(1)
    age = random.normal(60, 12, count)
    sbp = random.normal(100 + age / 2, 12)
    died = random.random(count) < 1 / (1 + np.exp(1 - 0.03 * (age - 60) - 0.02 * (sbp - 130)))
    recorded = np.where(random.random(count) < 0.2, np.nan, sbp)
    sex = random.choice(["F", "M"], count)
    return pd.DataFrame({"age": age, "sex": sex, "sbp": recorded, "died": died.astype(int)}).round(1)


def written(name: str, text: str) -> Path:
    Path(name).write_text(text)
    return Path(name)


def compare(name: str, tables: list[Path], question: str, plan: str = "") -> None:
    """A study with the regression in its plan, beside one without that is asked for it, twice."""
    planned, bare = (
        run("simulator", "run", "--out", f"{name}.out", "--plan", written("plan.toml", text), *tables)
        for text in (plan + question, plan)
    )
    first, second = (
        run("simulator", "ask", "--out", f"{name}.out", written(f"{nth}.toml", question), *tables).seconds
        for nth in ("first", "second")
    )
    print(
        f"{name}, {len(tables)} sites: a study with the regression {planned.seconds:.1f} s, without {bare.seconds:.1f} s;"
        f" the first question {first:.1f} s, the second {second:.1f} s"
    )


def stroke() -> None:
    if "HTREE_DATA" not in os.environ:
        return print("the stroke trial is left out, because HTREE_DATA does not name the folder of real tables")
    path = Path(os.environ["HTREE_DATA"], "ist", "IST_corrected.csv")
    rows = pd.read_csv(path, encoding="latin1", dtype=str, keep_default_na=False)
    countries = rows.pop("COUNTRY")
    sites = countries.where(countries.map(countries.value_counts()) >= FEWEST_ROWS, "other")
    compare("stroke", write_sites("stroke", rows, sites), STROKE, "skip = ['NCCODE']\n")


def codes() -> None:
    for count in (1200, 6000):
        compare_codes(count)


def compare_codes(count: int) -> None:
    rows, random = patients(count), np.random.default_rng(2)
    flags = pd.DataFrame(random.random((count, CODES)) < random.uniform(0.005, 0.03, CODES), dtype=float)
    labels = pd.DataFrame(random.integers(8, size=flags.shape)).map(lambda code: f"K{code}")
    unrelated = {
        "no-codes": pd.DataFrame(),
        "flags": flags,
        "flags-with-gaps": flags.mask(random.random(flags.shape) < 0.1),
        "labels-with-gaps": labels.mask(random.random(flags.shape) < 0.9),
    }
    for kind, columns in unrelated.items():
        name = f"{count}-{kind}"
        compare(name, write_sites(name, rows.join(columns.add_prefix("code")), dealt(rows, 3)), DEATH)


@contextmanager
def consortium(tables: list[Path]) -> Iterator[list[int]]:
    """A coordinator and its sites, which stay and approve any question. Gives their process ids once all have their results."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        run("coordinator", "init", "study", "--port", str(free.getsockname()[1]))
    lines = [["coordinator", "serve", "study", "--stay"]]
    for table in tables:
        run("coordinator", "invite", "study", table.stem)
        files = ["--data", str(table), "--invite", f"{table.stem}.invite"]
        lines.append(["site-agent", *files, "--policy", str(written("any.toml", "approve = 'any'")), "--stay"])
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    started = [
        subprocess.Popen(line, env=direct, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) for line in lines
    ]
    try:
        while not all(table.with_suffix(".report.html").exists() for table in tables):
            if any(process.poll() is not None for process in started):
                raise SystemExit("the study failed")
            time.sleep(0.1)
        yield [process.pid for process in started]
    finally:
        for process in started:
            process.kill()


def footprint(process: int) -> str:
    pages = int(Path(f"/proc/{process}/statm").read_text().split()[1])
    return f"{pages * os.sysconf('SC_PAGE_SIZE') / 1e6:.0f} MB, {len(os.listdir(f'/proc/{process}/fd'))} files"


def processor_seconds(process: int) -> float:
    return sum(map(int, Path(f"/proc/{process}/stat").read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")


def standing() -> None:
    rows = patients(6000).head(1500)
    with consortium(write_sites("standing", rows, dealt(rows, 3))) as processes:
        start = time.monotonic()
        for number in range(1, QUESTIONS + 1):
            question = written(f"question-{number}.toml", f"{DEATH}where = 'age > {30 + number / 5}'")
            run("coordinator", "ask", "study", question)
            if number in (1, 10, 25, 50, 75, QUESTIONS):
                time.sleep(2)
                print(
                    f"after {number} questions, {time.monotonic() - start:.0f} s:", "; ".join(map(footprint, processes))
                )
        before = list(map(processor_seconds, processes))
        time.sleep(IDLE_SECONDS)
        used = (f"{processor_seconds(process) - then:.2f} s" for process, then in zip(processes, before, strict=True))
        print(f"idle for {IDLE_SECONDS} s:", ", ".join(used))


def links() -> None:
    rows = correlated(600, 400)
    tables, plan = write_sites("wide", rows, dealt(rows, 2)), written("wide.toml", "[training]\nrounds = 1")
    for kilobits in (512, 128):
        link = Link(bits_per_second=1000 * kilobits, round_trip=0.1)
        print(f"400 columns at {kilobits} kbit/s:", relayed_study(Path(f"{kilobits}"), tables, plan, link))


if __name__ == "__main__":
    main(__doc__, stroke, codes, standing, links)
