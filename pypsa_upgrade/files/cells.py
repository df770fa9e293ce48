"""The cells of a CSV file or a workbook, however it was saved."""

import codecs
import csv
import io
import logging
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from pypsa_upgrade.errors import UpgradeError, listed

logger = logging.getLogger(__name__)

MOST_BYTES = 50_000_000
MOST_UNPACKED_BYTES = 200_000_000
MOST_ROWS = 500_000
MOST_COLUMNS = 200
HEADER_WITHIN = 100  # rows from the top
ADVICE = "name another code page with encoding= or --encoding"
DELIMITERS = ",;\t|"
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]

Row = tuple[int, list[Any]]  # its number in the file, and its cells


class Cells(NamedTuple):
    header: list[str]  # in lower case, with underscores for spaces
    rows: list[Row]  # below the header, without the empty ones
    delimiter: str | None


def folded(heading: object) -> str:
    return "_".join(
        str(heading if heading is not None else "").replace("\ufeff", "").lower().split()
    )


def read_cells(path: Path, required: list[str], encoding: str | None) -> Cells:
    """The table whose header has the required columns."""
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise UpgradeError(f"Cannot read {path}: {error.strerror}") from error
    try:
        if len(data) > MOST_BYTES:
            raise UpgradeError(f"it is larger than the limit of {MOST_BYTES // 10**6} MB")
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise UpgradeError("it is an old or a protected Excel file; save it as xlsx or CSV")
        if data.startswith(b"PK\x03\x04"):
            return _from_workbook(data, required)
        return _from_text(_decoded(data, path, encoding), required)
    except (UpgradeError, csv.Error) as error:
        raise UpgradeError(f"Cannot read {path}: {error}") from error


def _decoded(data: bytes, path: Path, stated: str | None) -> str:
    """A byte-order mark tells the encoding, else the user, else the bytes."""
    known = next((encoding for mark, encoding in MARKS if data.startswith(mark)), stated)
    if known is None and b"\0" in data[:200]:
        known = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    for encoding in ["utf-8", "cp1252"] if known is None else [known]:
        try:
            text = data.decode(encoding)
        except (LookupError, TypeError) as error:
            raise UpgradeError(f"unknown encoding {encoding!r}; one is 'cp1250'") from error
        except UnicodeError as error:
            row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            continue
        if encoding == "cp1252" and known is None:
            logger.warning("%s is not UTF-8, so it is read as Windows-1252; %s.", path, ADVICE)
        return text.rstrip("\x1a\0")
    if known is not None:
        raise UpgradeError(f"row {row} is no text in {known}; {ADVICE}")
    raise UpgradeError(
        f"it is neither a workbook nor text in UTF-8, UTF-16 or Windows-1252 (row {row}); {ADVICE}"
    )


def _from_text(text: str, required: list[str]) -> Cells:
    if text.count("\n") > 4 * MOST_ROWS:
        raise _too_long()

    def rows(delimiter: str) -> Iterator[Row]:
        lines = io.StringIO(text, newline=None)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            yield from ((reader.line_num, cells) for cells in reader)
        except csv.Error as error:
            raise UpgradeError(f"row {reader.line_num}: {error}; is a quote left open?") from error

    tops = {delimiter: list(islice(rows(delimiter), HEADER_WITHIN)) for delimiter in DELIMITERS}
    delimiter, start = _find_header(tops, required)
    body = list(islice(rows(delimiter), start, None))
    for number, cells in body[1:]:
        if any(cell.count("\n") and cell.count(delimiter) >= len(required) - 1 for cell in cells):
            raise UpgradeError(f"row {number}: a quote above it is left open, and swallows rows")
        if len(cells) > len(body[0][1]) and delimiter == "," and "".join(cells).strip():
            raise UpgradeError(
                f"row {number} has more cells than the header; is there a decimal comma?"
            )
    return _table(body, delimiter)


def _from_workbook(data: bytes, required: list[str]) -> Cells:
    import openpyxl

    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > MOST_UNPACKED_BYTES
        ):
            raise UpgradeError(
                f"it unpacks to more than the limit of {MOST_UNPACKED_BYTES // 10**6} MB"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
                for only in (True, False)
            )
            tops = {s.title: list(islice(_sheet_rows(s), HEADER_WITHIN)) for s in values.worksheets}
            title, start = _find_header(tops, required)
            return _table(islice(_calculated(values[title], formulas[title]), start, None), None)
    except UpgradeError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise UpgradeError(f"it is not a readable xlsx workbook ({error})") from error


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # the stated size may be wrong either way
    return ((number, list(cells)) for number, cells in enumerate(sheet.values, 1))


def _calculated(values: Any, formulas: Any) -> Iterator[Row]:
    values.reset_dimensions()
    for cells, (number, written) in zip(values.rows, _sheet_rows(formulas), strict=True):
        for cell, formula in zip(cells, written, strict=False):
            # A formula that gave empty text is marked as text; one never calculated is not.
            if cell.value is None and formula is not None and cell.data_type == "n":
                raise UpgradeError(
                    f"row {number} has a formula with no result; open and save the file in Excel"
                )
        yield number, [cell.value for cell in cells]


def _find_header(tops: dict[str, list[Row]], required: list[str]) -> tuple[str, int]:
    """Which delimiter or sheet has the header, and how many rows stand above it."""
    missing = {
        (key, at): [column for column in required if column not in headings]
        for key, rows in tops.items()
        for at, (_, cells) in enumerate(rows)
        for headings in [set(map(folded, cells[: 2 * MOST_COLUMNS]))]
    }
    found = dict(reversed([place for place, absent in missing.items() if not absent]))
    if len(found) > 1:
        raise UpgradeError(
            f"sheets {listed(map(repr, reversed(found)))} each hold a table; keep one"
        )
    if not found:
        fewest = min(missing.values(), key=len, default=required)
        raise UpgradeError(
            f"no header row has the columns {listed(required)}: {listed(fewest)} is missing"
        )
    return found.popitem()


def _table(rows: Iterable[Row], delimiter: str | None) -> Cells:
    kept: list[Row] = []
    for number, cells in rows:
        while cells and not folded(cells[-1]):
            cells.pop()
        if len(cells) > MOST_COLUMNS:
            raise UpgradeError(f"row {number} has more than the limit of {MOST_COLUMNS} columns")
        if len(kept) > MOST_ROWS or number > 4 * MOST_ROWS:
            raise _too_long()
        if cells:
            kept.append((number, cells))
    header = [folded(cell) for cell in kept[0][1]]
    return Cells(header, kept[1:], delimiter)


def _too_long() -> UpgradeError:
    return UpgradeError(f"it has more than the limit of {MOST_ROWS:,} rows")
