"""Every kind of unknown against finite differences, and a kind that the package does not know."""

import math
from dataclasses import replace
from functools import cache

import laboratory
import numpy as np
import pytest
import twin
from cases import ROUGH
from numpy.testing import assert_allclose

from fringecal import open_result, save_solution
from fringecal.config import GridPoint, Physics, SolverConfig
from fringecal.data.stored import StoredData
from fringecal.instrument.detection import fringes
from fringecal.kernels.fisher_by_baseline import fisher_by_baseline
from fringecal.kernels.product import FisherProduct
from fringecal.simulation.observing import draw_campaign
from fringecal.solver.solve import MEASURED, solve_data
from fringecal.unknowns.anchors import Anchors
from fringecal.unknowns.catalogue import KINDS, PAPER, configured_unknowns
from fringecal.unknowns.gauge import GaugeTangent, in_gauge, null_directions
from fringecal.unknowns.kind import Kind
from fringecal.unknowns.model import Model

METHODS = ["direct", "iterative"]


class Fading(Kind):
    """The source's power falls by a factor exp(−value) from the first pointing to the last."""

    name, dims, acts_on, is_on_sky = "fading", (), "beta", False

    def nominal(self, given):
        return np.zeros(())

    def apply(self, value, setup, parameters):
        power = np.exp(-value * np.linspace(0, 1, len(setup.pointing_direction)))
        steady = setup.source_power is None
        return replace(setup, source_power=power if steady else power * setup.source_power), parameters

    def slope(self, model):
        return -np.linspace(0, 1, len(model.setup.pointing_direction)) / 2


def campaign_of(seed=0, errors=ROUGH, optics=None, **point):
    point = GridPoint(**{"n_h": 5, "n_q": 2, "n_p": 9, "baseline_fraction": 0.9} | point)
    return draw_campaign(Physics(errors=errors, **optics or {}), point, np.random.default_rng(seed))


def whitened(campaign, model):
    measured = np.broadcast_to(campaign.schedule[:, None, :, None, None], campaign.blank().fringe.shape)
    return (fringes(model.setup, model.parameters, *campaign.pairs) / campaign.sigma[:, None])[measured]


def observed(campaign, truth, rng):
    fringe = fringes(truth.setup, truth.parameters, *campaign.pairs)
    fringe += campaign.sigma[:, None] * rng.standard_normal(fringe.shape)
    return StoredData(
        replace(campaign.blank(), fringe=np.where(campaign.schedule[:, None, :, None, None], fringe, np.nan))
    )


def reported(model):
    return twin.joined(model.value(kind.name) for kind in model.unknowns.reported)


def sigmas(solution):
    return twin.joined(solution.sigmas[kind.name] for kind in solution.model.unknowns.reported)


def dense_sigmas(campaign, model):
    """From a Jacobian by finite differences, with a row for each prior."""
    widths = np.r_[[np.inf] * (2 * model.parameters.alpha.size), model.unknowns.widths][twin.fitted(model)]
    jacobian = np.vstack([twin.slopes(lambda m: whitened(campaign, m), model, 1e-6), np.diag(1 / widths)])
    norm = np.linalg.norm(jacobian, axis=0)
    inverse = np.linalg.pinv(jacobian / norm, rcond=1e-7) / norm[:, None]
    return np.linalg.norm(twin.slopes(lambda m: reported(in_gauge(m)), model, 1e-6) @ inverse, axis=1)


