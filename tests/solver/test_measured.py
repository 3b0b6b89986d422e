"""`fringecal solve` on data as they really come."""

import re
from dataclasses import replace

import numpy as np
import pytest
import twin
import xarray as xr
from cases import case, observe, small_case
from numpy.testing import assert_allclose, assert_array_equal
from observed import as_dataset, parameters, prediction_chi2

from fringecal import fix_gauge, open_observation, open_result, solve
from fringecal.analysis.residuals import class_numbers, difference
from fringecal.cli import main
from fringecal.config import GridPoint, Physics, SolverConfig
from fringecal.instrument.detection import fringes
from fringecal.solver.linear import choice
from fringecal.solver.verdict.findings import Status

STEPS = {"plate_steps_deg": [0, 15, 30, 45, 60, 75, 90]}


def solved(data, folder, *flags):
    data.drop_vars("clean", errors="ignore").to_netcdf(folder / "observation.nc")
    status = main(["solve", str(folder / "observation.nc"), "--out", str(folder / "solution.nc"), *flags])
    return status, open_result(folder / "solution.nc")


def check(setup, data, solution, rank):
    """`rank` numbers are fitted, so the fit is that much χ² from the truth."""
    assert solution.converged == 1, solution.advice
    assert solution.dof == int(data.fringe.count()) - rank
    assert solution.chi2 / solution.dof == pytest.approx(1, abs=max(0.03, 3.5 * (2 / solution.dof) ** 0.5))
    assert prediction_chi2(setup, data, solution) == pytest.approx(rank, abs=60)


def along(data, *dims, low=0.3, high=3.0):
    shape = [data.sizes[dim] for dim in dims]
    return xr.DataArray(np.exp(np.random.default_rng(5).uniform(np.log(low), np.log(high), shape)), dims=dims)


def scaled(data, factor):
    return data.assign({name: data[name] * factor for name in ("fringe", "clean", "sigma")})


def noisier(data, *dims):
    factor = along(data, *dims)
    return data.assign(fringe=data.clean + (data.fringe - data.clean) * factor, sigma=data.sigma * factor)


def without(data, gaps):
    return data.assign(fringe=data.fringe.where(~gaps))


def at_random(data, share, *dims):
    dims = dims or data.fringe.dims
    return xr.DataArray(np.random.default_rng(6).random([data.sizes[dim] for dim in dims]) < share, dims=dims)


def touches(data, horn):
    return (data.horn_i == horn) | (data.horn_j == horn)


def shuffled(data):
    data, flip = (
        data.isel(baseline=np.random.default_rng(1).permutation(36)),
        at_random(data, 0.5, "baseline"),
    )
    data = data.assign(
        horn_i=data.horn_i.where(flip, data.horn_j), horn_j=data.horn_j.where(flip, data.horn_i)
    )
    return data.isel(plane=[1, 0], axis=[1, 0], stokes=[3, 0, 2, 1]).transpose(
        *sorted(data.dims, reverse=True)
    )


def in_other_units(data):
    changes = {"horn_position": (1e3, "mm"), "detector_position": (1e6, "µm")}
    changes |= {"primary_fwhm": (180 / np.pi, "deg"), "hwp_angle": (180 / np.pi, "Degrees")}
    return data.assign(
        {name: (data[name] * by).assign_attrs(units=unit) for name, (by, unit) in changes.items()}
    )


def single_precision(data):
    return data.assign(
        {name: data[name].astype("f4") for name in ("fringe", "sigma", "horn_position", "horn_i")}
    )


def everything(data):
    data = without(noisier(data, "pointing", "detector"), at_random(data, 0.2) | touches(data, 4))
    return single_precision(in_other_units(shuffled(scaled(data, 1e6 * along(data, "plane", "detector")))))


