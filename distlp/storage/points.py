"""Tables of points: CSV, Parquet, or NumPy's own format. They are read whole, as every rank needs all of them."""

import csv
import io
import logging
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distlp.messages.errors import InputError
from distlp.messages.progress import Meter
from distlp.messages.wording import counted
from distlp.model.clouds import Clouds
from distlp.model.pieces import Floats
from distlp.options import COSTS
from distlp.storage.compression import Unreadable, decompressed
from distlp.storage.parquet.table import Table
from distlp.storage.stores.location import Location
from distlp.storage.stores.pipes import blocks_of
from distlp.storage.text.blocks import BLOCK_BYTES, decode, plain_text

logger = logging.getLogger(__name__)

_LABELS = re.compile(r"|name|id|label|index|unnamed: \d+|__index_level_\d+__")
_LIKE_A_MASS = ("masses", "weight", "weights", "supply", "demand")
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


class _Points(NamedTuple):
    columns: dict[str, Floats]
    """The coordinates, by name or else by number."""
    masses: Floats | None
    has_names: bool


def read_clouds(files: tuple[Location, Location], cost: str | Location, meter: Meter) -> Clouds:
    """A `cost` that is a place holds a matrix. The tables may then have masses alone."""
    first, second = tables = [_read(file, meter) for file in files]
    masses, labels = (first.masses, second.masses), (str(files[0]), str(files[1]))
    for file, table in zip(files, tables, strict=True):
        _describe(file, table, has_matrix=isinstance(cost, Location))
    if isinstance(cost, Location):
        counts = [next(iter(each.columns.values()), each.masses) for each in tables]
        return Clouds.checked((counts[0], counts[1]), masses, _read_matrix(cost), labels)
    by_name = first.has_names and second.has_names
    for file, table in zip(files, tables, strict=True):
        if not table.columns:
            raise InputError(f"{file}: has no coordinates; add a column for each, or give a matrix of costs")
    if by_name and first.columns.keys() != second.columns.keys():
        names = [", ".join(each.columns) for each in tables]
        raise InputError(f"{files[0]} has the coordinates {names[0]}, and {files[1]} has {names[1]}; name them alike")
    ordered = [second.columns[name] for name in (first.columns if by_name else second.columns)]
    return Clouds.checked((np.column_stack([*first.columns.values()]), np.column_stack(ordered)), masses, cost, labels)


def _describe(file: Location, table: _Points, *, has_matrix: bool) -> None:
    """Any column that is not known is a coordinate, so a misread table would otherwise go unnoticed."""
    masses, count = "equal masses" if table.masses is None else "masses", len(table.columns)
    names = "coordinates " + ", ".join([*table.columns][:4]) + ", ..." * (count > 4)
    coordinates = names if table.has_names else counted(count, "coordinate")
    logger.info("%s: %s", file, masses if has_matrix else f"{coordinates}; {masses}")
    if has_matrix and table.masses is None and count == 1:
        logger.warning("%s: its one column is not used; if it holds the masses, give it as a column named mass", file)


def _read_matrix(file: Location) -> Any:
    if not file.exists():
        raise InputError(f"cost is {str(file)!r}; choose one of {', '.join(COSTS)}, or name a .npy file with a matrix")
    return _loaded(file, file.path if file.is_local else io.BytesIO(_bytes_of(file)))


def _loaded(file: Location, content: str | io.BytesIO) -> Any:
    try:
        array = np.load(content, mmap_mode="r" if isinstance(content, str) else None, allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, OSError):
        array = None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
        raise InputError(f"{file}: is not an array of numbers, or is damaged; write it with numpy.save")
    return array


def _bytes_of(file: Location) -> bytes:
    with file.open_to_read() as stream:
        return stream.read()


def _read(file: Location, meter: Meter) -> _Points:
    if not file.is_pipe and file.is_dir():
        parts = [_from_parquet(each.location, _bytes_of(each.location)) for each in Table.open(file, ()).files]
        try:
            return _of_table(file, pa.concat_tables(parts, promote_options="permissive"), None)
        except pa.ArrowException:
            raise InputError(f"{file}: has no Parquet files, or some whose columns differ; write it again") from None
    content = b"".join(blocks_of(file, meter)) if file.is_pipe else _bytes_of(file)
    if content.startswith(b"PAR1"):
        return _of_table(file, _from_parquet(file, content), None)
    if content.startswith(b"\x93NUMPY"):
        if (array := _loaded(file, io.BytesIO(content))).ndim not in (1, 2) or not array.size:
            raise InputError(f"{file}: has shape {array.shape}; give a row of coordinates for each point")
        return _Points({str(k): each for k, each in enumerate(array.reshape(len(array), -1).T)}, None, False)
    try:
        text = decode(b"".join(plain_text(decompressed(io.BytesIO(content), BLOCK_BYTES))))
    except Unreadable as error:
        raise InputError(f"{file}: {error}") from None
    return _from_text(file, text)


