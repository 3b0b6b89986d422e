"""Our solver against scipy.optimize.least_squares, on the same 9 × 9 × 10 data, in one run.

scipy gets an analytic Jacobian, a fixed gauge (61 unknowns held) and our starting point, and is stopped at
the first evaluation that comes within 0.001 of our χ². Our time is that of the whole `solve`: it includes
the pointing scan and the uncertainties, which scipy's does not. All times are CPU times.
"""

import argparse
import statistics
import time

import numpy as np
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

from fringecal import load_config, simulate, solve
from fringecal.arrays import Complex, Real, as_complex, real_parts
from fringecal.data.stored import StoredData
from fringecal.instrument.detection import fringes
from fringecal.instrument.measurement import Parameters
from fringecal.instrument.observation import Observation
from fringecal.instrument.optics import beam_curvature
from fringecal.progress import Progress
from fringecal.solver.start.nominal import find_start
from fringecal.unknowns.catalogue import configured_unknowns
from fringecal.unknowns.model import Model

TOY = {"base": {"n_q": 2, "n_p": 6}}


class Reached(Exception):
    """scipy has reached our χ²."""


class DenseProblem:
    """Residuals and a vectorised dense Jacobian, as someone who uses scipy well would write them."""

    def __init__(self, observation: Observation, model: Model, goal: float) -> None:
        start, self.unknowns = model.parameters, model.unknowns
        self.observation, self.start, self.goal = observation, start, goal
        self.chi2, self.jacobians, self.jacobian_seconds = np.inf, 0, 0.0
        _, n_h, n_q = start.alpha.shape
        alpha, rows = np.full((2, n_h, n_q), 1 + 1j), np.full((2, n_h, 2), 1 + 1j)
        position, plate = np.ones((n_h, 2)), np.full((2, 2), 1 + 1j)
        centre = n_h // 2
        alpha[:, centre] = 1
        rows[0, :, 0] = rows[1, :, 1] = rows[0, centre, 1] = plate[0, 0] = 0
        position[centre] = position[0, 0] = 0
        parts = alpha, position, plate, rows, np.ones_like(start.pointing_direction)
        self.free = np.flatnonzero(np.concatenate([real_parts(part) for part in parts]))
        self.ends = np.cumsum([real_parts(part).size for part in parts])
        self.size = self.ends[-1]

    def parameters(self, x: Real) -> Parameters:
        full, start = np.zeros(self.size), self.start
        full[self.free] = x
        alpha, position, plate, rows, pointing = np.split(full, self.ends[:-1])
        return Parameters(
            alpha=start.alpha * np.exp(as_complex(alpha).reshape(start.alpha.shape)),
            horn_position=start.horn_position + position.reshape(-1, 2),
            pointing_direction=start.pointing_direction + pointing.reshape(-1, 2),
            horn_jones=start.horn_jones + as_complex(rows).reshape(2, -1, 2).swapaxes(0, 1),
            hwp_jones=start.hwp_jones + as_complex(plate).reshape(2, 2),
        )

    def residuals(self, x: Real) -> Real:
        data = self.observation
        model = fringes(data.setup, self.parameters(x), data.horn_i, data.horn_j)
        residuals = ((model - data.fringe) / data.sigma[:, None]).ravel()
        self.chi2 = min(self.chi2, float(residuals @ residuals))
        if self.chi2 < self.goal + 1e-3:
            raise Reached
        return residuals

    def jacobian(self, x: Real) -> Real:
        began = time.process_time()
        data, parameters = self.observation, self.parameters(x)
        i, j, model = data.horn_i, data.horn_j, Model(self.unknowns, vars(parameters))
        rows, curvature = model.derivatives.rows, beam_curvature(data.setup.instrument.primary_fwhm)
        row_slope = model.derivatives.coherence @ rows.conj().mT[:, None]
        u, v, m = model.factors.on_baselines(i, j)
        (_, n_h, n_q), n_p, k = parameters.alpha.shape, v.shape[-1], data.setup.instrument.wavenumber
        uv = 2 * np.einsum("ebq,ebp,c->bepcq", u, v, 1 / data.sigma)
        z = uv * m.swapaxes(0, 1)[..., None]
        b, e, p, c, q = np.indices(z.shape, sparse=True)
        dense = np.zeros((self.size, *z.shape))

        def put(column: Real, derivative: Complex) -> None:
            dense[column, b, e, p, c, q] = derivative.real

        n, position = parameters.pointing_direction, parameters.horn_position
        first = 4 * n_h * n_q
        plate = first + 2 * n_h
        for own, other, sign in ((i[b], j[b], 1), (j[b], i[b], -1)):
            for axis, part in enumerate((1, 1j * sign)):
                put(2 * ((e * n_h + own) * n_q + q) + axis, z * part)
                put(first + 2 * own + axis, z * (sign * 1j * k * n[p, axis]))
                for entry in range(2):
                    slope = row_slope[e, c, entry, other]
                    column = plate + 8 + 4 * (e * n_h + own) + 2 * entry + axis
                    put(column, uv * part * (slope if sign > 0 else slope.conj()))
        for axis in range(2):
            beam = -(curvature[e, i[b]] + curvature[e, j[b]]) * n[p, axis]
            put(
                self.size - 2 * n_p + 2 * p + axis, z * (beam + 1j * k * (position[i] - position[j])[b, axis])
            )
        dm = np.einsum(
            "eba,kcad,ebd->kbec", rows[:, i], model.derivatives.shared_coherence, rows[:, j].conj()
        )
        dense[plate : plate + 8] = (uv * dm[:, :, :, None, :, None]).real
        result = dense.reshape(self.size, -1)[self.free].T
        self.jacobians += 1
        self.jacobian_seconds += time.process_time() - began
        return result


