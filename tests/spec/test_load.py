import pytest

from optrial.assign.spec import AssignSpec
from optrial.errors import InputError
from optrial.spec.validation import validate
from optrial.study.load import load_spec, parse_changes

SPEC = """design:
  factors:
    x: {min: 1e-3, max: 1, levels: 3}
    größe: {values: [no, off, 01, 1.10, true]}
  model: x + größe
  runs: 8
  coded: yes
"""


def load(folder, text, encoding="utf-8"):
    (folder / "s.yaml").write_bytes(text.encode(encoding))
    return load_spec(folder / "s.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_values_mean_what_was_typed_in_any_encoding(tmp_path, encoding):
    spec = load(tmp_path, SPEC.replace("\n", "\r\n"), encoding)
    design = spec.study.design
    assert design.factors["größe"].values == ["no", "off", "01", "1.10", "true"]
    assert (design.factors["x"].min, design.coded, spec.name) == (0.001, True, "s")


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{k}: &a{k} [{f'*a{k - 1}, ' * 9}]\n" for k in range(1, 12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SPEC + "  runs: 9\n", "line 8: the key `runs` appears twice"),
        (
            SPEC + "  max_replicate: 2\n",
            "line 8: design.max_replicate: unknown key. Did you mean 'max_replicates'",
        ),
        (SPEC.replace("runs: 8", "runs: many"), "line 6: design.runs: .*integer.*'many'"),
        (SPEC.replace("  runs: 8\n", ""), "design.runs: this is required"),
        (SPEC + "  where: x.real\n", "line 8: design.where: .*not allowed"),
        (SPEC + "\tseed: 1\n", "line 8"),
        (SPEC + "assign: {model: x}\nvariance: {}\n", "without `draws`"),
        (SPEC + "schedule: {cron: '* * * * *', timezone: Mars/Base}\n", "time zone"),
        (
            SPEC + f"sweep: {{seed: {list(range(40))}, design.runs: {list(range(40))}}}\n",
            "1,600 combinations",
        ),
        (
            "variance: {units: u.csv, randomization: {treated: 1}, outcome: y}",
            "`treatment` is required",
        ),
        ("a: " + "[" * 5000 + "]" * 5000, "levels"),
        ("a: &a [*a]", "levels"),
        (BOMB, "aliases"),
        ("", "must be a mapping"),
    ],
    ids=lambda value: value[-30:],
)
def test_refusals_give_the_line_and_the_key(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        _ = load(tmp_path, text).study


def test_changes_reach_nested_keys_and_leave_the_original(tmp_path):
    spec = load(tmp_path, SPEC)
    changed = spec.changed(
        parse_changes(["design.factors.x.levels=5", "design.coded=", "seed=3"])
    ).study
    assert (changed.design.factors["x"].levels, changed.design.coded, changed.seed) == (5, False, 3)
    assert spec.study.design.factors["x"].levels == 3


@pytest.mark.parametrize(
    ("arms", "message"),
    [
        ({"a": 1, "b": -1}, "arms.b: Input should be greater than or equal to 0, but it is -1."),
        (["a", ["b"]], "arms.1: Input should be a valid string, but it is ['b']."),
        ("a", "arms: Input should be a valid list or a valid dictionary, but it is 'a'."),
    ],
)
def test_a_key_with_several_forms_is_told_only_what_is_true(arms, message):
    with pytest.raises(InputError) as error:
        validate(AssignSpec, {"model": "x", "arms": arms}, "spec")
    assert str(error.value) == f"spec: {message}"