def _from_parquet(file: Location, content: bytes) -> pa.Table:
    import pyarrow.parquet as pq

    try:
        table = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True).read()
    except (pa.ArrowException, OSError, UnicodeDecodeError):
        raise InputError(f"{file}: damaged, or not Parquet; restore the file") from None
    with suppress(ValueError, TypeError, KeyError):  # pandas says which columns were a frame's index
        return table.drop_columns(
            [each for each in table.schema.pandas_metadata["index_columns"] if each in table.column_names]
        )
    return table


def _from_text(file: Location, text: str) -> _Points:
    """Fields are parted by tabs, semicolons, commas or else blanks. Beside the first two, a comma is a decimal one."""
    import pyarrow.csv

    if not (first := re.search(r"^.*\S.*$", text, re.MULTILINE)) or "\0" in text:
        raise InputError(f"{file}: is empty, or is no table; give CSV, Parquet or .npy with a row for each point")
    if remark := re.match(r"\s*#[# \t]*(?=\S)", text):  # as NumPy writes the names
        return _from_text(file, "\n" * remark[0].count("\n") + text[remark.end() :])
    if stated := re.fullmatch(r"sep=(.)\s*", first[0]):  # as spreadsheets write it
        return _from_text(file, text[: first.start()] + text[first.end() :].replace(stated[1], ";"))
    delimiter = next((each for each in "\t;," if each in first[0]), " ")
    text = re.sub(r"^[ \t\r,;]+$", "", text, flags=re.MULTILINE)  # a spreadsheet's empty rows
    if delimiter == " ":
        text = re.sub(r"^ | (?=\r?$)", "", re.sub(" +", " ", text), flags=re.MULTILINE)
    head = next(csv.reader([text.lstrip("\r\n").partition("\n")[0].rstrip("\r")[:131_000]], delimiter=delimiter))
    has_names = not all(re.match(_NUMBER, each.strip().replace(",", ".")) for each in head)
    if len(head) > 1 and head == [str(k) for k in range(len(head))]:
        logger.warning(
            "%s: its first line is taken for a point; if pandas wrote it as a header, name the columns", file
        )
    lines = np.flatnonzero(pc.binary_length(pc.utf8_trim_whitespace(pc.split_pattern([text], "\n").flatten()))) + 1
    ragged, numbers = list[int](), [str(k) for k in range(len(head))]

    def note(row: Any) -> str:
        ragged.append(row.number)
        return "error"

    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode() + b"\n"),
            pyarrow.csv.ReadOptions(column_names=numbers, use_threads=False, block_size=1 << 24),
            pyarrow.csv.ParseOptions(delimiter=delimiter, invalid_row_handler=note),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(numbers, pa.string())),
        )
    except pa.ArrowException:
        place = f"{file}:{lines[min(ragged[0], lines.size) - 1]}" if ragged else str(file)
        raise InputError(f"{place}: a line does not have the {len(head)} fields of the first; correct it") from None
    columns = (pc.utf8_trim_whitespace(each) for each in table[has_names:].columns)
    columns = (pc.replace_substring(each, ",", ".") if delimiter in "\t;" else each for each in columns)
    table = pa.Table.from_arrays(list(columns), head if has_names else numbers)
    return _of_table(file, table, lines[has_names:])._replace(has_names=has_names)


def _of_table(file: Location, table: pa.Table, lines: Any) -> _Points:
    """`lines` are those of a text file's records."""
    columns = dict[str, Floats]()
    for spelled, column in zip(table.column_names, table.columns, strict=True):
        if _LABELS.fullmatch(name := spelled.strip().lstrip("# ").lower()):
            continue
        if name in columns:
            raise InputError(f"{file}: has two columns named {name}; rename one")
        if name in _LIKE_A_MASS:
            raise InputError(
                f"{file}: its column {name} would be a coordinate; name it mass, or rename it if it is one"
            )
        if pa.types.is_list(kind := column.type) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
            lengths = pc.list_value_length(column).fill_null(0).to_numpy()
            if not lengths.size or lengths.min() < max(lengths.max(), 1):
                raise InputError(f"{file}: the lists in its column {name} differ in length, or are empty; correct them")
            values = _numbers(file, name, pc.list_flatten(column), None, int(lengths[0])).reshape(lengths.size, -1)
            columns |= {f"{name}[{k}]": each for k, each in enumerate(values.T)}
        else:
            columns[name] = _numbers(file, name, column, lines)
    if not table.num_rows:
        raise InputError(f"{file}: has no points; give a row for each")
    masses = columns.pop("mass", None)
    return _Points(columns, masses, True)


def _numbers(file: Location, name: str, column: Any, lines: Any, per_record: int = 1) -> Floats:
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    else:
        try:
            column = column.cast(pa.string())
        except pa.ArrowException:
            raise InputError(f"{file}: its column {name} has type {column.type}; store numbers in it") from None
        text = pc.if_else(pc.match_substring_regex(column, _NUMBER), pc.utf8_ltrim(column, "+"), "nan")
        values = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    for at in np.flatnonzero(~np.isfinite(values))[:1].tolist():
        place = f"{file}: record {at // per_record}" if lines is None else f"{file}:{lines[min(at, lines.size - 1)]}"
        raise InputError(
            f"{place}: {name} is {str(column[at].as_py())[:40]!r}; make it a finite number, "
            "or if the column is no coordinate, call it name"
        )
    return np.asarray(values)