# The rank is 211 for 9 horns, 4 detectors and 10 pointings. A horn has 22 of those, a detector 17 in each
# plane, a pointing 2, and a plane 4 × 17 + 2 × 9.
KINDS = {
    "as simulated": (lambda d: d, 211),
    "raw units": (lambda d: scaled(d, 1e6 * along(d, "plane", "detector")), 211),
    "watts": (lambda d: single_precision(scaled(d, 1e-20 * along(d, "detector"))), 211),
    "gains, equal noise": (
        lambda d: d.assign(
            fringe=d.fringe + d.clean * (along(d, "detector") - 1), clean=d.clean * along(d, "detector")
        ),
        211,
    ),
    "plane x": (lambda d: d.sel(plane=["x"]), 125),
    "plane y, no dimension": (lambda d: d.sel(plane="y"), 125),
    "scattered gaps": (lambda d: without(d, at_random(d, 0.4)), 211),
    "gaps by visit and detector": (
        lambda d: without(d, at_random(d, 0.3, "baseline", "pointing", "detector")),
        211,
    ),
    "gaps by baseline": (lambda d: without(d, at_random(d, 0.3, "baseline")), 211),
    "no channel 0": (lambda d: without(d, (d.channel == 0) & (d.pointing < 5)), 211),
    "dead horn": (lambda d: without(d, touches(d, 4)), 211 - 22),
    "dead detector": (lambda d: without(d, d.detector == 1), 211 - 34),
    "dead in one plane": (lambda d: without(d, (d.detector == 1) & (d.plane == "y")), 211 - 17),
    "lost pointing": (lambda d: without(d, d.pointing == 0), 211 - 2),
    "one alpha unseen": (lambda d: without(d, touches(d, 2) & (d.detector == 0)), 211 - 4),
    "one sigma": (
        lambda d: scaled(d, 1).assign(fringe=d.clean + (d.fringe - d.clean) / d.sigma * 1e-4, sigma=1e-4),
        211,
    ),
    "sigma by detector": (lambda d: noisier(d, "detector", "plane"), 211),
    "sigma by visit": (lambda d: noisier(d, "pointing", "baseline"), 211),
    "sigma by datum": (lambda d: noisier(d, *d.fringe.dims), 211),
    "any order": (shuffled, 211),
    "mm and degrees": (in_other_units, 211),
    "float32": (single_precision, 211),
    "everything": (everything, 211 - 22),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_data_is_fitted_down_to_its_noise(kind, tmp_path):
    observation, truth = case(n_q=4)
    change, rank = KINDS[kind]
    data = change(as_dataset(observation, truth))
    status, solution = solved(data, tmp_path)
    check(observation.setup, data, solution, rank)
    assert status == 0


@pytest.mark.parametrize("kind", ["raw units", "plane x", "scattered gaps", "sigma by visit", "everything"])
def test_the_iterative_solver_finds_the_same_minimum(kind, tmp_path):
    KINDS[kind][0](as_dataset(*case(n_q=4))).to_netcdf(tmp_path / "observation.nc")
    observation = open_observation(tmp_path / "observation.nc")
    direct, iterative = (
        solve(observation, SolverConfig(method=method)) for method in ("direct", "iterative")
    )
    assert iterative.converged
    assert (iterative.chi2, iterative.dof) == (pytest.approx(direct.chi2, abs=0.01), direct.dof)
    assert_array_equal(*(np.isinf(twin.numbers(solution.sigma)) for solution in (direct, iterative)))
    assert_allclose(iterative.sigma.horn_position, direct.sigma.horn_position, rtol=0.35)


def test_weights_far_from_a_product_fall_back_on_the_direct_solver(monkeypatch):
    observation, _ = case(n_q=4)
    observation.fringe[:, :, :8, :, :2] = observation.fringe[::2, :, 8:, :, 2:] = np.nan
    direct = solve(observation)
    monkeypatch.setattr(choice, "_FEW_DATA", 0)
    assert solve(observation).chi2 == pytest.approx(direct.chi2, abs=0.01)


def test_the_example_of_another_implementation(reference, tmp_path):
    path = reference / "example" / "observation.nc"
    assert main(["solve", str(path), "--out", str(tmp_path / "solution.nc")]) == 0
    data = xr.load_dataset(path).assign(clean=xr.load_dataset(path.with_name("truth.nc")).fringe)
    solution = open_result(tmp_path / "solution.nc")
    check(open_observation(path).setup, data, solution, 211)
    assert solution.dof == 14400 - 211


@pytest.mark.parametrize(
    ("observing", "planes", "rank"),
    [
        (STEPS, ["x", "y"], 211),
        ({"scheme": "linear"}, ["x", "y"], 211),
        (STEPS | {"scheme": "linear"}, ["x"], 125),
    ],
)
def test_a_stepped_plate_and_a_linear_source(observing, planes, rank, tmp_path):
    observation, truth = case(n_q=4, observing=observing)
    data = scaled(as_dataset(observation, truth), 1e6).sel(plane=planes)
    _, solution = solved(data, tmp_path)
    free = solution.dof - (int(data.fringe.count()) - rank)
    assert 0 <= free <= 2 * (len(planes) == 1)
    check(observation.setup, data, solution, rank - free)
    assert ("several minima" in solution.notes) == ("scheme" in observing)


def test_a_pointing_several_degrees_off_in_raw_units(tmp_path):
    observation, truth = case(n_q=4)
    truth.pointing_direction[3] = observation.setup.pointing_direction[3] + np.radians([3.2, -3.2])
    observation = observe(Physics(), GridPoint(n_q=4), observation.setup, truth, np.random.default_rng(1))
    data = KINDS["raw units"][0](as_dataset(observation, truth))
    check(observation.setup, data, solved(data, tmp_path)[1], 211)


def test_what_was_never_measured_stays_nominal_with_an_infinite_sigma(tmp_path):
    observation, truth = case(n_q=4)
    data = scaled(as_dataset(observation, truth), 1e6).sel(plane=["y"])
    _, solution = solved(
        without(data, touches(data, 4) | (data.detector == 1) | (data.pointing == 2)), tmp_path
    )
    expected = parameters(xr.zeros_like(solution))
    inf = complex(np.inf, np.inf)
    expected.alpha[0] = expected.alpha[:, 4] = expected.alpha[..., 1] = inf
    expected.horn_jones[4] = expected.horn_jones[:, 0] = inf
    expected.horn_position[4] = expected.pointing_direction[2] = np.inf
    free = np.isinf(twin.numbers(expected))
    assert_array_equal(np.isinf(twin.numbers(parameters(solution, "_sigma"))), free)
    assert_array_equal(
        twin.numbers(parameters(solution))[free], twin.numbers(observation.setup.nominal())[free]
    )
    assert all(f"No data {what}" in solution.notes for what in ("in plane x", "for horn 4", "for pointing 2"))


@pytest.mark.parametrize("given", [True, False], ids=["sigma", "no sigma"])
@pytest.mark.parametrize("fault", ["noise", "zeros", "sign"])
def test_horns_and_detectors_that_are_dead_but_not_flagged_are_left_out(fault, given, tmp_path):
    observation, truth = case(n_q=5)
    data = as_dataset(observation, truth)
    dead = (data.detector == 1) | (touches(data, 4) & (fault != "sign"))
    reading = {"noise": data.fringe - data.clean, "zeros": 0.0, "sign": -data.fringe}[fault]
    faulty = data.assign(fringe=data.fringe.where(~dead, reading))
    _, solution = solved(faulty if given else faulty.drop_vars("sigma"), tmp_path)
    check(observation.setup, without(data, dead), solution, 211 - 22 * (fault != "sign"))
    assert "detector 1:" in solution.notes
    assert np.isinf(solution.alpha_re_sigma[..., 1]).all()


def test_a_detector_with_too_few_baselines_spoils_no_other(tmp_path):
    observation, truth = case(n_q=4)
    data = as_dataset(observation, truth)
    # Baselines between odd and even horns cannot tell the amplitudes of the two sets apart.
    data = without(data, (data.detector == 0) & ((data.horn_i + data.horn_j) % 2 == 0))
    _, solution = solved(data, tmp_path)
    check(observation.setup, data, solution, 211 - 2)
    sigma = parameters(solution, "_sigma")
    assert np.isinf(sigma.alpha[..., 0]).all()
    assert np.isinf(twin.numbers(sigma)).sum() == 2 * 2 * 9


@pytest.mark.parametrize(
    "kept",
    [
        {"baseline": [0]},
        {"baseline": slice(8)},
        {"pointing": [0]},
        {"pointing": [0, 1, 2]},
        {"baseline": [0], "pointing": [0], "channel": [0], "detector": [0], "plane": [0]},
    ],
    ids=str,
)
def test_too_few_data_are_called_underdetermined_and_dof_counts_the_dense_rank(kept, tmp_path):
    status, solution = solved(as_dataset(*case(n_q=2)).isel(kept), tmp_path)
    assert (status, solution.status) == (1, "underdetermined")
    assert np.isfinite(twin.numbers(parameters(solution))).all()
    observation = open_observation(tmp_path / "observation.nc")
    jacobian = twin.whitened_jacobian(observation, parameters(solution))
    jacobian /= np.maximum(np.linalg.norm(jacobian, axis=0), 1e-3)
    ranks = [np.linalg.matrix_rank(jacobian, tol) for tol in (1e-5, 1e-10)]
    assert ranks[0] <= len(jacobian) - solution.dof <= ranks[1]


def test_missing_sigma_is_estimated_and_said_to_be(tmp_path, capsys):
    observation, truth = case(n_q=4)
    data = scaled(noisier(as_dataset(observation, truth), "plane", "detector"), 1e6)
    _, solution = solved(data.drop_vars("sigma"), tmp_path)
    check(observation.setup, data, solution, 211)
    assert abs(solution.estimated_noise / data.sigma - 1).max() < 0.08
    assert solution.sigma_estimated == 1
    assert "noise was estimated" in capsys.readouterr().out


def test_noise_free_fringes_without_sigma_give_the_truth():
    observation, truth = case()
    exact = fringes(observation.setup, truth, observation.horn_i, observation.horn_j)
    solution = solve(replace(observation, fringe=exact, sigma=None))
    assert solution.converged
    assert_allclose(
        twin.numbers(solution.parameters),
        twin.numbers(fix_gauge(observation.setup.instrument, truth)),
        atol=1e-9,
    )


@pytest.mark.parametrize("given", [True, False], ids=["sigma", "no sigma"])
@pytest.mark.parametrize("share", [0.001, 0.05])
def test_the_robust_loss_leaves_out_glitches_of_any_size(share, given, tmp_path):
    observation, truth = case(n_q=4)
    data = as_dataset(observation, truth)
    hit = at_random(data, share)
    glitchy = data.assign(fringe=data.fringe + hit * data.sigma * along(data, *hit.dims, low=20, high=1e9))
    glitchy = glitchy if given else glitchy.drop_vars("sigma")
    status, solution = solved(glitchy, tmp_path, "--loss", "robust")
    check(observation.setup, without(data, hit), solution, 211)
    assert f"left out {int(hit.sum())} data" in solution.notes
    status, solution = solved(glitchy, tmp_path)
    assert status == 1
    assert "--loss robust" in solution.advice


def worse_beam(data):
    data.primary_fwhm[:, 3] *= 1.05
    return data


@pytest.mark.parametrize(
    ("spoil", "cause", "given"),
    [
        (lambda d: d.assign(sigma=d.sigma / 3), "Sigma is probably 3", True),
        (lambda d: d.assign(fringe=-d.fringe).isel(pointing=slice(7), detector=[0, 1, 2]), "χ²/dof is", True),
        *(
            (*row, given)
            for given in (True, False)
            for row in [
                (lambda d: d.assign(fringe=d.fringe * (1 + 0.1 * (d.pointing == 6))), "pointing 6"),
                (worse_beam, "horn 3"),
                (
                    lambda d: d.assign(fringe=d.fringe * along(d, "baseline", low=0.99, high=1.01)),
                    "the model does not",
                ),
            ]
        ),
        (
            lambda d: d.assign(fringe=d.fringe + 9 * (d.fringe - d.clean) * (d.detector == 5)),
            "detector 5\\.",
            True,
        ),
    ],
)
def test_a_poor_fit_is_flagged_with_its_cause(spoil, cause, given, tmp_path, capsys):
    data = spoil(as_dataset(*case(n_p=20)))
    status, solution = solved(data if given else data.drop_vars("sigma"), tmp_path)
    assert (status, solution.converged) == (1, 0)
    assert re.search(f"WARNING: .*({cause})", capsys.readouterr().err)


def test_the_robust_loss_does_not_hide_a_bad_pointing(tmp_path):
    data = as_dataset(*case(n_p=20))
    noise = (data.fringe - data.clean) * (data.pointing == 6)
    status, solution = solved(data.assign(fringe=data.fringe + 100 * noise), tmp_path, "--loss", "robust")
    assert status == 1
    assert "pointing 6 was left out" in solution.advice


def test_sigmas_for_any_weights_are_those_of_the_dense_fisher_matrix():
    observation, _ = small_case(baseline_fraction=1)
    rng = np.random.default_rng(0)
    observation.fringe[rng.random(observation.fringe.shape) < 0.3] = np.nan
    observation.fringe[(observation.horn_i == 0) | (observation.horn_j == 0), 1] = np.nan
    observation.fringe[:, 0, :, :, 1] = np.nan
    observation = replace(observation, sigma=1e-4 * rng.uniform(1, 5, observation.fringe.shape))
    solution = solve(observation)
    dense = twin.propagate(
        lambda p: twin.numbers(fix_gauge(observation.setup.instrument, p, solution.anchors)),
        solution.model,
        twin.covariance(observation, solution.parameters),
    )
    ours = twin.numbers(solution.sigma)
    assert np.isinf(ours).sum() == 2 * (3 + 6 + 2)
    assert_allclose(ours[np.isfinite(ours)], dense[np.isfinite(ours)], rtol=2e-3)


def test_errors_over_sigmas_scatter_by_one_in_every_class(draws):
    """Raw units, gaps, a dead horn and uneven noise; every other realisation has to estimate that noise."""
    pulls = []
    for seed in range(draws(60, 200)):
        observation, truth = case(seed, n_h=6, n_q=3)
        rng = np.random.default_rng([seed, 1])
        gain, excess = 1e6 * rng.uniform(0.3, 3, (2, 1, 1, 3)), rng.uniform(1, 3, (2, 1, 1, 3))
        truth = replace(truth, alpha=truth.alpha * np.sqrt(gain[:, 0]))
        sigma = (gain * excess * observation.sigma[:, None])[None]
        fringe = rng.normal(
            twin.fringes(observation.setup, truth, observation.horn_i, observation.horn_j), sigma
        )
        fringe[rng.random(fringe.shape) < 0.2] = np.nan
        fringe[(observation.horn_i == seed % 6) | (observation.horn_j == seed % 6)] = np.nan
        solution = solve(replace(observation, fringe=fringe, sigma=sigma if seed % 2 else None))
        assert solution.status is Status.CONVERGED
        error = difference(
            solution.parameters, fix_gauge(observation.setup.instrument, truth, solution.anchors)
        )
        classes = zip(class_numbers(error), class_numbers(solution.sigma), strict=True)
        pulls.append([(e / s)[np.isfinite(s)] for e, s in classes])
    assert [np.concatenate(c).std() for c in zip(*pulls, strict=True)] == pytest.approx([1] * 7, abs=0.1)
