"""Self-calibration for bolometric interferometry. docs/api.md describes the public names."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fringecal.errors import InputError
    from fringecal.files.campaign.observations import open_observation, save_observation
    from fringecal.files.results.beams import beam
    from fringecal.files.results.leakage import leakage
    from fringecal.files.results.solutions import save_solution
    from fringecal.files.results.studies import open_result
    from fringecal.files.settings.layers import load_config
    from fringecal.files.switches.powers import read_switches
    from fringecal.simulation.observing import simulate
    from fringecal.solver.solve import solve
    from fringecal.unknowns.gauge import fix_gauge

__version__ = version("fringecal")
__all__ = [
    "InputError",
    "beam",
    "fix_gauge",
    "leakage",
    "load_config",
    "open_observation",
    "open_result",
    "read_switches",
    "save_observation",
    "save_solution",
    "simulate",
    "solve",
]

# Imported on first use: reading a config should not wait for xarray.
_HOMES = {
    "InputError": "errors",
    "beam": "files.results.beams",
    "fix_gauge": "unknowns.gauge",
    "leakage": "files.results.leakage",
    "load_config": "files.settings.layers",
    "open_observation": "files.campaign.observations",
    "open_result": "files.results.studies",
    "read_switches": "files.switches.powers",
    "save_observation": "files.campaign.observations",
    "save_solution": "files.results.solutions",
    "simulate": "simulation.observing",
    "solve": "solver.solve",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fringecal' has no attribute {name!r}")
    return getattr(import_module(f"fringecal.{_HOMES[name]}"), name)
