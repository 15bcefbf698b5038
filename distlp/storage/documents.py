"""The small JSON files that mark a directory as whole."""

import json
import math
from collections.abc import Mapping
from functools import cache
from typing import Any

from distlp.messages.errors import InputError
from distlp.storage.stores.location import Location

_LARGEST_DOCUMENT = 64 << 20


def read_document(file: Location) -> dict[str, Any]:
    with file.open_to_read() as stream:
        content = stream.read(_LARGEST_DOCUMENT + 1)
    if len(content) > _LARGEST_DOCUMENT:
        raise InputError(f"{file}: over {_LARGEST_DOCUMENT >> 20} MB, too large to be ours; check the path")

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for key, value in pairs:
            if key in fields:
                raise InputError(f"{file}: {json.dumps(key)} is given twice; keep one")
            fields[key] = value
        return fields

    try:
        # Given bytes, the parser recognises UTF-8, UTF-16 and byte-order marks by itself.
        fields = json.loads(content, object_pairs_hook=without_repeats)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"{file}:{error.lineno}: not valid JSON ({error.msg}); correct the file") from None
    except UnicodeDecodeError as error:
        raise InputError(f"{file}: byte {error.start} is not UTF-8; save the file as UTF-8") from None
    except (RecursionError, ValueError):
        raise InputError(f"{file}: holds a value too long or too deeply nested; correct the file") from None
    if not isinstance(fields, dict):
        raise InputError(f"{file}: holds no JSON object; write it as {{...}}")
    return fields


def write_document(file: Location, fields: Mapping[str, Any], *, durable: bool = False) -> None:
    with file.open_to_write(durable=durable) as stream:
        stream.write(json.dumps(fields, indent=2, allow_nan=False).encode() + b"\n")


@cache
def converter() -> Any:
    """Between dataclasses and strict JSON, in which an infinity or NaN has to be a string."""
    from cattrs import Converter

    converter = Converter(detailed_validation=False)
    converter.register_unstructure_hook(float, lambda value: value if math.isfinite(value) else str(value))
    return converter


def check_version(file: Location, version: Any, newest: int) -> None:
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1 or version % 1:
        raise InputError(f'{file}: "version" is {json.dumps(version)[:60]}; make it {newest}')
    if version > newest:
        raise InputError(f"{file}: format version {version} is newer than version {newest}; upgrade distlp")
