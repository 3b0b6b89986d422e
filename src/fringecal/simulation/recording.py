"""A simulated campaign of raw readings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fringecal.arrays import Complex, Real, blocks
from fringecal.config import PLANE_SLICES, Physics, SolverConfig
from fringecal.instrument.combining import Polarisation, ReadingOptics, SmearingModes, recorded
from fringecal.instrument.measurement import Parameters, Setup
from fringecal.instrument.observation import Rows
from fringecal.instrument.readings import Patterns, Readings
from fringecal.simulation.noise import reading_sigma
from fringecal.unknowns.catalogue import configured_unknowns
from fringecal.unknowns.kind import Values
from fringecal.unknowns.model import Model

_HOLD_UP_TO = 2**26  # powers; beyond this the optics are computed twice, first for the brightest
_AT_ONCE = 2**22  # powers, or horns of patterns
_DARK = 1e-14  # of the strongest polarisation; a weaker one is rounding


class _Absorbed:
    """The power P from a source without jitter, as (plane, reading, detector) for a run of readings."""

    def __init__(
        self, setup: Setup, parameters: Parameters, leak: Complex, planes: slice, patterns: Patterns
    ) -> None:
        optics = ReadingOptics.of(
            setup, parameters, leak, planes, SmearingModes.of(setup, parameters, planes)
        )
        strength = abs(optics.polarisation.strength)
        if strength[..., 0].max() <= _DARK * strength.max():  # a wholly polarised source
            optics = replace(
                optics, polarisation=Polarisation._make(x[:, :, :, 1:] for x in optics.polarisation)
            )
        self._optics, self._patterns = optics, patterns
        self._held: dict[tuple[int, int], Real] = {}

    def __call__(self, run: slice) -> Real:
        if (key := (run.start, run.stop)) not in self._held:
            if len(self._patterns) * self._optics.alpha[:, 0].size > _HOLD_UP_TO:
                self._held.clear()
            self._held[key] = np.concatenate([x for _, x in self._optics.powers(self._patterns[run])], axis=1)
        return self._held[key]


@dataclass(frozen=True)
class _Computed:
    """`Rows` that are worked out for a run of readings when it is asked for."""

    shape: tuple[int, ...]
    compute: Callable[[slice], Real]

    def __getitem__(self, run: Any) -> Real:
        return self.compute(slice(*run.indices(self.shape[0])))


@dataclass(frozen=True)
class Recording:
    """All but the noise of simulated readings. The fit is told `setup` and `patterns`.

    values: the true ones. source: (reading,), its relative power γ. planes: those that are read.
    """

    physics: Physics
    setup: Setup
    values: Values
    patterns: Patterns
    source: Real
    t_b: float
    planes: str = "both"

    def true_model(self, options: SolverConfig | None = None) -> Model:
        """The truth, among the unknowns of a fit with these options."""
        unknowns = configured_unknowns(self.setup, options, self.physics.tolerances, of_readings=True)
        return Model(unknowns, self.values)

    @property
    def _shape(self) -> tuple[int, int, int]:
        return len(self.patterns), 2, len(self.setup.instrument.detector_position)

    @property
    def _runs(self) -> list[slice]:
        return blocks(len(self.patterns), max(2 * self._shape[2], self.patterns.horn_open.shape[1]), _AT_ONCE)

    def _absorbed_with(self, weight: Real) -> _Absorbed:
        truth = self.true_model()
        setup = replace(truth.setup, modulation=replace(truth.setup.modulation, weight=weight))
        leak = truth.value("switch_leak")
        return _Absorbed(setup, truth.parameters, leak, PLANE_SLICES[self.planes], self.patterns)

    @cached_property
    def _absorbed(self) -> _Absorbed:
        return self._absorbed_with(self.setup.modulation.weight)

    @cached_property
    def _photons(self) -> _Absorbed:
        """The variances of a channel's steps add up with the squares of their weights."""
        weight = self.setup.modulation.weight
        return self._absorbed if np.array_equal(weight**2, weight) else self._absorbed_with(weight**2)

    def _in_both_planes(self, values: Real) -> Real:
        """From (plane that is read, reading, detector) to (reading, plane, detector)."""
        both = np.full((values.shape[1], *self._shape[1:]), np.nan)
        both[:, PLANE_SLICES[self.planes]] = values.swapaxes(0, 1)
        return both

    def _sigma(self, run: slice) -> Real:
        observing, absorbed = self.physics.observing, None
        if observing.photon_net_uk_sqrt_s:
            absorbed = self._in_both_planes(self.source[run, None] * self._photons(run))
        return reading_sigma(observing, self.setup.modulation, self.patterns[run], self.t_b, absorbed)

    def blank(self) -> Readings:
        """With powers of NaN that take no memory. A sigma with photons is computed slice by slice."""
        has_photons, patterns = self.physics.observing.photon_net_uk_sqrt_s > 0, self.patterns
        sigma: Rows = _Computed(self._shape, self._sigma) if has_photons else self._sigma(slice(None))
        power = np.broadcast_to(np.nan, self._shape)
        return Readings(self.setup, patterns.horn_open, patterns.pointing, patterns.channel, power, sigma)

    def powers(self, rng: np.random.Generator) -> Iterator[Real]:
        """What is recorded, a few readings at a time."""
        brightest = np.max([abs(self._absorbed(run)).max(axis=1) for run in self._runs], axis=0)
        brightest = np.where(brightest > 0, brightest, np.inf)
        compression = self.true_model().value("compression")[PLANE_SLICES[self.planes]]
        for run in self._runs:
            power = recorded(self.source[run, None] * self._absorbed(run), compression, brightest)
            power = self._in_both_planes(power)
            yield power + self._sigma(run) * rng.standard_normal(power.shape)

    def observe(self, rng: np.random.Generator) -> Readings:
        parts = ((power, self._sigma(run)) for run, power in zip(self._runs, self.powers(rng), strict=True))
        power, sigma = map(np.concatenate, zip(*parts, strict=True))
        return replace(self.blank(), power=power, sigma=sigma)
