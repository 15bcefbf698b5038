"""Halpern steps on a tile, by the fused kernels, and the PDHG step of a check."""

from distlp.kernels.interface import Product, StepSizes
from distlp.linalg.operator import StoredMatrix
from distlp.linalg.tile import Tile
from distlp.linalg.vectors import ANCHOR, CANDIDATE, DATA, ITERATE, MATRIX, PRODUCT
from distlp.methods import iterates
from distlp.model.axis import Axis
from distlp.model.pieces import Floats

_STEP_READS = MATRIX | DATA | ITERATE | ANCHOR


def advance(tile: Tile, sizes: StepSizes, ages: range, *, then_check: bool) -> Floats | None:
    """Take a step for each age. A check then makes T(z) the candidate, and returns this rank's sums for it."""
    if ages:
        take_steps(tile, sizes, ages)
    if not then_check:
        return None
    for axis, by in ((Axis.COLS, ITERATE), (Axis.ROWS, PRODUCT)):
        for part in tile.A.multiply(axis, by, reads=DATA | ITERATE, writes=CANDIDATE | PRODUCT):
            tile.backend.propose(axis, part.vectors.operands, sizes, part.first_owned)
    return iterates.measure(tile)


def take_steps(tile: Tile, sizes: StepSizes, ages: range) -> None:
    """The fast path for a stored matrix and boxes. A sweep over the major lines does both products and their update."""
    backend, A, minor, by_columns = tile.backend, tile.A, tile.minor_part, tile.major_axis is Axis.COLS
    assert isinstance(A, StoredMatrix)
    # A step expects zero in the rows' product, or A'y in the columns', and leaves that there for the next.
    if A.has_overwritten_product and by_columns:
        minor.vectors.product.fill(0.0)
    elif A.has_overwritten_product:
        list(A.multiply(Axis.COLS, ITERATE))
    A.has_overwritten_product, across, sole_part = False, minor.vectors.operands, A.major.sole_part
    is_alone = sole_part is not None and not sole_part.shared and not minor.shared
    if sole_part and is_alone and backend.run_steps(sole_part.matrix, sole_part.vectors.operands, across, sizes, ages):
        return
    for age in ages:
        if not by_columns:
            backend.update_minor(across, sizes, age)
        for part in A.major.parts(_STEP_READS, ITERATE):
            if part.shared:
                received = across.iterate if by_columns else across.candidate
                backend.matvec(part.matrix, received, part.vectors.product, Product.PLAIN)
                A.major.all_reduce(part, part.vectors.product)
            backend.sweep(part.matrix, part.vectors.operands, across, sizes, age, is_multiplied=part.shared > 0)
        backend.reduce_threads(across.product, Product.PLAIN)
        A.minor.all_reduce(minor, across.product)
        if by_columns:
            backend.update_minor(across, sizes, age)
