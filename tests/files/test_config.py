import itertools
import re

import jsonschema
import pytest
import yaml
from cases import ROOT
from pydantic import BaseModel

from fringecal import InputError, load_config
from fringecal.config import Config
from fringecal.files.settings.reference import config_schema, documents
from fringecal.study.design.limits import check_size

TEXT = "# 100 µm\nname: trial\nerrors:\n  g: 2e-4\nsweeps:\n  t_b: [3, 3.0, 1e2]\n  n_h:\n"


def loaded(tmp_path, content):
    path = tmp_path / "my config.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(path)


def test_config_yaml_spells_out_the_defaults():
    assert load_config(ROOT / "config.yaml") == Config()


@pytest.mark.parametrize("text", ["instrument: {preset: laboratory}", "tolerances: lab"])
def test_the_laboratorys_defaults_hold_over_config_yaml_and_in_a_stored_config(tmp_path, text):
    config = loaded(tmp_path, text)
    assert config.errors.pointing_deg == 0.03
    assert load_config(ROOT / "config.yaml", tmp_path / "my config.yaml") == config
    assert Config.model_validate_json(config.model_dump_json()).errors.pointing_deg == 0.03
    (tmp_path / "own.yaml").write_text("errors: {pointing_deg: 0.5}")
    assert load_config(tmp_path / "own.yaml", tmp_path / "my config.yaml").errors.pointing_deg == 0.5


def test_every_setting_is_in_the_manual_and_in_config_yaml():
    manual, example = (ROOT / "docs/configuration.md").read_text(), (ROOT / "config.yaml").read_text()
    for name, value in Config():
        keys = [f"{name}.{key}" for key, _ in value] if isinstance(value, BaseModel) else [name]
        for key in keys:
            assert f"`{key}`" in manual
            assert f"{key.split('.')[-1]}:" in example


def test_the_published_schema_and_the_reference_are_current():
    for path, text in documents(ROOT / "docs").items():
        assert path.read_text(encoding="utf-8") == text, "run `make docs`"


def test_the_schema_takes_the_shipped_configs_and_knows_the_limits():
    schema = config_schema()
    jsonschema.Draft202012Validator.check_schema(schema)
    for path in (ROOT / "config.yaml", *(ROOT / "workflow/configs").glob("*.yaml")):
        jsonschema.validate(yaml.safe_load(path.read_text(encoding="utf-8")), schema)
    for wrong in ({"sead": 1}, {"realisations": 1}, {"sweeps": {"baseline_fraction": [0, 1]}}):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(wrong, schema)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("errors", "Errors").replace("g:", "G:"),
        TEXT.replace("  ", "\u00a0\u00a0"),
        *(
            TEXT.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")
        ),
    ],
)
def test_a_file_means_the_same_however_it_is_saved(tmp_path, content):
    config = loaded(tmp_path, content)
    assert (config.name, config.errors.g, config.errors.e) == ("trial", 2e-4, 1e-4)
    assert (config.sweeps.t_b, config.sweeps.n_h) == ((3.0, 100.0), ())


def test_yaml_does_not_guess_types(tmp_path):
    config = loaded(tmp_path, "name: no\nrealisations: 010\ntarget: {n_p: 1e3}\nobserving: {scheme: Linear}")
    assert (config.name, config.realisations, config.target.n_p) == ("no", 10, 1000)
    assert config.observing.scheme == "linear"


def test_merge_keys_follow_yamls_own_order(tmp_path):
    text = """
    base: &base {n_h: 16, n_q: 4, n_p: 12}
    target: &target {n_p: 500, <<: *base}
    ladder:
      rungs:
        - &small {<<: *target, n_h: 9}
        - {<<: [{n_q: 7}, *small, *base], realisations: 2}
    """
    assert loaded(tmp_path, text) == load_config(overrides=yaml.safe_load(text))
    assert loaded(tmp_path, text).ladder.rungs[1].n_h == 9


def test_a_dotted_key_sets_one_key_of_its_section(tmp_path):
    config = loaded(tmp_path, "Base.n_h: 16\nbase: {n_q: 4}\ntolerances: lab\ntolerances.plate: 0.1")
    nested = {"base": {"n_h": 16, "n_q": 4}, "tolerances": {"preset": "lab", "plate": 0.1}}
    assert config == load_config(overrides=nested)
    assert load_config(overrides={"base.n_p": 12}).base.n_p == 12


def test_every_setting_refuses_a_wrong_value_in_the_products_own_words():
    keys = [
        key
        for name, value in Config()
        for key in ([f"{name}.{own}" for own, _ in value] if isinstance(value, BaseModel) else [name])
    ]
    for key, value in itertools.product(keys, ["?", 1e30, -0.5, {"a": 1}, [[1]], [[1, 2, 3]], [], None]):
        try:
            load_config(overrides={key: value})
        except InputError as error:
            assert not re.search(r"valid|Input|Tuple|parse|as the manual", str(error))


