"""Redundant calibration of radio arrays (sections 2.3 to 2.5). docs/redundant.md describes the names."""

from fringecal.redundant.baselines.groups import group_baselines
from fringecal.redundant.solve import solve_gains, solve_jones, solve_stokes

__all__ = ["group_baselines", "solve_gains", "solve_jones", "solve_stokes"]
