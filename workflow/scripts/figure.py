from fringecal.analysis.floors import summarise_floors
from fringecal.report.figures.floors import floors_against_time
from fringecal.report.figures.images import image_scatter
from fringecal.report.figures.ladder import extrapolation_test
from fringecal.report.figures.leakage import leakage_spectra
from fringecal.report.figures.style import render
from fringecal.report.figures.sweeps import all_sweeps, plate_residual
from fringecal.study.running.jobs import running

with running(snakemake) as job:
    config, results = job.config, job.results()
    study, scaling, leakage = (results[name] for name in ("study", "scaling", "leakage"))
    figures = {
        "fig1": lambda: image_scatter(config, study),
        "fig2": lambda: plate_residual(config, study, scaling, "baseline_fraction"),
        "fig3": lambda: plate_residual(config, study, scaling, "t_b"),
        "fig4": lambda: leakage_spectra(config, leakage),
        "sweeps": lambda: all_sweeps(config, scaling),
        "ladder": lambda: extrapolation_test(config, scaling, results["ladder"]),
        "floors": lambda: floors_against_time(config, summarise_floors(results["floors"], leakage)),
    }
    render(figures[snakemake.wildcards.figure], snakemake.output, job.origin())