def test_an_accented_name_is_one_folder_however_it_is_composed(tmp_path):
    assert loaded(tmp_path, "name: cafe\u0301").name == "caf\u00e9"


def test_later_layers_change_only_what_they_name(tmp_path):
    (tmp_path / "a.yaml").write_text("base: {n_h: 16, n_q: 4}")
    base = load_config(tmp_path / "a.yaml", overrides={"base": {"n_q": "25"}}).base
    assert (base.n_h, base.n_q, base.n_p) == (16, 25, 10)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("sweeps: {n_h: [9, 16, 1]}", "sweeps.n_h[2] is 1, but self-calibration needs at least 4 horns"),
        ("sweeps: {n_h: [9, 9.0]}", "a slope needs two values"),
        ("ladder: {rungs: [{n_h: 9, n_q: 9}]}", "ladder.rungs[0].n_p is missing"),
        ("ladder: {rungs: [[9, 9, 10]]}", "ladder.rungs[0] should be written as"),
        ("ladder: {rungs: [{n_h: 9, n_q: 9, n_p: 9, n: 1}]}", "ladder.rungs[0].n is not a setting"),
        ("base: {n_p: 5}", "at least 6 pointings"),
        (
            "base: {baseline_fraction: 50}",
            "base.baseline_fraction is 50, but it should be less than or equal to 1",
        ),
        ("base: {t_b: nan}", "base.t_b is nan"),
        ("errors:\n  h: 0,01", "decimal point"),
        ("errors:\n  h:", "errors.h is empty"),
        ("realizations: 3", "did you mean realisations?"),
        ("scheme: paper", "observing.scheme"),
        ("seed: 1\nSeed: 2", "line 2: seed is set twice"),
        ("name: ../elsewhere", "a name starts with a letter or digit"),
        ("name: café".encode("cp1252"), "not in UTF-8"),
        ("errors:\n\tg: 1", "not tabs"),
        ("errors: 3", "errors is 3, but it should hold lines of"),
        ("- 1", "the file is"),
        ("format_version: 99", "upgrade"),
        (b"\x89PNG\x00\x01\x02", "not a YAML text file"),
        ("base.n_h: 16\nbase: {n_h: 9}", "base.n_h is set twice"),
        ("base.nh: 16", "did you mean base.n_h?"),
        ("base.n_h.x: 16", "base.n_h.x is not a setting"),
        ("base:\n  <<: 3", "line 2: << should merge another set of keys"),
        ("base: &a {<<: *a}", "line 1: << should merge another set of keys"),
        ("seed: 1.5", "seed is 1.5, but it should be a whole number"),
        (
            "instrument: {horn_positions_m: [[1]]}",
            "horn_positions_m[0] is ['1'], but it should be written as [x, y]",
        ),
        (f"observing: {{source_angles_deg: {[*range(17)]}}}", "has 17 entries, above the limit of 16"),
        ("table_t_b: []", "it should list at least 1"),
        ("seed: &a [*a]", "nested deeper"),
        pytest.param(f"a: &a [{'1,' * 1100}]\nb: [{'*a,' * 1100}]", "aliases stand for more", id="aliases"),
        pytest.param("#" * 1_000_001, "at most 1,000,000 bytes", id="huge"),
    ],
)
def test_a_mistake_gets_one_line_with_its_place_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        loaded(tmp_path, content)
    assert "my config.yaml" in str(caught.value)
    assert "\n" not in str(caught.value)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.yaml: cannot be read"):
        load_config(tmp_path / "absent.yaml")


@pytest.mark.parametrize("overrides", [{"realisations": 100_000}, {"base": {"n_h": 2000}}])
def test_a_study_past_the_limits_is_refused(overrides):
    check_size(load_config(ROOT / "workflow/configs/qubic.yaml"))
    with pytest.raises(InputError, match="above the limit"):
        check_size(load_config(overrides=overrides))


@pytest.mark.parametrize("size", [{"n_h": 9, "n_q": 9, "n_p": 10}, {"n_h": 400, "n_q": 1024, "n_p": 1000}])
def test_a_rung_cannot_silently_replace_another(size):
    rungs = [{"n_h": 9, "n_q": 9, "n_p": 10, "horn_layout": "round"}, size]
    with pytest.raises(InputError, match=r"rungs\[1\] has the size"):
        check_size(load_config(overrides={"ladder": {"enabled": True, "rungs": rungs}}))
