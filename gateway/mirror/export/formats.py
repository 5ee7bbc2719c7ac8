"""Encodes rows as CSV or XLSX, so that no text becomes a formula and no amount is rounded."""

import codecs
import csv
import io
from collections.abc import Callable, Iterable, Sequence
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import IO, Any

import xlsxwriter

from gateway.mirror.export.columns import Cell
from gateway.model.errors import LimitExceeded

# A spreadsheet in Chinese or Japanese also takes the full-width forms.
_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")


class Csv:
    """Encodes CSV as spreadsheets read it: RFC 4180, in UTF-8 with a byte-order mark."""

    def __init__(self, decimal_mark: str) -> None:
        """Where a comma is the decimal mark, spreadsheets expect a semicolon between cells."""
        self._separator = ";" if decimal_mark == "," else ","
        self._encoders: dict[type, Callable[[Any], object]] = {
            Decimal: lambda number: f"{number:f}".replace(".", decimal_mark),
            date: date.isoformat,
            bool: ("false", "true").__getitem__,
            int: str,
        }

    def start(self, header: Sequence[str]) -> bytes:
        return codecs.BOM_UTF8 + self.encode([header])

    def encode(self, rows: Iterable[Sequence[Cell]]) -> bytes:
        buffer, encoder_of = io.StringIO(), self._encoders.get
        csv.writer(buffer, delimiter=self._separator, quoting=csv.QUOTE_ALL).writerows(
            [
                cell
                if cell is None or (type(cell) is str and cell[:1].isalnum() and "\0" not in cell)
                else encoder_of(type(cell), _as_text)(cell)
                for cell in row
            ]
            for row in rows
        )
        return buffer.getvalue().encode()


def _as_text(cell: object) -> str:
    text = str(cell).replace("\0", "")  # A spreadsheet would drop it, and read what follows.
    is_formula = text.lstrip().startswith(_FORMULA_STARTS) or text[:1] in ("\t", "\r", "\n")
    return f"'{text}" if is_formula else text


MAX_ROWS = 1_048_575
"""A sheet holds so many rows below its header."""

_MAX_DIGITS = 15
_MAX_TEXT = 32_767
_FIRST_DAY = date(1900, 3, 1)  # Excel knows no earlier year, and counts a 29 February 1900.
_COLUMN_WIDTH = 16


def check_row_count(count: int) -> None:
    if count > MAX_ROWS:
        what = "There are more rows than a sheet holds; narrow the filter, or ask for CSV"
        raise LimitExceeded(what, "max_sheet_rows", MAX_ROWS)


class Sheet:
    """A workbook of one sheet, built on disk so that memory stays flat."""

    def __init__(self, file: IO[bytes], folder: Path, name: str, header: Sequence[str]) -> None:
        """XlsxWriter reopens its working files by name, so they need a folder."""
        options = {"constant_memory": True, "tmpdir": str(folder), "use_zip64": True}
        self._file = file
        self._book = xlsxwriter.Workbook(file, options)
        self._sheet = self._book.add_worksheet(name)
        self._formats: dict[str, Any] = {}
        self._width, self._row = len(header), 0
        self._sheet.set_column(0, self._width - 1, _COLUMN_WIDTH)
        self._sheet.write_row(0, 0, header, self._book.add_format({"bold": True}))
        self._sheet.freeze_panes(1, 0)

    def add(self, rows: Iterable[Sequence[Cell]]) -> None:
        for row in rows:
            self._row += 1
            check_row_count(self._row)
            for column, cell in enumerate(row):
                if cell is not None:
                    self._write(column, cell)

    def finish(self) -> int:
        """Closes the workbook, and returns the file's size."""
        self._sheet.autofilter(0, 0, self._row, self._width - 1)
        self._book.close()
        return self._file.tell()

    def abandon(self) -> None:
        if rows := self._sheet.row_data_fh:
            rows.close()

    def _write(self, column: int, cell: str | int | Decimal | date) -> None:
        sheet, at = self._sheet, (self._row, column)
        if isinstance(cell, Decimal) and _is_exact_in_excel(cell):
            places = max(0, -int(cell.as_tuple().exponent))
            sheet.write_number(*at, cell, self._format(f"0.{'0' * places}".removesuffix(".")))
        elif isinstance(cell, date) and cell >= _FIRST_DAY:
            sheet.write_datetime(*at, cell, self._format("yyyy-mm-dd"))
        elif isinstance(cell, bool):
            sheet.write_boolean(*at, cell)
        elif isinstance(cell, int):
            sheet.write_number(*at, cell)
        else:
            self._write_text(column, f"{cell:f}" if isinstance(cell, Decimal) else str(cell))

    def _write_text(self, column: int, text: str) -> None:
        if len(text) * 2 > _MAX_TEXT and len(units := text.encode("utf-16-le")) > 2 * _MAX_TEXT:
            text = units[: 2 * _MAX_TEXT - 2].decode("utf-16-le", "ignore") + "…"
        if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for markup.
            self._sheet.write_rich_string(self._row, column, *text[:2], text[2:], self._format("@"))
        else:  # The format keeps it text also when someone edits the cell.
            self._sheet.write_string(self._row, column, text, self._format("@"))

    def _format(self, code: str) -> Any:
        if code not in self._formats:
            self._formats[code] = self._book.add_format({"num_format": code})
        return self._formats[code]


def _is_exact_in_excel(number: Decimal) -> bool:
    digits = "".join(map(str, number.as_tuple().digits)).strip("0")
    return len(digits) <= _MAX_DIGITS and number.adjusted() < _MAX_DIGITS
