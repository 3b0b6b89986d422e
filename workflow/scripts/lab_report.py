from pathlib import Path

from fringecal_job import running

from fringecal.files.atomic import write_text
from fringecal.report.figures.lab import gains_against_time, largest_shares
from fringecal.report.figures.style import render
from fringecal.report.headline import lab_headline
from fringecal.report.lab import lab_frames, lab_page, write_lab_tables

with running(snakemake) as job:
    output = snakemake.output
    config, results = job.config, job.results()
    frames = lab_frames(config, results)
    write_lab_tables(frames, Path(output.page).parent)
    figures = {
        "lab": lambda: gains_against_time(config, frames["designs"], frames["forecasts"]),
        "budget": lambda: largest_shares(config, frames["budget"]),
    }
    for paths in zip(output.png, output.pdf, strict=True):
        render(figures[Path(paths[0]).stem], paths, job.origin())
    write_text(output.page, lab_page(config, results, {Path(path).stem: path for path in output.png}))
    write_text(output.origin, job.origin() + "\n")
    write_text(output.summary, lab_headline(config, frames["designs"], results["lab"]))
