"""The measurement equation at one value of every unknown, and the chain rule through its factors."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from fringecal.arrays import Array, Complex, Index, Real, as_real, real_parts
from fringecal.instrument.measurement import (
    Factors,
    Parameters,
    Setup,
    factorise,
    jones_rows,
    reception,
    with_baseline_power,
)
from fringecal.instrument.modulation import Modulation
from fringecal.instrument.optics import ideal_alpha_slope
from fringecal.instrument.reception import Reception
from fringecal.kernels.derivatives import Derivatives, Effects
from fringecal.unknowns.kind import Values
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.step import Step

ResidualHessian = tuple[tuple[Index, Real], ...]  # indices in `Step.rest`, and a matrix over them


def parameters_of(values: Values) -> Parameters:
    """Those of some values, or of their σ, that belong to Eq. 36."""
    return Parameters(*(values[field.name] for field in fields(Parameters)))


@dataclass(frozen=True, eq=False)
class Model:
    """values: by name. A kind without one has its nominal value; a held kind may have another."""

    unknowns: Unknowns
    values: Values

    def value(self, name: str) -> Array:
        return self.values[name] if name in self.values else self.unknowns.nominal[name]

    @property
    def all_values(self) -> dict[str, Array]:
        return {**self.unknowns.nominal, **self.values}

    def with_values(self, **values: Array) -> "Model":
        return Model(self.unknowns, {**self.values, **values})

    @cached_property
    def _applied(self) -> tuple[Setup, Parameters]:
        state = self.unknowns.given, parameters_of(self.unknowns.nominal)
        for kind in self.unknowns.kinds:
            if kind.name in self.values:
                state = kind.apply(self.values[kind.name], *state)
        return state

    @property
    def setup(self) -> Setup:
        return self._applied[0]

    @property
    def parameters(self) -> Parameters:
        return self._applied[1]

    @cached_property
    def factors(self) -> Factors:
        return factorise(*self._applied)

    @cached_property
    def reception(self) -> Reception:
        return reception(*self._applied)

    def on_sky(self, directions: Real, channels: Modulation) -> "Model":
        """The same instrument, looking at exact unit sources in these directions."""
        kept = {kind.name for kind in self.unknowns.kinds if kind.is_on_sky}
        unknowns = replace(
            self.unknowns,
            given=Setup(self.unknowns.given.instrument, channels, directions),
            priors={name: width for name, width in self.unknowns.priors.items() if name in kept},
        )
        return Model(unknowns, {name: value for name, value in self.values.items() if name in kept})

    def of_detectors(self, detectors: Index) -> "Model":
        given = self.unknowns.given
        unknowns = replace(
            self.unknowns, given=replace(given, instrument=given.instrument.of_detectors(detectors))
        )
        own = (kind.name for kind in unknowns.kinds if "detector" in kind.dims)
        return Model(unknowns, {**self.values, **{name: self.value(name)[..., detectors] for name in own}})

    def moved(self, step: Step) -> "Model":
        unknowns = self.unknowns
        kinds = unknowns.by_name["alpha"], *unknowns.fitted
        return self.with_values(
            **{k.name: k.moved(self.value(k.name), unknowns.view(step, k.name)) for k in kinds}
        )

    @property
    def is_possible(self) -> bool:
        """Whether every value is within its kind's `reach`."""
        bounded = (kind for kind in self.unknowns.fitted if kind.reach < np.inf)
        return all((abs(self.offsets[self.unknowns.spans[k.name]]) <= k.reach).all() for k in bounded)

    def changes(self, step: Step) -> dict[str, Array]:
        """What a small step adds to each value."""
        views = ((kind, self.unknowns.view(step, kind.name)) for kind in self.unknowns.reported)
        return {kind.name: view * self.value(kind.name) if kind.is_relative else view for kind, view in views}

    def sigmas(self, alpha: Complex, rest: Real) -> dict[str, Array]:
        """σ of each value, from that of α itself and that of each number of `Step.rest`."""
        sigmas = {"alpha": alpha}
        for name in self.unknowns.spans:
            sigma = self.unknowns.view(Step(alpha, rest), name)
            sigmas[name] = (
                np.asarray(sigma * self.value(name)) if self.unknowns.by_name[name].is_relative else sigma
            )
        return sigmas

    @cached_property
    def prior(self) -> tuple[float, Real]:
        """The priors' share of χ², and the gradient of −½ of that over `Step.rest`."""
        precision = self.unknowns.precision
        offset = self.offsets if precision.any() else precision
        return float(precision @ offset**2), -precision * offset

    @cached_property
    def offsets(self) -> Real:
        """The step from the nominal values of what is fitted, as a `Step.rest`."""
        unknowns, offset = self.unknowns, np.zeros(self.unknowns.size)
        for kind in unknowns.fitted:
            name = kind.name
            offset[unknowns.spans[name]] = real_parts(kind.offset(self.value(name), unknowns.nominal[name]))
        return offset

    @cached_property
    def derivatives(self) -> Derivatives:
        rows, coherence = (
            jones_rows(self.parameters),
            self.setup.terms.coherence(self.parameters.hwp_jones),
        )
        beta = rows.shape[:2], (len(self.parameters.pointing_direction),)
        shapes = {"rows": (rows.shape[:2], (2,)), "coherence": ((), coherence.shape)}
        slopes = []
        for (group, members), indices in zip(
            self.unknowns.groups.items(), self.unknowns.indices, strict=True
        ):
            before, after = shapes.get(group, beta)
            slopes.append(np.empty((*before, indices.shape[-1], *after), complex))
            end = 0
            for kind, own in members:
                slopes[-1][*(slice(None),) * len(before), end : (end := end + own.shape[-1])] = kind.slope(
                    self
                )
        return Derivatives(rows, coherence, *slopes)

    def _changes(self, step: Step) -> tuple[Complex, Complex, Complex]:
        """δβ/β, δrows and δW."""
        by, (own, shared, rows, coherence, pointing) = (
            self.derivatives,
            (step.rest[p] for p in self.unknowns.indices),
        )
        beta = (own[:, :, None] @ as_real(by.own_beta))[:, :, 0]
        if len(shared):
            beta += shared @ as_real(by.shared_beta)
        for k, amounts in enumerate(np.repeat(pointing.T, 2, axis=1)):
            beta += amounts * as_real(by.pointing)[:, :, k]
        return (
            beta.view(complex),
            (rows[..., None] * by.own_rows).sum(axis=2),
            np.tensordot(coherence, by.shared_coherence, 1),
        )

    def push_forward(self, step: Step) -> Factors:
        """The first-order change of the factors, as δα/α, δβ/β and δm."""
        by, (beta, rows, coherence) = self.derivatives, self._changes(step)
        # δm = h row† + row h†, with h = δrow W + row δW / 2.
        half = rows[:, None] @ by.coherence + by.rows[:, None] @ coherence / 2
        whole = np.broadcast_to(by.rows[:, None], half.shape)
        m = np.concatenate([half, whole], axis=-1) @ np.concatenate([whole, half], axis=-1).conj().mT
        return Factors(step.alpha, beta, m)

    def effects(self, step: Step) -> Effects:
        """The same for readings."""
        unknowns = self.unknowns
        direct = (
            unknowns.view(step, name) if name in unknowns.spans else unknowns.nominal[name]
            for name in Effects._fields[4:]
        )
        return Effects(step.alpha, *self._changes(step), *direct)

    def pull_back(self, slopes: Factors | Effects) -> Step:
        """The chain rule, from slopes (see `Data.compare`) to a gradient.

        It is the adjoint of `push_forward`, or of `effects`.
        """
        if isinstance(slopes, Effects):
            gradient = self.gradient(*slopes[:4])
            for name in self.unknowns.spans.keys() & Effects._fields[4:]:
                self.unknowns.view(gradient, name)[...] = getattr(slopes, name).conj()
            return gradient
        by = self.derivatives
        gathered = with_baseline_power(self.setup, slopes.m) @ by.rows.conj()[:, None]
        by_rows = 2 * (gathered @ by.coherence.mT).sum(axis=1)
        by_coherence = (by.rows.mT[:, None] @ gathered).sum(axis=0)
        gradient = self.gradient(slopes.alpha, slopes.beta, by_rows, by_coherence)
        if kind := self.unknowns.by_name.get("baseline_power"):
            by_log = (slopes.m * self.factors.m).real.sum(axis=0)
            own = self.unknowns.view(gradient, kind.name)
            own[...] = np.bincount(kind.slope(self).ravel() + 1, by_log.ravel(), len(own) + 1)[1:]
        return gradient

    def through_optics(self, gradient: Step) -> Step:
        """Where α is tied, the gradient by its phases belongs to the focal length and the horn positions."""
        if not self.unknowns.is_tied:
            return gradient
        by_phase, unknowns = gradient.alpha.imag.sum(axis=0), self.unknowns
        result = Step(gradient.alpha.real + 0j, gradient.rest.copy())
        unknowns.view(result, "focal_length")[...] += np.sum(
            by_phase * unknowns.by_name["focal_length"].slope(self)
        )
        by_position = (by_phase[..., None] * ideal_alpha_slope(self.setup.instrument).imag).sum(axis=1)
        unknowns.view(result, "horn_position")[...] += by_position
        return result

    def residual_hessian(self, slopes: Factors | Effects) -> ResidualHessian:
        """The curvature of χ²/2 that the residuals add to the Fisher matrix, where it adds and a prior is all
        that it adds to. Without it, steps along such a direction overshoot again and again.
        """
        residual_hessian, unknowns, rows = [], self.unknowns, self.derivatives.rows
        for kind, indices in unknowns.groups["coherence"]:
            if unknowns.precision[indices].any():
                by_coherence = (
                    slopes.coherence
                    if isinstance(slopes, Effects)
                    else (
                        rows.mT[:, None] @ with_baseline_power(self.setup, slopes.m) @ rows.conj()[:, None]
                    ).sum(axis=0)
                )
                if (hessian := kind.hessian(self, by_coherence)) is not None:
                    values, vectors = np.linalg.eigh(-hessian)
                    residual_hessian.append((indices, (vectors * values.clip(0)) @ vectors.T))
        return tuple(residual_hessian)

    def gradient(self, alpha: Complex, beta: Complex, rows: Complex, coherence: Complex) -> Step:
        """Of what changes by Re Σ (alpha δα/α + beta δβ/β + rows δrows + coherence δW)."""
        by, flat = self.derivatives, as_real(beta.conj())
        by_pointing = np.einsum("eikp,eip->pk", as_real(by.pointing), flat)
        parts = (
            as_real(by.own_beta) @ flat[..., None],
            (as_real(by.shared_beta) @ flat[..., None]).sum(axis=(0, 1)),
            (by.own_rows @ rows[..., None]).real,
            np.einsum("kcab,cab->k", by.shared_coherence, coherence).real,
            by_pointing[0::2] + by_pointing[1::2],
        )
        indices, amounts = (
            np.concatenate([x.ravel() for x in group]) for group in (self.unknowns.indices, parts)
        )
        return self.through_optics(
            Step(alpha.conj(), np.bincount(indices, amounts, self.unknowns.size).astype(float))
        )
