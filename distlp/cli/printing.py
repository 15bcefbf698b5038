"""What the commands put on stdout."""

import json
import math
from collections.abc import Mapping
from typing import Any

import click

from distlp.messages.wording import as_text


def print_fields(fields: Mapping[str, str]) -> None:
    click.echo(as_text(fields))


def print_json(fields: Mapping[str, Any]) -> None:
    strict = {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in fields.items()}
    click.echo(json.dumps(strict, indent=2, allow_nan=False))
