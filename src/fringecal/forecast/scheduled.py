"""The whole error that a schedule leaves, to first order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fringecal.analysis.comparison import read_anchors
from fringecal.analysis.leakage import TEMPERATURE_TERMS
from fringecal.analysis.residuals import PARAMETERS
from fringecal.arrays import Mask, Real
from fringecal.config import Config
from fringecal.forecast.errors import Errors
from fringecal.forecast.information import Fisher, Information, OfFringes, OfReadings
from fringecal.forecast.measures import Measures, measures_of
from fringecal.forecast.posterior import Posterior
from fringecal.forecast.sources import JITTER, Source, sources_of, uncertain_unknowns
from fringecal.instrument.readings import Patterns
from fringecal.instrument.schedule import Schedule
from fringecal.simulation.noise import channel_sigma, reading_share
from fringecal.simulation.observing import scheduled_observing, scheduled_weights
from fringecal.simulation.recording import Recording
from fringecal.simulation.systematics import configured_modulation, pointed
from fringecal.unknowns.catalogue import PAPER, configured_unknowns, source_jitter
from fringecal.unknowns.layout import Unknowns
from fringecal.unknowns.model import Model

# A source with no circular part leaves these 16 minima, so no fit reaches their bound.
_AMBIGUOUS = ("e", "h", "xi")
_VITAL = ("pointing", "horn_position", "rho")  # with one of these free, no fit converges
_WEAKEST_PRIOR = 1e-11  # over the data's weight; rounding would hide a weaker one


class Forecast:
    """For one schedule, whatever its t_b."""

    def __init__(self, measures: Measures, schedule: Schedule) -> None:
        self._measures, self._of_readings = measures, schedule.of_readings
        observing = scheduled_observing(measures.config.observing, schedule)
        self._config = config = measures.config.model_copy(update={"observing": observing})
        given = replace(measures.model.unknowns.given, modulation=configured_modulation(observing))
        given = pointed(given, schedule.pointing_direction, observing)
        self._model = Model(uncertain_unknowns(config, given, self._of_readings), measures.model.values)
        self._information = self._informed(schedule.measured)
        self._last: tuple[float, Fisher] | None = None

    def _informed(self, measured: Mask | Patterns) -> Information:
        config, model, weight = self._config, self._model, self._measures.weight
        setup, planes = model.setup, config.instrument.read_planes
        if isinstance(measured, Patterns):
            t_b, steady = 1 / reading_share(setup.modulation, config.observing), np.ones(len(measured))
            recording = Recording(
                config, setup, model.values, measured, steady, t_b, config.instrument.planes
            )
            return OfReadings(model, recording, weight, source_jitter(config.tolerances))
        sigma = channel_sigma(config.observing, setup.modulation, config.base.n_h, 1.0) / weight**0.5
        weights = scheduled_weights(setup, measured, sigma)
        if config.instrument.planes != "both":
            weights = replace(
                weights, detector=1.0 * read_anchors(config, model.unknowns).alpha, planes=planes
            )
        return OfFringes(model, weights)

    def _fit(self, config: Config) -> Unknowns:
        return configured_unknowns(
            self._model.unknowns.given, config.solver, config.tolerances, self._of_readings
        )

    @property
    def is_scalable(self) -> bool:
        """Whether `Errors.after` is exact."""
        return not (self._information.jitter or self._fit(self._config).precision.any())

    def _by_number(self, unknowns: Unknowns, rest: Real) -> Real:
        """From (..., `Step.rest`) of other unknowns to the matrix's numbers, with zero for any they lack."""
        own, information = self._model.unknowns, self._information
        values = np.zeros((*rest.shape[:-1], own.size))
        for name, span in unknowns.spans.items():
            values[..., own.spans[name]] = rest[..., span]
        return np.concatenate(
            [np.zeros((*rest.shape[:-1], information.local)), values[..., information.indices]], axis=-1
        )

    def _variances(self, source: Source) -> Real:
        """Of the truth, for each of the matrix's numbers."""
        unknowns = self._model.unknowns
        parts = 1 + 1j if np.iscomplexobj(unknowns.nominal[source.name]) else 1
        return self._by_number(unknowns, unknowns.step({source.name: parts * source.width}).rest) ** 2

    def _conventions(self, fit: Unknowns, names: Sequence[str]) -> tuple[Real, Mask]:
        """Their gradients, (convention, number), and whether each measure feels a truth that breaks each.

        The classes are compared in the gauge, and the terms in that of Eq. 36, as in `errors_of`.
        """
        model, parts, of_paper = Model(fit, self._model.values), [], []
        for symmetry in fit.symmetries:
            parts += symmetry.conditions(model, self._information.seen)
            of_paper += [PAPER.keys() >= set(symmetry.moves)] * symmetry.count
        feels = [[name == "beam" or not (name in PARAMETERS or one) for one in of_paper] for name in names]
        return self._by_number(fit, fit.steps(parts).rest), np.array(feels, bool)

    def _fisher(self, t: float) -> Fisher:
        if self._last is None or self._last[0] != t:
            self._last = None  # frees it first
            self._last = t, self._information.at(t)
        return self._last[1]

    def at(self, t_b: float, names: Sequence[str] | None = None, config: Config | None = None) -> Errors:
        """names: the measures that are wanted. config: the same with other widths of its tolerances."""
        config, information = config or self._config, self._information
        names = tuple(names or measures_of(config))
        nothing = Errors(names, t_b, np.full(len(names), np.inf), {}, {})
        if information.is_loose:
            return nothing
        fit = self._fit(config)
        fitted, precision = self._by_number(fit, fit.widths) > 0, self._by_number(fit, fit.precision)
        fitted[: information.local] = True
        # Data that outweigh a prior beyond the reach of rounding get less weight, and keep their low noise.
        bounded = (precision > 0) & (information.diagonal > 0)
        t = float((precision[bounded] / information.diagonal[bounded] / _WEAKEST_PRIOR).min(initial=t_b))
        conventions, feels = self._conventions(fit, names)
        posterior = Posterior(self._fisher(t), t * information.diagonal, fitted, precision, conventions)
        if posterior.has_free and any(
            np.isinf(self._of_measure(one, posterior, feels[0], t)[0]) for one in _VITAL
        ):
            return nothing
        noise, jitter, by_truth = zip(
            *(self._of_measure(name, posterior, own, t) for name, own in zip(names, feels, strict=True)),
            strict=True,
        )
        truths: dict[str, Real] = {}
        for source in sources_of(config, fit):
            truths[source.key] = truths.get(source.key, 0) + self._variances(source)
        shares = {key: np.array(by_truth) @ variances for key, variances in truths.items()}
        if information.jitter:
            shares[JITTER] = np.array(jitter)
        dof = max(self._measures.weight * (information.data_count - information.whitener[..., 0].size), 1)
        each = posterior.misfits() * t_b / t / dof
        misfits = {key: float(each @ variances) for key, variances in truths.items()}
        return Errors(names, t_b, np.array(noise) / t_b, shares, misfits)

    def _of_measure(
        self, name: str, posterior: Posterior, feels: Mask, t: float
    ) -> tuple[float, float, Real]:
        """The variance from the noise at 1 s, from the jitter, and from a unit error of each true number."""
        information, unknowns = self._information, self._model.unknowns
        own = self._measures.rows(name, unknowns)
        rows, left_out = information.rows(own.alpha, own.over(unknowns))
        found = posterior.variances(rows, feels)
        noise = found.noise * t + left_out
        if own.single is not None:  # a real detector has less weight than one that stands in
            noise += (self._measures.weight - 1) * float(np.sum(information.whitened(own.single) ** 2))
        is_open = found.free > found.constrained + left_out / t or name in self._ambiguous
        return np.inf if is_open else noise, found.jitter, found.by_truth

    @property
    def _ambiguous(self) -> tuple[str, ...]:
        """The minima also differ in their response to I, unless source angles tell that from Q and U."""
        stokes = self._model.setup.terms.stokes
        if stokes[:, 3].any():
            return ()
        is_aliased = self._config.leakage.demodulation == "eq35" and np.linalg.matrix_rank(stokes) < 3
        return _AMBIGUOUS + TEMPERATURE_TERMS * bool(is_aliased)
