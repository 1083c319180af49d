"""Writes one simulated table in each format that is read, and as the CSV file that they must all equal.

Run it in this folder. It needs pandas, pyarrow, pyreadstat, openpyxl, odfpy and xlwt, and the program `readstat`.
"""

import datetime
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import xlwt
from odf import opendocument, table, text

ROWS = 40
SEXES = {1: "F", 2: "männlich"}
REFUSED = 999
# One sheet as it looks: a merged ward, a padded code, a duration, a sign, and a hidden row and column.
LOOKS: list[list[object]] = [
    ["ward", "chart", "secret", "stay", "test"],
    ["east", 1234, "x", 1.5, "+ve"],
    [None, 77, "x", 0.25, "=A1"],
]
HIDDEN_ROW: list[object] = ["west", 5, "x", 1.0, "-ve"]


def patients() -> pd.DataFrame:
    random = np.random.default_rng(1)
    rows = pd.DataFrame({"age": random.integers(20, 90, ROWS), "sex": random.choice(list(SEXES.values()), ROWS)})
    rows["sbp"] = (100 + 0.5 * rows.age + random.normal(0, 9, ROWS)).round(1)
    rows["seen"] = [datetime.date(2019, 4, 12) + datetime.timedelta(days=17 * row) for row in range(ROWS)]
    rows["note"] = [f"note {row}" + " and on" * 50 * (row == 3) for row in range(ROWS)]
    return rows.assign(**{name: rows[name].mask(random.random(ROWS) < 0.15) for name in ["age", "sex", "sbp"]})


def datasets(rows: pd.DataFrame) -> None:
    rows.astype({"age": "Int64"}).to_csv("table.csv", index=False)
    for codec in ["snappy", "zstd"]:
        rows.astype({"age": "Int16", "sbp": "float32"}).to_parquet(f"{codec}.parquet", compression=codec)
    dated = rows.assign(seen=pd.to_datetime(rows.seen), sex=rows.sex.astype("category"))
    dated.to_stata("118.dta", write_index=False, version=118, convert_dates={"seen": "td"}, convert_strl=["note"])
    coded = rows.assign(sex=rows.sex.map({label: code for code, label in SEXES.items()}), age=rows.age.fillna(REFUSED))
    labels = {"sex": SEXES, "age": {REFUSED: "refused", 20: "20 or less"}}
    for name, how in [("plain.sav", {}), ("coded.sav", {"row_compress": True}), ("zlib.sav", {"compress": True})]:
        pyreadstat.write_sav(coded, name, variable_value_labels=labels, missing_ranges={"age": [REFUSED]}, **how)
    pyreadstat.write_xport(rows.fillna({"sex": ""}), "table.xpt")
    Path("table.sas7bdat").unlink(missing_ok=True)
    # readstat needs a source that states its rows, and drops date formats.
    pyreadstat.write_dta(rows.fillna({"sex": ""}).astype({"seen": str}), "source.dta")
    subprocess.run(["readstat", "source.dta", "table.sas7bdat"], check=True)
    Path("source.dta").unlink()
    rows.to_excel("table.ods", index=False)
    book = xlwt.Workbook()
    sheet, date = book.add_sheet("Data"), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for row, cells in enumerate([list(rows), *rows.to_numpy()]):
        for column, cell in enumerate(cells):
            if pd.notna(cell):
                sheet.write(row, column, cell, date if isinstance(cell, datetime.date) else xlwt.Style.default_style)
    book.save("table.xls")


def partly_labelled() -> None:
    """A column with value labels, and in one row a code that has none."""
    random = np.random.default_rng(2)
    rows = pd.DataFrame({"sex": np.append(random.integers(1, 3, 10 * ROWS), 3)})
    rows["age"] = random.integers(20, 90, len(rows))
    rows.to_stata("partly_labelled.dta", write_index=False, version=118, value_labels={"sex": {1: "F", 2: "M"}})


def fate() -> None:
    """Value labels whose codes are not in the order of the alphabet, nor in that of their own digits."""
    random = np.random.default_rng(3)
    pain = random.integers(0, 3, 10 * ROWS)
    rows = pd.DataFrame({"pain": np.array([2, 5, 10])[pain], "fate": random.binomial(1, 0.2 + 0.25 * pain)})
    labels = {"pain": {2: "Slight", 5: "Some", 10: "Much"}, "fate": {0: "Survived", 1: "Died"}}
    pyreadstat.write_sav(rows, "fate.sav", variable_value_labels=labels, row_compress=True)


def xlsx_looks() -> None:
    book = openpyxl.Workbook()
    sheet = book.active
    for row, cells in enumerate([*LOOKS, HIDDEN_ROW], 1):
        sheet.append(cells)
        sheet[f"B{row}"].number_format, sheet[f"D{row}"].number_format = "00000000", "[h]:mm:ss"
        sheet[f"E{row}"].data_type = "s"
    sheet.merge_cells("A2:A3")
    sheet.row_dimensions[4].hidden = sheet.column_dimensions["C"].hidden = True
    book.save("looks.xlsx")
    sheet["D2"] = "=B2/1000"
    book.save("formula.xlsx")


def xls_looks() -> None:
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    styles = [xlwt.easyxf(num_format_str=own) for own in ["General", "00000000", "General", "[h]:mm:ss", "General"]]
    for row, cells in enumerate([*LOOKS, HIDDEN_ROW]):
        for column, (cell, style) in enumerate(zip(cells, styles, strict=True)):
            if cell == "east":
                sheet.write_merge(row, row + 1, column, column, cell)
            elif cell is not None:
                sheet.write(row, column, cell, style)
    sheet.row(3).hidden = sheet.col(2).hidden = True
    book.save("looks.xls")


def ods_cell(value: object) -> object:
    if value is None:
        return table.CoveredTableCell()
    if isinstance(value, float):
        return table.TableCell(valuetype="time", timevalue=f"PT{24 * value:.0f}H00M00S")
    if isinstance(value, int):
        cell, shown = table.TableCell(valuetype="float", value=value), f"{value:08}"
    else:
        cell, shown = table.TableCell(valuetype="string", numberrowsspanned=1 + (value == "east")), str(value)
    cell.addElement(text.P(text=shown))
    return cell


def ods_looks() -> None:
    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Data")
    sheet.addElement(table.TableColumn(numbercolumnsrepeated=2))
    sheet.addElement(table.TableColumn(visibility="collapse"))
    for cells in [*LOOKS, HIDDEN_ROW]:
        row = table.TableRow(visibility="filter" if cells is HIDDEN_ROW else "visible")
        for value in cells:
            row.addElement(ods_cell(value))
        sheet.addElement(row)
    book.spreadsheet.addElement(sheet)
    book.save("looks.ods")


if __name__ == "__main__":
    datasets(patients())
    partly_labelled()
    fate()
    xlsx_looks()
    xls_looks()
    ods_looks()
    pd.DataFrame({"a": np.zeros(10**8, bool)}).to_parquet("bomb.parquet", compression="zstd", row_group_size=10**8)
