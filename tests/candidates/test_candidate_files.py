"""Each form of a file gives the clean file's table, or a message that names the cause."""

import openpyxl
import pandas as pd
import pytest
from grids import pypsa_chain
from hypothesis import given, settings
from hypothesis import strategies as st

from pypsa_upgrade import UpgradeError
from pypsa_upgrade.files import cells
from pypsa_upgrade.files.tables import read_table

pytestmark = pytest.mark.once
ROWS = [
    ["component", "name", "option", "cost", "r", "num_parallel", "active"],
    ["Line", "l1", "Stra\u00dfe \u20ac", 1200.5, 0.125, None, True],
    ["Line", "NA", "007", 17.0, None, 2, None],
]


def text(delimiter=",", point=".", newline="\n", rows=ROWS):
    def cell(value):
        return str(value).replace(".", point) if isinstance(value, float) else str(value or "")

    return "".join(delimiter.join(map(cell, row)) + newline for row in rows)


def read(tmp_path, content):
    path = tmp_path / "prices"
    if isinstance(content, openpyxl.Workbook):
        content.save(path)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    n = pypsa_chain()
    n.lines.index = pd.Index(["l1", "NA"], name="name")
    n.upgrade.add_candidates(path)
    return n.upgrade.candidates


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return book


SHOUTING = [[f" {heading.upper().replace('_', ' ')} " for heading in ROWS[0]], *ROWS[1:]]
FORMS = {
    "plain": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "cp1252": text(";", ",", "\r\n").encode("cp1252"),
    "utf-16": text("\t").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-be"),
    "old Mac": text(newline="\r"),
    "letter case": text(rows=SHOUTING).replace("Line", "LINE"),
    "title": 'Prices, 2030; "net"\n\n' + text(";", ","),
    "separator hint": "sep=;\n" + text(";"),
    "empty rows": text(newline="\n,,,\n\n"),
    "spaces": text(" , "),
    "empty first column": text(";", rows=[[None, *row, None] for row in ROWS]),
    "thousands point": text(";", ",").replace("1200", "1.200"),
    "thousands comma": text().replace("1200.5", '"1,200.50"'),
    "quoted decimal comma": text().replace("1200.5", '"1200,5"').replace("0.125", '"0,125"'),
    "workbook": workbook(ROWS),
    "workbook with a title": workbook([["Notes"]], [["Prices"], [], *SHOUTING[:2], [], ROWS[2]]),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_reads_like_the_clean_file(tmp_path, form):
    table = read(tmp_path, FORMS[form])
    assert table.index.tolist() == [0, 1]
    assert [
        table.columns.tolist(),
        *table.astype(object).where(table.notna(), None).to_numpy().tolist(),
    ] == ROWS


@pytest.mark.parametrize("labels", [["b", "a"], [7, 3], ["01", "1"]])
@pytest.mark.parametrize("heading", [None, "Label", "project"])
def test_labels(tmp_path, labels, heading):
    table = pd.DataFrame(ROWS[1:], pd.Index(labels, name=heading), ROWS[0])
    assert read(tmp_path, table.to_csv()).index.tolist() == labels


BAD = {
    "row 2: cost '1.200' is ambiguous": "component;name;cost;num_parallel\nLine;l1;1.200;2\n",
    "row 2: cost '1,200' is ambiguous": 'component,name,cost,num_parallel\nLine,l1,"1,200",2\n',
    "row 2 has more cells than the header": text(point=","),
    "row 5: cost must be a finite number, not 'n/a'": "title\n\n" + text().replace("17.0", "n/a"),
    "cost is missing": text().replace("cost", "price"),
    "column 'r' appears twice": text().replace("active", "R"),
    "without a heading": text(";").replace("active", ""),
    "quote above it is left open": text().replace("Stra", '"Stra'),
    "no row below the header": text(rows=ROWS[:1]),
    "no header row": "",
    "each hold a table": workbook(ROWS, ROWS),
    "row 2 has a formula with no result": workbook([ROWS[0], ["Line", "l1", "", 1, "=1/8"]]),
    "not a readable xlsx": b"PK\x03\x04 cut short",
    "old or a protected Excel file": b"\xd0\xcf\x11\xe0",
    "neither a workbook nor text": b"\x81\x8d\x90",
    "limit of 200 columns": text(";") + "x;" * 300,
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_file_names_the_cause(tmp_path, cause):
    with pytest.raises(UpgradeError, match=cause):
        read(tmp_path, BAD[cause])


def test_oversized_file_is_refused(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(cells.MOST_BYTES + 1)
    with pytest.raises(UpgradeError, match="limit of 50 MB"):
        pypsa_chain().upgrade.add_candidates(tmp_path / "large.csv")


@settings(derandomize=True, database=None, max_examples=60, deadline=None)
@given(
    st.lists(st.integers(0, 10**9), min_size=1, max_size=4),
    st.integers(0, 4),
    st.booleans(),
    st.booleans(),
)
def test_numbers_are_read_right_or_refused(tmp_path_factory, digits, decimals, grouped, german):
    values = [number / 10**decimals for number in digits]
    marks = str.maketrans(",.", ".,") if german else {}
    written = [f"{value:{',' * grouped}.{decimals}f}".translate(marks) for value in values]
    path = tmp_path_factory.mktemp("numbers") / "numbers.csv"
    path.write_text("name;cost\n" + "".join(f"a;{number}\n" for number in written))
    try:
        assert read_table(path, ["name", "cost"], {"cost"}, []).cost.tolist() == pytest.approx(
            values
        )
    except UpgradeError as error:
        assert "ambiguous" in str(error)