def run_scipy(problem: DenseProblem, method: str) -> float:
    """CPU seconds to reach our χ²."""
    began = time.process_time()
    try:
        # Unknowns are scaled by their Jacobian columns. Starting at x = 0 would make the first trust region
        # tiny, so the origin is moved away and scipy can take full steps at once.
        origin = np.full(len(problem.free), 0.1)
        least_squares(
            lambda x: problem.residuals(x - origin),
            origin,
            lambda x: problem.jacobian(x - origin),
            method=method,
            x_scale="jac",
            ftol=1e-14,
            xtol=1e-14,
        )
    except Reached:
        return time.process_time() - began
    raise RuntimeError(f"{method} stopped at chi2 = {problem.chi2}, short of {problem.goal}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1, help="BLAS threads, for all three solvers")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--toy", action="store_true", help="a tiny size, only to see that it runs")
    arguments = parser.parse_args()
    threadpool_limits(arguments.threads)
    config, ratios = load_config(overrides=TOY if arguments.toy else None), []
    for seed in range(1 if arguments.toy else arguments.seeds):
        observation, _ = simulate(config, config.base, np.random.default_rng(seed))
        times = []
        for _ in range(15):
            began = time.process_time()
            solution = solve(observation)
            times.append(time.process_time() - began)
        ours = statistics.median(times)
        print(f"seed {seed}: ours {ours:7.4f} s, chi2 {solution.chi2:.4f}, {solution.iterations} iterations")
        unknowns, theirs = configured_unknowns(observation.setup), []
        start = find_start(StoredData(observation), unknowns, config.solver, False, Progress()).model
        for method in ("lm", "trf"):
            problem = DenseProblem(observation, start, solution.chi2)
            theirs.append(run_scipy(problem, method))
            print(
                f"        {method:4} {theirs[-1]:7.2f} s, chi2 {problem.chi2:.4f}, "
                f"{problem.jacobians} Jacobians ({problem.jacobian_seconds:.2f} s): "
                f"{theirs[-1] / ours:.0f} times ours"
            )
        ratios.append(min(theirs) / ours)
    print(f"The faster scipy method takes {min(ratios):.0f} to {max(ratios):.0f} times as long as ours.")


if __name__ == "__main__":
    main()
