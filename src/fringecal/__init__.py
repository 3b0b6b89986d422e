"""Self-calibration for bolometric interferometry. docs/api.md describes the public names."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fringecal.errors import InputError
    from fringecal.files.beams import beam
    from fringecal.files.config_file import load_config
    from fringecal.files.leakage import leakage
    from fringecal.files.observations import open_observation, save_observation
    from fringecal.files.results import open_result
    from fringecal.files.solutions import save_solution
    from fringecal.files.switch_tables import read_switches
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
    "beam": "files.beams",
    "fix_gauge": "unknowns.gauge",
    "leakage": "files.leakage",
    "load_config": "files.config_file",
    "open_observation": "files.observations",
    "open_result": "files.results",
    "read_switches": "files.switch_tables",
    "save_observation": "files.observations",
    "save_solution": "files.solutions",
    "simulate": "simulation.observing",
    "solve": "solver.solve",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fringecal' has no attribute {name!r}")
    return getattr(import_module(f"fringecal.{_HOMES[name]}"), name)
