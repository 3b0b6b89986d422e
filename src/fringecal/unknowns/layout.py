"""The unknowns of one fit: which kinds there are, the prior of each, and where its numbers lie in a step."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fringecal.arrays import Array, Index, Mask, Real
from fringecal.instrument.measurement import Setup
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.kind import Kind, Parameter, Parts, Symmetry
from fringecal.unknowns.step import Step

Width = float | Real

_BY_HORN: tuple[tuple[str, ...], ...] = (("horn",), ("plane", "horn"), ("horn", "plane"))
_GROUPS: dict[tuple[str, tuple[str, ...]], str] = {
    **{("beta", owner): "own_beta" for owner in _BY_HORN},
    ("beta", ()): "shared_beta",
    **{("rows", owner): "rows" for owner in _BY_HORN},
    ("coherence", ()): "coherence",
    ("beta", ("pointing",)): "pointing",
}


def _throughout(holds: bool | Mask) -> bool:
    """numpy's `all` is slow for the single number that nearly every width is."""
    return holds if isinstance(holds, bool) else bool(holds.all())


class Indices(NamedTuple):
    """Where in `Step.rest` the fitted numbers are, in the groups and the order of `Derivatives`.

    own_beta, rows: (plane, horn, k). shared_beta, coherence: (k,). pointing: (pointing, k).
    """

    own_beta: Index
    shared_beta: Index
    rows: Index
    coherence: Index
    pointing: Index


