"""What release 0.2.0 documented stays: names, signatures, flags and the keys of JSON. More may be added.

`io/samples/v1/surface.json` is what `surface()` gave for that release.
"""

import dataclasses
import importlib
import inspect
import json
import os
import tempfile
from pathlib import Path

import click
from click.testing import CliRunner

import distlp
from distlp.cli.main import distlp as group

RELEASED = Path(__file__).parents[1] / "io/samples/v1/surface.json"
MODULES = ["distlp", "distlp.interfaces.cvxpy", "distlp.interfaces.dataframes", "distlp.interfaces.linopy"]
COMMANDS = [
    "solve lp --out out --crossover --json",
    "verify lp out --json",
    "info lp --workers 2 --json",
    "info lp --gpus 2 --json",
    "doctor lp --device cpu --json",
]


def parameters(function):
    """Each with its default, and its position if it may be given by that."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        position = f" at {place}" if each.kind is each.POSITIONAL_OR_KEYWORD else ""
        yield f"({each.name}{position}" + (")" if each.default is each.empty else f" = {each.default!r})")


def python_names():
    for module in map(importlib.import_module, MODULES):
        for name in getattr(module, "__all__", ["solve"]):
            yield (path := f"{module.__name__}.{name}")
            if inspect.isfunction(thing := getattr(module, name)):
                yield from (path + each for each in parameters(thing))
            elif inspect.isclass(thing):
                yield from (
                    f"{path} is a {base.__name__}" for base in thing.__mro__[1:] if issubclass(thing, Exception)
                )
                is_record = dataclasses.is_dataclass(thing)
                for member in {*vars(thing), *(thing.__dataclass_fields__ if is_record else ())}:
                    if not member.startswith("_") or (member == "__init__" and not is_record and name != "Solution"):
                        yield f"{path}.{member}"
                        if inspect.isfunction(function := getattr(thing, member, None)):
                            yield from (f"{path}.{member}{each}" for each in parameters(function))


def flags(command, path):
    for place, each in enumerate(each for each in command.params if isinstance(each, click.Argument)):
        yield f"{path}: argument {place} is {each.human_readable_name}"
    for each in command.params:
        if isinstance(each, click.Option):
            default = each.default if isinstance(each.default, str | int | float) and each.default else None
            yield from (f"{path} {flag} = {default}" for flag in (*each.opts, *each.secondary_opts))
            yield from (f"{path} {each.opts[0]} {choice}" for choice in getattr(each.type, "choices", ()))
    for name, inner in getattr(command, "commands", {}).items():
        yield from flags(inner, f"{path} {name}")


def keys(value, path):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            if key not in ("versions", "phases"):  # whose keys are data
                yield from keys(inner, f"{path}.{key}")
    elif isinstance(value, list) and value:
        yield from keys(value[0], f"{path}[]")


def json_keys():
    distlp.Problem([3, 5], [[1, 0], [3, 2]], row_upper=[4, 18], sense="max").write("lp")
    for command in COMMANDS:
        yield from keys(json.loads(CliRunner().invoke(group, command).stdout), f"{command}: ")
    for file in ("lp/manifest.json", "out/result.json", "out/history/history.json"):
        yield from keys(json.loads(Path(file).read_text()), f"{file}: ")


def surface():
    return {*python_names(), *flags(group, "distlp"), *json_keys(), *(f"status {each}" for each in distlp.Status)}


def test_all_that_was_released_is_still_there(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert sorted(set(json.loads(RELEASED.read_text())) - surface()) == []


if __name__ == "__main__":
    os.chdir(tempfile.mkdtemp())
    print(json.dumps(sorted(surface()), indent=0))