EVERY = [kind.name for kind in KINDS]
# Freed beside the paper's unknowns, these bring null directions that have no convention, and get an infinite
# σ.
NEED_PRIORS = [
    name
    for name in EVERY
    if "beam_" in name or name in ("hwp_angle", "source_distance_ratio", "pointing_zero", "pointing_scale")
]
LOOSE = dict.fromkeys(EVERY, 0.1) | {"alpha": math.inf, "horn_position": 1e-3}
OPTICS = {
    "instrument": {"primary_profile": laboratory.TABLE},
    "observing": {"source_distance_m": 1.5, "source_elevation_deg": 50, "pointing_radius_deg": 10},
}
# Each kind is freed beside those of Eq. 36, or held if it is one of them; and freed in the laboratory's
# optics.
PRIORS = {
    name: PAPER | {name: 0 if name in PAPER and name != "alpha" else math.inf}
    for name in EVERY
    if name not in NEED_PRIORS
}
PRIORS |= {
    "all with a convention": {name: math.inf for name in EVERY if name not in NEED_PRIORS},
    "only alpha": {"alpha": math.inf},
}
PRIORS |= {"a new kind": PAPER | {"fading": math.inf, "primary_fwhm": math.inf, "source_degree": math.inf}}
PRIORS |= {"turning beams": PAPER | {name: 0.1 for name in EVERY if "tilt" in name or "ellipticity" in name}}
PRIORS |= {f"{name}, lab": {"alpha": math.inf, name: math.inf} for name in EVERY if name in NEED_PRIORS}
PRIORS |= {"every kind, lab": LOOSE}


@cache
def problem(name):
    campaign = campaign_of(**({"optics": OPTICS} if name.endswith("lab") else {}))
    unknowns = replace(configured_unknowns(campaign.setup).adding(Fading()), priors=PRIORS[name])
    model = Model(unknowns, vars(campaign.truth))
    away = np.random.default_rng(1).normal(0, 1e-3, twin.size(model)) * twin.fitted(model)
    model = twin.advance(model, away)  # so that no kind is at its nominal value
    return campaign, model, twin.slopes(lambda moved: whitened(campaign, moved), model)


@pytest.mark.parametrize("name", PRIORS)
def test_derivatives_and_null_directions_of_each_kind(name):
    campaign, model, jacobian = problem(name)
    fitted, norm = twin.fitted(model), np.linalg.norm(jacobian, axis=0)
    data = observed(campaign, model, np.random.default_rng(0))
    fisher = jacobian.T @ jacobian / np.outer(norm, norm)
    for planes in (None, fisher_by_baseline(model.factors, model.derivatives, data.blocks())):
        assert_allclose(
            twin.assembled_fisher(model, data.weights, planes) / np.outer(norm, norm), fisher, atol=1e-6
        )
    vector = np.zeros(len(fitted))
    vector[fitted] = np.random.default_rng(2).normal(size=len(norm)) / norm
    change = model.push_forward(twin.unflatten(vector, model.parameters))
    image = twin.flatten(model.pull_back(FisherProduct(model.factors, data.weights)(change)))
    assert_allclose(image[fitted] / norm, fisher @ (vector[fitted] * norm), atol=1e-5)

    # The null directions are null, and there are no others.
    null = null_directions(model)
    null = (
        twin.flatten(replace(null, alpha=null.alpha + 0 * model.parameters.alpha)) if len(null.rest) else []
    )
    for direction in null:
        assert not direction[~fitted].round(12).any()
        assert abs(jacobian @ direction[fitted]).max() < 1e-7 * np.linalg.norm(direction[fitted] * norm)
    seen = Anchors.seen(data.weights, 2)
    bounded = np.r_[[False] * (2 * model.parameters.alpha.size), model.unknowns.precision > 0][fitted]
    rows = np.vstack([jacobian / norm, np.eye(len(norm))[bounded]])
    # A prior with no direction keeps a symmetry, but its rows do not.
    hidden = sum(direction[fitted][bounded].any() for direction in null)
    assert np.linalg.matrix_rank(rows, 1e-7) - bounded.sum() - hidden == model.unknowns.rank(seen)

    # The conventions change no fringe, and their tangent is their derivative.
    fixed = in_gauge(model)
    assert_allclose(whitened(campaign, fixed), whitened(campaign, model), atol=1e-5)
    up, down = (reported(in_gauge(twin.advance(fixed, s * vector))) for s in (1, -1))
    projected = fixed.changes(GaugeTangent(fixed, seen).project(twin.unflatten(vector, model.parameters)))
    assert_allclose(twin.joined(projected.values()), (up - down) / 2, rtol=1e-4, atol=1e-13)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("width", [math.inf, 3e-7])