@dataclass(frozen=True, eq=False)
class Unknowns:
    """given: all that the fit is told, which sets each kind's shape and nominal value.

    priors: by name, the standard deviation of each real number about its nominal value, as one number or an
    array of the kind's shape. Infinity frees a kind. Zero, or no entry, holds it.
    """

    given: Setup
    kinds: tuple[Kind, ...]
    priors: Mapping[str, Width]

    def __post_init__(self) -> None:
        names = [kind.name for kind in self.kinds]
        if len(set(names)) < len(names) or not self.priors.keys() <= set(names):
            raise ValueError(f"the priors {list(self.priors)} need one kind each, among {names}")
        if not self.is_free("alpha"):
            raise ValueError("alpha takes no prior: its width must be infinite")
        for name, width in self.priors.items():
            if not (_throughout(width > 0) or _throughout(width == 0)):
                raise ValueError(f"the prior of {name} must be positive throughout, or zero throughout")

    def with_priors(self, **widths: Width) -> Self:
        return replace(self, priors={**self.priors, **widths})

    def adding(self, kind: Kind, width: Width = math.inf) -> Self:
        return replace(self, kinds=(*self.kinds, kind), priors={**self.priors, kind.name: width})

    def is_fitted(self, name: str) -> bool:
        return not _throughout(self.priors.get(name, 0) == 0)

    def is_free(self, name: str) -> bool:
        return _throughout(self.priors.get(name, 0) == math.inf)

    @property
    def is_tied(self) -> bool:
        """Whether α is that of ideal optics, with a gain for each detector."""
        return "focal_length" in self.by_name

    @cached_property
    def by_name(self) -> dict[str, Kind]:
        return {kind.name: kind for kind in self.kinds}

    @cached_property
    def nominal(self) -> dict[str, Array]:
        ideal = vars(self.given.nominal())  # once for all of Eq. 36
        return {
            kind.name: ideal[kind.name]
            if isinstance(kind, Parameter)
            else np.asarray(kind.nominal(self.given))
            for kind in self.kinds
        }

    @cached_property
    def _parts(self) -> dict[str, int]:
        """The real numbers in each entry."""
        return {name: 1 + np.iscomplexobj(nominal) for name, nominal in self.nominal.items()}

    @cached_property
    def reported(self) -> tuple[Kind, ...]:
        """The kinds that a step and a solution have: those of Eq. 36, and any other that is fitted."""
        return tuple(kind for kind in self.kinds if isinstance(kind, Parameter) or self.is_fitted(kind.name))

    @cached_property
    def fitted(self) -> tuple[Kind, ...]:
        """But for α."""
        return tuple(kind for kind in self.kinds if kind.name != "alpha" and self.is_fitted(kind.name))

    @cached_property
    def symmetries(self) -> tuple[Symmetry, ...]:
        """Those that no prior breaks. Their conventions need a free α."""
        every = (symmetry for kind in self.kinds for symmetry in kind.symmetries if not self.is_tied)
        return tuple(
            one
            for one in every
            if all(map(self.is_free, one.moves))
            and not any(map(self.is_fitted, one.broken_by))
            and one.holds(self)
        )

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Each kind's part of `Step.rest`."""
        spans, end = {}, 0
        for kind in self.reported:
            if kind.name != "alpha":
                size = self.nominal[kind.name].size * self._parts[kind.name]
                spans[kind.name] = slice(end, end := end + size)
        return spans

    @cached_property
    def size(self) -> int:
        return max(span.stop for span in self.spans.values())

    def view(self, step: Step, name: str) -> Array:
        """One kind's part of a step, in the shape of its value, after any batch. It can be written to."""
        if name == "alpha":
            return step.alpha
        nominal, numbers = self.nominal[name], step.rest[..., self.spans[name]]
        if self._parts[name] == 2:
            numbers = (numbers if numbers.strides[-1] == 8 else numbers.copy()).view(complex)
        return numbers.reshape(step.rest.shape[:-1] + nominal.shape)

    def step(self, parts: Parts) -> Step:
        """A step or gradient from its parts. What is not named is zero, and what is held is dropped."""
        shape = np.broadcast_shapes((*self.nominal["alpha"].shape[:2], 1), np.shape(parts.get("alpha", 0)))
        step = Step(np.zeros(shape, complex), np.zeros(self.size))
        self._fill(step, parts)
        return step

    def steps(self, batch: Iterable[Parts]) -> Step:
        """A batch of steps, in each of which all detectors change α alike."""
        batch, ports = list(batch), self.nominal["alpha"].shape[:2]
        steps = Step(np.zeros((len(batch), *ports, 1), complex), np.zeros((len(batch), self.size)))
        for number, parts in enumerate(batch):
            self._fill(steps[number], parts)
        return steps

    def _fill(self, step: Step, parts: Parts) -> None:
        for name, part in parts.items():
            if self.by_name[name] in self.reported:
                self.view(step, name)[...] = part

    def _each_number(self, parts: Parts) -> Real:
        """A `Step.rest` in which the real and the imaginary part of a number get the same value."""
        rest = np.zeros(self.size)
        for name, values in parts.items():
            numbers = rest[self.spans[name]].reshape(*self.nominal[name].shape, self._parts[name])
            numbers[...] = np.asarray(values)[..., None]
        return rest

    @cached_property
    def widths(self) -> Real:
        """The prior's, for each number of `Step.rest`."""
        return self._each_number(
            {k.name: np.where(k.fitted(self.nominal[k.name]), self.priors[k.name], 0) for k in self.fitted}
        )

    @cached_property
    def precision(self) -> Real:
        """1/width², and zero for what is held or free."""
        return np.where(self.widths > 0, self.widths, np.inf) ** -2.0

    def anchored(self, anchors: Anchors) -> Mask:
        """For each number of `Step.rest`, whether its owner is among the anchors."""
        kinds = map(self.by_name.__getitem__, self.spans)
        return self._each_number({k.name: anchors.over(k.owner, len(k.dims)) for k in kinds}) > 0

    def rank(self, seen: Anchors) -> int:
        """How many degrees of freedom the fit takes from the data. A prior gives back the one it takes."""
        detectors = seen.alpha.any(axis=1).sum()
        alpha = detectors if self.is_tied else 2 * seen.alpha.sum() - detectors  # less each one's phase
        others = (np.isinf(self.widths) & self.anchored(seen)).sum()
        return int(alpha + others - sum(symmetry.count for symmetry in self.symmetries))

    def indices_of(self, name: str) -> Index:
        """Where a kind's fitted numbers are, by owner: (plane, horn, k), (pointing, k) or (k,)."""
        kind, span, nominal = self.by_name[name], self.spans[name], self.nominal[name]
        owners, indices = nominal.shape[: len(kind.owner)], np.arange(span.start, span.stop)
        each = self._parts[name] * kind.fitted(nominal).sum() // max(math.prod(owners), 1)
        indices = indices[self.widths[span] > 0].reshape(*owners, each)
        if kind.owner == ("horn",):
            return np.stack([indices] * 2)
        return indices.swapaxes(0, 1) if kind.owner == ("horn", "plane") else indices

    @cached_property
    def groups(self) -> dict[str, list[tuple[Kind, Index]]]:
        """The fitted kinds and their indices, under the fields of `Indices`."""
        groups: dict[str, list[tuple[Kind, Index]]] = {group: [] for group in Indices._fields}
        for kind in (kind for kind in self.fitted if kind.acts_on not in ("readings", "optics")):
            if (key := (kind.acts_on, kind.owner)) not in _GROUPS:
                raise ValueError(f"{kind.name} cannot act on {kind.acts_on} with the owner {kind.owner}")
            groups[_GROUPS[key]].append((kind, self.indices_of(kind.name)))
        return groups

    @cached_property
    def indices(self) -> Indices:
        ports, n_p = self.nominal["alpha"].shape[:2], len(self.given.pointing_direction)
        return Indices(
            *(
                np.concatenate([np.zeros((*owners, 0), int), *(indices for _, indices in members)], axis=-1)
                for owners, members in zip((ports, (), ports, (), (n_p,)), self.groups.values(), strict=True)
            )
        )
