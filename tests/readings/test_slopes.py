"""χ², its gradient and the Fisher matrix of readings, against finite differences of the slow twin."""

from dataclasses import replace
from functools import cache

import first_principles
import laboratory
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh

import fringecal
from fringecal.arrays import blocks
from fringecal.data.readings.residual_sums import tally_readings
from fringecal.data.readings.stored import response_of, stored
from fringecal.data.readings.weighing import reweighed
from fringecal.instrument import combining
from fringecal.instrument.combining import SmearingModes
from fringecal.kernels import disk_backed, reading_weights, threads
from fringecal.simulation.observing import draw_recording
from fringecal.solver.linear.readings.alignment import Alignment
from fringecal.solver.linear.readings.dense import DenseEquations
from fringecal.solver.linear.readings.free_parameters import FreeParameters, Vector
from fringecal.solver.linear.readings.iterative import ReadingSolver
from fringecal.unknowns.model import Model

JITTER = 0.003
CASES = {
    "one plane, stepped": {},
    "two planes, harmonics and a band": {
        "instrument": {"planes": "both", "integrate_bandwidth": True, "relative_bandwidth": 0.05},
        "observing": {"scheme": "elliptical", "plate_steps_deg": []},
    },
}


@cache
def case(name):
    changes = CASES[name] | {"base": {"n_h": 5, "n_q": 3, "n_p": 6}, "solver": {"fit_offsets": True}}
    changes["observing"] = changes.get("observing", {}) | {"data": "halves", "readings": 420}
    return laboratory.read(laboratory.config_of(**changes), 3)


def weighed(readings, truth):
    data = reweighed(stored(readings, JITTER, is_robust=False), truth, 1, is_first=True)[0]
    assert np.array_equal(data.weights.patterns.pointing, readings.reading_pointing)
    return data


def whitened(readings, model, data):
    """The twin's record over σ, and its slope by each reading's source power: (reading, datum)."""
    values, planes = model.all_values, data.weights.planes
    power = first_principles.readings_of(readings.setup, values, readings.patterns)[:, planes]
    lost = values["compression"][planes] / data.weights.brightest * power
    both = power * (1 - lost) + values["detector_offset"][planes], power * (1 - 2 * lost)
    return [(x / readings.sigma).reshape(len(power), -1) for x in both]


def random_steps(model, data, count):
    free, rng = FreeParameters(model.unknowns, data.weights), np.random.default_rng(0)
    scale = np.minimum(model.unknowns.widths[free.indices], 0.01)
    local = 0.01 * rng.standard_normal((count, *free.is_free.shape)) * free.is_free
    others = scale * rng.standard_normal((count, len(scale)))
    # A fit holds the face and the band at an earlier model, so the twin's must not move.
    others[
        :, np.isin(free.indices, np.arange(model.unknowns.size)[model.unknowns.spans["horn_position"]])
    ] = 0
    return free, [free.joined(*parts) for parts in zip(local, others, strict=True)]


def times(step, factor):
    return step.plus(step, factor - 1)


@pytest.mark.parametrize("name", CASES)
def test_chi2_is_that_of_the_twin_with_each_source_power_at_its_best(name):
    readings, truth = case(name)
    data = weighed(readings, truth)
    record, lever = whitened(readings, truth, data)
    residual = (readings.power[:, data.weights.planes] / readings.sigma).reshape(record.shape) - record
    taken = (residual * lever).sum(axis=1) ** 2 / ((lever**2).sum(axis=1) + JITTER**-2)
    assert taken.sum() > 10
    assert data.compare(truth)[0] == pytest.approx(np.sum(residual**2) - taken.sum(), abs=0.05)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_that_of_chi2(name, is_large, monkeypatch):
    monkeypatch.setattr(reading_weights, "_LARGE", 0 if is_large else np.inf)
    readings, truth = case(name)
    data = replace(weighed(readings, truth), dtype=complex)
    free, rng = FreeParameters(truth.unknowns, data.weights), np.random.default_rng(1)
    gradient = truth.pull_back(data.compare(truth)[1])
    for kind in ("alpha", *truth.unknowns.spans):
        step = free.joined(
            rng.standard_normal(free.is_free.shape) * free.is_free, rng.standard_normal(len(free.indices))
        )
        step = truth.unknowns.step({"alpha": 0 * step.alpha, kind: truth.unknowns.view(step, kind)})
        up, down = (data.compare(truth.moved(times(step, size)))[0] for size in (1e-7, -1e-7))
        assert gradient.dot(step) == pytest.approx((down - up) / 4e-7, rel=2e-3, abs=0.02), kind


def test_the_fisher_matrix_and_its_product_are_those_of_the_twins_jacobian():
    readings, truth = case("one plane, stepped")
    data = weighed(readings, truth)
    steps, lever = random_steps(truth, data, 6)[1], whitened(readings, truth, data)[1]
    rows = np.array(
        [
            np.subtract(*(whitened(readings, truth.moved(times(s, x)), data)[0] for x in (1e-4, -1e-4)))
            / 2e-4
            for s in steps
        ]
    )
    taken = np.einsum("nrd,rd->nr", rows, lever) / np.sqrt((lever**2).sum(axis=1) + JITTER**-2)
    expected = np.einsum("nrd,mrd->nm", rows, rows) - taken @ taken.T

    response = response_of(truth, data.weights)
    images = [truth.pull_back(response.normal(truth.effects(s), None, "both", "both")[0]) for s in steps]
    assert_allclose([[s.dot(image) for s in steps] for image in images], expected, atol=1e-4 * expected.max())


