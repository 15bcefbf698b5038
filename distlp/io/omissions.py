"""What a dataset may leave out, told from what it has lost. Either would be solved without a word."""

import logging
import re

from distlp.errors import InputError
from distlp.io.manifest import MANIFEST
from distlp.io.table import Table

logger = logging.getLogger(__name__)

_LOOKS_LIKE = {
    "lower": re.compile(r"^(l|b|min)$|(^|[\W_])(lo|lb|low|lwr|lhs|rhs)([\W_]|$)|lower", re.IGNORECASE),
    "upper": re.compile(r"^(u|b|max)$|(^|[\W_])(up|ub|hi|high|upr|rhs)([\W_]|$)|upp?er", re.IGNORECASE),
}


def require_finished(matrix: Table) -> None:
    """For a matrix whose manifest gives no count of entries, so that only Spark's markers tell if it is whole."""
    names = matrix.folder.names()
    if "_SUCCESS" in names:
        return
    if not matrix.files:
        found = "holds only the `_temporary` of a job that did not finish" if "_temporary" in names else "has no files"
        raise InputError(f'{matrix.folder}: {found}; write the matrix, or if it is zero, put "nnz": 0 in {MANIFEST}')
    if "_temporary" in names:
        logger.warning(
            '%s: has `_temporary` and no `_SUCCESS`, so entries may be missing; put "nnz" in %s to make sure',
            matrix.folder,
            MANIFEST,
        )


def require_bounds_meant(rows: Table, cols: Table) -> None:
    """A column of bounds may be absent, unless another seems to stand for it."""
    for table in (rows, cols):
        for bound, pattern in _LOOKS_LIKE.items():
            lacking = [file for file in table.files if file.groups and not file.has(bound)]
            for file in lacking:
                if (other := next(filter(pattern.search, file.other_columns), None)) is not None:
                    raise InputError(
                        f"{file.location}: has a column {other!r} and none named {bound}; "
                        f"rename it, or add {bound} with null for no bound"
                    )
            if unread := sorted({name for file in lacking for name in file.other_columns}):
                logger.warning(
                    "%s: has no column %s, and these are ignored: %s", table.folder, bound, ", ".join(unread)
                )
    # Other tools read a column that only some files have as null in the rest, which would be no bound and not 0.
    by_presence = {file.has("lower"): file for file in cols.files if file.groups}
    if len(by_presence) == 2:
        raise InputError(f"{by_presence[False].location}: has no column lower, as other files do; add it")
