"""Optimising a PyPSA network: `optimize(network, tol=1e-6)`."""

from collections.abc import Callable
from contextlib import suppress
from inspect import signature
from typing import Any

from distlp.interfaces.calling import KEYWORDS, missing
from distlp.messages.errors import InputError
from distlp.result import Result, Status

try:
    from distlp.interfaces.linopy import solve
except ImportError as error:
    raise missing("PyPSA", "pypsa") from error

__all__ = ["optimize"]


class _ModelIsBuilt(Exception):
    """Ends PyPSA's own call just before its solver. Its checks and its snapshots differ from version to version."""


def optimize(
    network: Any,
    snapshots: Any = None,
    *,
    extra_functionality: Callable[[Any, Any], object] | None = None,
    assign_all_duals: bool = False,
    verbose: bool = False,
    **options: Any,
) -> Result:
    """Like `network.optimize()`, it builds the model, solves it, and gives the network the answer if that is optimal.

    It takes the keywords of `distlp.solve`, and those with which `network.optimize` builds the model.
    """
    ours = {name: options.pop(name) for name in KEYWORDS & options.keys()}
    of_call, of_model = (
        signature(each).parameters.keys() for each in (network.optimize, network.optimize.create_model)
    )
    if unknown := sorted(options.keys() - (of_call & of_model) - {"model_kwargs"}):
        raise InputError(f"{unknown[0]} is an option neither of distlp nor of PyPSA's model; leave it out")

    def finish_model(*arguments: Any) -> None:
        if extra_functionality:
            extra_functionality(*arguments)
        raise _ModelIsBuilt

    with suppress(_ModelIsBuilt):
        network.optimize(snapshots, extra_functionality=finish_model, **options)
    result = solve(network.model, verbose=verbose, **ours)
    if result.status is Status.OPTIMAL:
        network.optimize.assign_solution()
        network.optimize.assign_duals(assign_all_duals)
        network.optimize.post_processing()
    return result
