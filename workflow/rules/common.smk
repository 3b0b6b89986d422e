"""The validated config, and the names that the rules share."""

from fringecal.study.design.costs import Cost, schemes_cost, solve_cost, uncalibrated_cost
from fringecal.study.running.engine import Engine
from fringecal.study.design.floor_cases import floors_cost
from fringecal.study.design.grid import target_point
from fringecal.study.design.lab_cases import budget_cost, forecast_cost, lab_solve_cost
from fringecal.study.running.parts import Parts, Series, forecast_series, lab_series, ladder_series, sweep_series
from fringecal.study.running.recipes import PHYSICS, SKY

ENGINE = Engine(workflow)
RUN = ENGINE.run
STUDY, out = RUN.config, RUN.path

LADDER = {"ladder": out("ladder.nc")} if STUDY.ladder.enabled else {}
FLOORS = {"floors": out("floors.nc")} if STUDY.floors.enabled else {}
FIGURES = ["fig1", "fig2", "fig3", "fig4", "sweeps", *LADDER, *FLOORS]
if not LADDER:
    ENGINE.unwanted += ["ladder.nc", "figures/ladder.png", "figures/ladder.pdf"]
if not FLOORS:
    ENGINE.unwanted += ["floors.nc", "floors.csv", "figures/floors.png", "figures/floors.pdf"]
