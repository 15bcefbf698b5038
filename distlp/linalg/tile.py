"""A rank's tile of the problem, and the two things done with its matrix: products and Halpern steps.

Both look the same from outside whichever axis the tile is stored by, and both include the all-reduce.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter

from distlp.kernels.interface import Array, Backend, Product, StepSizes, Vectors
from distlp.linalg.communicator import Group
from distlp.linalg.snapshots import Snapshots
from distlp.linalg.space import Panels
from distlp.linalg.vectors import Field, Part
from distlp.model.axis import Axis
from distlp.model.pieces import Indices

_STEP_READS = Field.MATRIX | Field.DATA | Field.POINT | Field.ANCHOR


@dataclass
class Tile:
    backend: Backend
    major: Axis
    panels: Panels
    minor: Part
    groups: tuple[Group, Group]
    """By `Axis`: the ranks that keep copies of this tile's shared lines."""
    global_indices: tuple[Callable[[Indices], Indices], Callable[[Indices], Indices]]
    """By `Axis`: from the tile's own numbers of some lines."""
    snapshots: Snapshots
    _minor_as_loaded: Vectors | None = None
    _is_stepping: bool = False
    """Whether the minor `product` is as the last step left it."""

    def parts(self, axis: Axis, reads: Field, writes: Field = Field.NONE) -> Iterator[Part]:
        """The axis's lines, part by part. Touch only the fields named, and only until the next part."""
        return self.panels.visit(reads, writes) if axis is self.major else iter([self.minor])

    def multiplied(
        self,
        axis: Axis,
        by: Field,
        *,
        reads: Field = Field.NONE,
        writes: Field = Field.NONE,
        kind: Product = Product.PLAIN,
    ) -> Iterator[Part]:
        """Like `parts`, with `product` set to the whole problem's lines times the other axis's `by`."""
        for part, _ in self._products(axis, itemgetter(by), by, reads, writes, [kind], lambda _: None, aside=False):
            yield part

    def products(
        self,
        axis: Axis,
        vector_of: Callable[[Part], Array],
        made_from: Field,
        reads: Field,
        kinds: Sequence[Product],
        writes: Field = Field.NONE,
        floors_of: Callable[[Part], Array | None] = lambda _: None,
    ) -> Iterator[tuple[Part, list[Array]]]:
        """Like `parts`, with products of each kind beside each part. `product` keeps its value.

        `vector_of` gives the vector's values on a part of the other axis, from the fields `made_from`.
        `floors_of` gives those of a vote or a sum of roots on a part of this axis.
        """
        return self._products(axis, vector_of, made_from, reads, writes, kinds, floors_of, aside=True)

    def _products(
        self,
        axis: Axis,
        vector_of: Callable[[Part], Array],
        made_from: Field,
        reads: Field,
        writes: Field,
        kinds: Sequence[Product],
        floors_of: Callable[[Part], Array | None],
        *,
        aside: bool,
    ) -> Iterator[tuple[Part, list[Array]]]:
        backend, self._is_stepping = self.backend, False

        def outputs(part: Part) -> list[Array]:
            return [backend.xp.empty(part.length) if aside else part.vectors.product for _ in kinds]

        if axis is self.major:
            vector = vector_of(self.minor)
            for part in self.panels.visit(reads | Field.MATRIX, writes):
                for out, kind in zip(outs := outputs(part), kinds, strict=True):
                    backend.gather(part.matrix, vector, out, kind, floors_of(part))
                    self._all_reduce(axis, part, out, kind)
                yield part, outs
            return
        floors = floors_of(self.minor)
        for out, kind in zip(outs := outputs(self.minor), kinds, strict=True):
            out.fill(0.0)
            for part in self.panels.visit(made_from | Field.MATRIX, Field.NONE):
                backend.scatter(part.matrix, vector_of(part), out, kind, floors)
            backend.settle(out, kind)
            self._all_reduce(axis, self.minor, out, kind)
        del floors  # the caller needs the room
        yield self.minor, outs

    def widen_steps(self) -> None:
        self.minor.vectors = self.minor.vectors._replace(step=self.backend.xp.ones(self.minor.length))
        self.panels.widen_steps()

    def alter(self, change: Callable[[Vectors], Vectors] | None) -> None:
        """From now on, see every part's data through `change`. None ends that."""
        self._minor_as_loaded = self._minor_as_loaded or self.minor.vectors
        self.minor.vectors = change(self._minor_as_loaded) if change else self._minor_as_loaded
        self._minor_as_loaded = self._minor_as_loaded if change else None
        self.panels.alter(change)

    def _all_reduce(self, axis: Axis, part: Part, vector: Array, kind: Product = Product.PLAIN) -> None:
        if part.shared:
            self.groups[axis].all_reduce(vector[: part.shared], largest=kind.is_maximum)

    def _prepare_steps(self) -> None:
        """Put in the minor `product` what a step expects there, and leaves there itself."""
        if self.major is Axis.COLS:
            self.minor.vectors.product.fill(0.0)
        else:
            list(self.multiplied(Axis.COLS, Field.POINT))

    def take_steps(self, sizes: StepSizes, ages: range) -> None:
        """One Halpern step for each age, the number of steps since the anchor."""
        if not self._is_stepping:
            self._prepare_steps()
        self._is_stepping = True
        backend, minor, only = self.backend, self.minor.vectors, self.panels.only
        alone = only is not None and not only.shared and not self.minor.shared
        if alone and only and backend.run_steps(only.matrix, only.vectors, minor, sizes, ages):
            return
        for age in ages:
            if self.major is Axis.ROWS:
                backend.update_minor(minor, sizes, age)
            for part in self.panels.visit(_STEP_READS, Field.POINT):
                if part.shared:
                    received = minor.point if self.major is Axis.COLS else minor.candidate
                    backend.gather(part.matrix, received, part.vectors.product, Product.PLAIN)
                    self._all_reduce(self.major, part, part.vectors.product)
                backend.sweep(part.matrix, part.vectors, minor, sizes, age, gathered=part.shared > 0)
            backend.settle(minor.product, Product.PLAIN)
            self._all_reduce(self.major.other, self.minor, minor.product)
            if self.major is Axis.COLS:
                backend.update_minor(minor, sizes, age)