def test_both_solvers_recover_a_new_kind_with_the_right_sigma(method, width, tmp_path):
    campaign, rng = campaign_of(errors={}), np.random.default_rng(0)
    unknowns, pulls = configured_unknowns(campaign.setup).adding(Fading(), width), []
    for _ in range(24 if method == "direct" else 12):
        true = np.array(rng.normal(0, min(width, 0.05)))
        data = observed(campaign, Model(unknowns, vars(campaign.truth) | {"fading": true}), rng)
        solution = solve_data(data, SolverConfig(method=method), MEASURED, unknowns)
        assert solution.converged
        pulls.append((solution.further["fading"] - true) / solution.further["fading_sigma"])
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.5)
    assert solution.further["fading_sigma"] == pytest.approx(
        dense_sigmas(campaign, solution.model)[-1], rel=1e-3
    )
    save_solution(solution, tmp_path / "solution.nc")
    assert open_result(tmp_path / "solution.nc").fading_sigma == solution.further["fading_sigma"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "priors",
    [
        {"horn_position": 1e-4, "pointing_direction": 5e-4, "primary_fwhm": 0.01, "source_power": 0.01},
        {"hwp_jones": 0.02, "horn_jones": 1e-3, "source_angle_error": 2e-3, "source_degree": 1e-3},
        {"horn_position": 0, "hwp_jones": 0},
        {"pointing_direction": 0, "horn_jones": 0},
        {"primary_fwhm": math.inf, "source_power": math.inf},
    ],
    ids=["geometry", "polarisation", "horns and plate held", "pointings and e held", "widths and power free"],
)
def test_priors_give_the_posterior_of_a_dense_fit(method, priors):
    campaign, rng = (
        campaign_of(n_h=6, n_q=4, n_p=12, t_b=1e-5, errors={"primary_beam": 0.1}),
        np.random.default_rng(3),
    )
    unknowns = configured_unknowns(campaign.setup).with_priors(**priors)
    truth = Model(
        unknowns, {name: value for name, value in vars(campaign.truth).items() if name not in priors}
    )
    draw = rng.normal(0, np.where(np.isfinite(unknowns.widths), unknowns.widths, 0))
    truth = twin.advance(truth, np.r_[np.zeros(2 * campaign.truth.alpha.size), draw])
    solution = solve_data(observed(campaign, truth, rng), SolverConfig(method=method), unknowns=unknowns)
    assert solution.converged
    ours, dense = sigmas(solution), dense_sigmas(campaign, solution.model)
    assert (abs(reported(solution.model) - reported(in_gauge(truth))) <= 4.5 * dense + 1e-14).all()
    if method == "iterative":  # four probes give σ for a class, and only roughly for each number
        ends = np.cumsum([twin.joined([sigma]).size for sigma in solution.sigmas.values()])[:-1]
        ours, dense = ([np.linalg.norm(part) for part in np.split(x, ends)] for x in (ours, dense))
    assert_allclose(ours, dense, rtol=1e-3 if method == "direct" else 0.1, atol=1e-9)


@pytest.mark.parametrize(
    ("priors", "cause"),
    [
        ({"alpha": 1.0}, "alpha takes no prior"),
        ({"tilt": 1.0}, "need one kind each"),
        ({"hwp_jones": np.eye(2)}, "throughout"),
    ],
)
def test_priors_that_cannot_be_kept_are_refused(priors, cause):
    with pytest.raises(ValueError, match=cause):
        configured_unknowns(campaign_of().setup).with_priors(**priors)
