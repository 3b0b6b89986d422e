"""The CSV file of a plan's schedule."""

from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

from fringecal import InputError, load_config
from fringecal.files.campaign.schedules import read_schedule, write_schedule
from fringecal.planning.design import Design
from fringecal.planning.predictor import Predictor

SAMPLE = Path(__file__).parents[1] / "samples" / "plan-1.csv"
FOUR_HORNS = load_config(overrides={"base": {"n_h": 4}})


def test_fringes_at_several_source_angles_are_written_and_read_back(tmp_path):
    design = Design("linear", 6, 5, 4, source_angles_deg=(0, 22.5))
    write_schedule(written := Predictor(FOUR_HORNS).schedule(design, 2.0), FOUR_HORNS, tmp_path / "p.csv")
    schedule = read_schedule(tmp_path / "p.csv", FOUR_HORNS)
    assert schedule.source_angles_deg == (0, 22.5)
    assert_array_equal(schedule.measured, written.measured)


def test_the_second_format_opens():
    schedule = read_schedule(SAMPLE.with_name("plan-2.csv"), FOUR_HORNS)
    assert (schedule.source_angles_deg, schedule.t_b, len(schedule.measured)) == ((0, 45), 2.5, 36)
    assert_array_equal(schedule.measured.horn_open.sum(axis=1)[:6], [4, 3, 2, 4, 3, 4])


def test_the_first_format_opens_as_written_and_as_a_spreadsheet_saves_it(tmp_path):
    schedule = read_schedule(SAMPLE, FOUR_HORNS)
    assert (schedule.scheme, schedule.measured.shape) == ("elliptical", (6, 8))
    assert schedule.t_b == pytest.approx((360 - 8 * 30) / 48 - 0.5)
    header, *rows = SAMPLE.read_text().replace("horn_i,horn_j", "horn_j,horn_i").upper().splitlines()
    text = "\r\n".join([header, *rows[::-1]]).replace(",", ";").replace(".", ",")
    (tmp_path / "p.csv").write_text(text, encoding="utf-16")
    for name, value in vars(read_schedule(tmp_path / "p.csv", FOUR_HORNS)).items():
        assert_array_equal(value, getattr(schedule, name))


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("horn_j", "4", "numbered 0 to 3"),
        ("horn_j", "0", "two different horns"),
        ("horn_j", "1", "an earlier row"),
        ("pointing", "0.5", "numbered from 0"),
        ("n_x", "5", "direction cosine"),
        ("n_y", "0.01", "first row differs"),
        ("t_b_s", "7", "that of the first"),
        ("t_b_s", "", "above 0"),
        ("scheme", "round", "one of"),
        ("format_version", "3", "upgrade"),
        ("closed", "1 4", "different horns from 0 to 3"),
        ("channel", "5", "numbered 0 to 4"),
        ("source_angle_deg", "", "within ±360"),
    ],
)
def test_a_bad_schedule_is_refused_at_its_line(column, cell, cause, tmp_path):
    sample = SAMPLE.with_name("plan-2.csv") if column in ("closed", "channel", "source_angle_deg") else SAMPLE
    rows = [line.split(",") for line in sample.read_text().splitlines()]
    rows[2][rows[0].index(column)] = cell
    (tmp_path / "p.csv").write_text("\n".join(map(",".join, rows)))
    with pytest.raises(InputError, match=f"line 3: .*{cause}"):
        read_schedule(tmp_path / "p.csv", FOUR_HORNS)
