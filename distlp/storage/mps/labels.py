"""Turning a problem's names into labels that every reader of free MPS accepts: plain and distinct."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distlp.model.pieces import Floats, Indices
from distlp.storage.text.names import MAX_NAME_BYTES

_LONGEST_KEPT = MAX_NAME_BYTES - 64  # leaves room for the suffixes that tell repeats apart
# Readers take these for a comment, a marker, or the start of a section even on an indented line.
_MISLEADING = r"(?i)^([*$]|'MARKER'$|(NAME|OBJSENSE|QSECTION|QCMATRIX|CSECTION)$)"


def labels(names: list[pa.Array], prefix: str) -> tuple[pa.Array, int]:
    """A label for each name, and how many differ from it. A missing name becomes `prefix` and the index."""
    given = pa.chunked_array(names, pa.large_string()).combine_chunks()
    plain = pc.replace_substring_regex(given, r"[\x00-\x20\x7f]", "_")
    plain = pc.if_else(pc.match_substring_regex(plain, _MISLEADING), joined("_", plain), plain)
    lengths = pc.fill_null(pc.binary_length(plain), 0).to_numpy()
    is_missing = (lengths == 0) | (lengths > _LONGEST_KEPT)
    if is_missing.any():
        plain = pc.replace_with_mask(plain, is_missing, joined(prefix, as_text(np.flatnonzero(is_missing))))
    while pc.count_distinct(plain).as_py() < len(plain):
        is_repeat = pc.index_in(plain, plain).to_numpy() != np.arange(len(plain))
        suffixed = joined(plain.filter(is_repeat), "_", as_text(np.flatnonzero(is_repeat)))
        plain = pc.replace_with_mask(plain, is_repeat, suffixed)
    return plain, pc.sum(pc.not_equal(given, plain)).as_py() or 0


def unused_label(label: str, taken: pa.Array) -> str:
    while pc.any(pc.equal(taken, label)).as_py():
        label += "_"
    return label


def as_text(numbers: Indices | Floats) -> pa.Array:
    """For a double, the shortest decimal that reads back to it."""
    return pa.array(numbers).cast(pa.large_string())


def joined(*parts: str | pa.Array) -> pa.Array:
    """Element by element, the parts one after another."""
    typed = [pa.scalar(part, pa.large_string()) if isinstance(part, str) else part for part in (*parts, "")]
    return pc.binary_join_element_wise(*typed)
