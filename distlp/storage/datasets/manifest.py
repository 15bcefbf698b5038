"""`manifest.json`: what a dataset says about itself."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from distlp.messages.errors import InputError
from distlp.model.pieces import Header
from distlp.storage.documents import check_version, read_document, write_document
from distlp.storage.stores.location import Location
from distlp.system.version import __version__

MANIFEST = "manifest.json"
FORMAT = "distlp"
VERSION = 1


@dataclass(frozen=True)
class Manifest:
    header: Header
    nnz: int | None


def read_manifest(dataset: Location) -> Manifest:
    file = dataset / MANIFEST
    if not file.exists():
        raise InputError(
            f"{dataset}: there is no {MANIFEST}, so this is not a dataset or its writing was cut short; "
            "check the path, or write the dataset again"
        )
    fields = read_document(file)

    def refuse(key: str, wanted: str) -> InputError:
        found = f"is {json.dumps(fields[key])[:60]}" if key in fields else "is missing"
        return InputError(f'{file}: "{key}" {found}; make it {wanted}')

    def count(key: str) -> int:
        value: Any = fields.get(key)
        if not _is_number(value) or not 0 <= value < 2**63 or value != int(value):
            raise refuse(key, "a whole number from 0 to 2^63 - 1")
        return int(value)

    def optional(key: str, default: Any) -> Any:
        return default if fields.get(key) is None else fields[key]

    for key in fields:  # unknown keys are ignored, but a lost "Sense" would change the answer
        if key != (meant := key.strip().lower()) and meant in ("sense", "offset", "nnz"):
            raise InputError(f'{file}: {json.dumps(key)} is not a key; spell it "{meant}"')
    if fields.get("format") != FORMAT:
        raise refuse("format", f'"{FORMAT}"')
    check_version(file, fields.get("version"), VERSION)
    sense, offset, name = optional("sense", "min"), optional("offset", 0.0), optional("name", "")
    if sense not in ("min", "max"):
        raise refuse("sense", '"min" or "max"')
    if not _is_number(offset) or not abs(offset) < 1e308:
        raise refuse("offset", "a finite number")
    if not isinstance(name, str):
        raise refuse("name", "a string")
    header = Header(count("rows"), count("cols"), sense, float(offset), name)
    return Manifest(header, None if fields.get("nnz") is None else count("nnz"))


def _is_number(value: Any) -> bool:
    return type(value) is int or (type(value) is float and math.isfinite(value))


def write_manifest(dataset: Location, header: Header, nnz: int, extras: Mapping[str, Any]) -> None:
    write_document(
        dataset / MANIFEST,
        {
            "format": FORMAT,
            "version": VERSION,
            "name": header.name,
            "rows": header.rows,
            "cols": header.cols,
            "nnz": nnz,
            "sense": header.sense,
            "offset": header.offset,
            "writer": f"distlp {__version__}",
            **extras,
        },
    )