@pytest.mark.parametrize("name", CASES)
def test_both_solvers_invert_that_product(name):
    readings, truth = case(name)
    data = weighed(readings, truth)
    free, (step, *_) = random_steps(truth, data, 1)
    response = response_of(truth, data.weights)

    def image(step):
        slopes = response.normal(truth.effects(step), None, "both", "both")[0]
        return truth.pull_back(slopes).plus(
            replace(step, alpha=0 * step.alpha, rest=truth.unknowns.precision * step.rest)
        )

    gradient = image(step)
    iterative = ReadingSolver(lambda _: None)(truth, data.weights)
    for found in (
        DenseEquations(truth, data.weights).solve(gradient, 0.0),
        free.joined(*iterative.solved(free.split(gradient), 1e-9)),
    ):
        error = found.plus(step, -1)
        assert error.dot(image(error)) < 1e-7 * step.dot(gradient)


def test_few_modes_give_a_whole_step_even_with_most_horns_open(monkeypatch):
    monkeypatch.setattr(reading_weights, "_LARGE", 0)
    observing = {"data": "cycle", "readings": 4032}
    config = fringecal.load_config(overrides={"instrument": {"preset": "laboratory"}, "observing": observing})
    recording = draw_recording(
        config, config.base.model_copy(update={"n_q": 12}), rng := np.random.default_rng(0)
    )
    truth = recording.true_model()
    truth = Model(truth.unknowns.with_priors(**{k.name: 0.0 for k in truth.unknowns.fitted}), truth.values)
    weights = reweighed(stored(recording.observe(rng), 0.0, False), truth, 1, is_first=True)[0].weights
    few, every = (
        DenseEquations(truth, replace(weights, smearing=spread))
        for spread in (
            response_of(truth, weights).roughly().optics.smearing,
            SmearingModes.of(truth.setup, truth.parameters, weights.planes, 1e-5),
        )
    )
    ratio = every.unit / few.unit
    assert eigvalsh(every.matrix, few.matrix * ratio * ratio[:, None]).max() < 1.5  # 2 would undo a step


def test_compression_is_not_taken_for_a_jitter_however_bright_the_readings():
    config = laboratory.config_of(base={"n_h": 9, "t_b": 1e4}, observing={"data": "halves", "readings": 1512})
    readings, truth = laboratory.read(config, 0)
    data = stored(readings, 1e-3, is_robust=False)
    scores = tally_readings(reweighed(data, truth, 1, is_first=True)[0], truth).scores
    assert [scores[name].mean() for name in ("jitter", "polarisation")] == pytest.approx([1, 1], abs=0.3)


def test_threads_share_a_pass_without_changing_it(monkeypatch):
    monkeypatch.setattr(reading_weights, "_LARGE", 0)
    monkeypatch.setattr(combining.ReadingOptics, "runs", lambda _, count: blocks(count, 1, 50))
    readings, truth = case("one plane, stepped")
    data, found = weighed(readings, truth), []
    for count in (1, 3):
        monkeypatch.setattr(threads, "blas_threads", lambda count=count: count)
        found.append(data.compare(truth))
    assert found[1][0] == pytest.approx(found[0][0], rel=1e-12)
    for ours, alone in zip(found[1][1], found[0][1], strict=True):
        assert_allclose(ours, alone, atol=1e-10 * abs(alone).max())


def test_alignment_keeps_a_weak_direction_weak_and_has_its_transpose():
    readings, old = laboratory.read(
        laboratory.config_of(observing={"data": "halves", "readings": 500, "source_distance_m": None}), 0
    )
    free, rng = FreeParameters(old.unknowns, weighed(readings, old).weights), np.random.default_rng(0)
    new = old.with_values(
        **{name: old.unknowns.nominal[name] for name in ("horn_position", "pointing_direction")}
    )
    align, turn = Alignment(old, new, free), np.array([[0, 1], [-1, 0]])
    weak = old.unknowns.step(
        {name: old.value(name) @ turn for name in ("horn_position", "pointing_direction")}
    )
    before, after = (new.effects(step) for step in (weak, free.joined(*align(*free.split(weak)))))
    assert abs((after.beta + after.alpha[..., :1]).imag[0]).std() < 0.1 * abs(before.beta.imag[0]).std()

    x, y = (
        Vector(rng.standard_normal(free.is_free.shape) * free.is_free, rng.standard_normal(len(free.indices)))
        for _ in range(2)
    )
    assert y.dot(align(*x)) == pytest.approx(x.dot(align.transposed(*y)), rel=1e-9)


def test_the_modes_that_are_left_out_hold_what_is_said():
    truth = case("one plane, stepped")[1]
    spread = SmearingModes.of(truth.setup, truth.parameters, slice(1))
    kept = np.cumsum((abs(spread.face[0, 0]) ** 2).mean(axis=(0, 2)))
    assert_allclose(1 - kept, spread.left, atol=1e-8, rtol=1e-6)


def test_readings_on_disk_give_the_same_chi2_in_any_order(monkeypatch):
    readings, truth = case("one plane, stepped")
    expected, order = weighed(readings, truth).compare(truth)[0], np.random.default_rng(0).permutation(420)
    names = ("horn_open", "reading_pointing", "reading_channel", "power", "sigma")
    shuffled = replace(readings, **{name: getattr(readings, name)[order] for name in names})
    monkeypatch.setattr(disk_backed, "IN_MEMORY", 0)
    data = reweighed(stored(shuffled, JITTER, is_robust=False), truth, 1, is_first=True)[0]
    assert data.power._values is None
    assert data.compare(truth)[0] == pytest.approx(expected, rel=1e-10)
