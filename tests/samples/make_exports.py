"""Writes small files with the types and quirks that databases and statistics programs export, into `exports/`.

Run it in this folder. It needs pandas, pyarrow, pyreadstat, duckdb, xlsxwriter and xlwt, and LibreOffice.
"""

import subprocess
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import xlsxwriter
import xlwt

FOLDER = Path("exports")


def parquet() -> None:
    days = pd.to_datetime(["2024-01-01", "2024-07-01"])
    columns = {
        "mrn": [Decimal(110101199003070001), Decimal(110101199003070002)],
        "admitted": days.tz_localize("Europe/Berlin"),
        "sampled": days.as_unit("ns") + pd.Timedelta(123456789, "ns"),
        "stay": pd.to_timedelta(["36h", "-90s"]),
    }
    periods = {name: days.to_period(name[0].upper()) for name in ["month", "quarter", "year", "week", "day"]}
    pd.DataFrame(columns | periods | {"row": [1, 2]}).to_parquet(FOLDER / "pandas.parquet", compression="brotli")
    pd.DataFrame({"row": [1, 2]}, index=pd.RangeIndex(10, 17, 5, name="mrn")).to_parquet(FOLDER / "index.parquet")
    endless = "select * from (values (date 'infinity', timestamp '-infinity', 1)) t(ends, starts, row)"
    duckdb.sql(endless).write_parquet(str(FOLDER / "endless.parquet"))
    seen = pa.table({"seen": pa.array([-(10**10) * 10**6, 1], pa.timestamp("us")), "row": [1, 2]})
    with pq.ParquetWriter(FOLDER / "spark.parquet", seen.schema, flavor="spark", store_schema=False) as writer:
        writer.write_table(seen)
        writer.add_key_value_metadata({"org.apache.spark.version": "3.5.0"})
    duckdb.sql(
        "copy (select 0.125::decimal(3, 3) dose, 18446744073709551615::ubigint hash, interval 50 hours stay,"
        " timestamptz '2024-01-01 00:00:00+01' admitted, '123e4567-e89b-12d3-a456-426614174000'::uuid chart,"
        f" 1 as row) to '{FOLDER}/duckdb.parquet'"
    )
    flags = {f"dx{code}": np.arange(200_000) == code for code in range(60)}
    pq.write_table(pa.table(flags), FOLDER / "flags.parquet", compression="zstd", store_schema=False)


def statistics_programs() -> None:
    rows = pd.DataFrame({"visit": [1.0, 2.0], "born": [-3653.0, 366.0], "seen": [0.25, 86400.0], "row": [1, 2]})
    formats = {"visit": "TIMEPT.", "born": "YEAR4.", "seen": "DTMONYY7."}
    pyreadstat.write_xport(rows, str(FOLDER / "formats.xpt"), variable_format=formats)
    formats = {"born": "%-td", "seen": "%tC"}
    pyreadstat.write_dta(rows.assign(seen=[0.0, 1893456027e3]), str(FOLDER / "formats.dta"), variable_format=formats)
    for name, odd in [("labelled", 8), ("unlabelled", 9)]:
        smoker = [odd if row % 10 == 7 else row % 2 for row in range(100)]
        pyreadstat.write_sav(
            pd.DataFrame({"smoker": smoker, "age": 30 + np.arange(100) * 7 % 41}),
            str(FOLDER / f"{name}.sav"),
            variable_value_labels={"smoker": {0: "No", 1: "Yes", 8: "Refused"}},
            row_compress=True,
        )


def workbooks() -> None:
    with xlsxwriter.Workbook(FOLDER / "formulas.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["age", "half", "old"])
        for row, age in enumerate([50, 80], 1):
            sheet.write_row(row, 0, [age, f"=A{row + 1}/2"])
            sheet.write_formula(row, 2, f"=N(A{row + 1}>65)", value=int(age > 65))
    formulas, shares = xlwt.Workbook(), xlwt.Workbook()
    for book, cells, code in [(formulas, [xlwt.Formula("A2/2")] * 2, "0"), (shares, [0.07, 0.4837], "0%")]:
        sheet = book.add_sheet("Data")
        for row, (age, cell) in enumerate([("age", "half"), *zip([50, 80], cells, strict=True)]):
            sheet.write(row, 0, age)
            sheet.write(row, 1, cell, xlwt.easyxf(num_format_str=code))
    formulas.save(FOLDER / "formulas.xls")
    shares.save(FOLDER / "shares.xls")
    for kind in ["ods", "xlsx"]:
        subprocess.run(["soffice", "--headless", "--convert-to", kind, "shares.xls"], cwd=FOLDER, check=True)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    parquet()
    statistics_programs()
    workbooks()
