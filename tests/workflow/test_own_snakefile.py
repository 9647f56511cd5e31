"""The workflow inside a user's own Snakefile: included, or as a module."""

import json
import re

import pytest
from workflow_runs import TINY, planned, rules_of, run_workflow

INCLUDE = "include: stripeless.snakefile()\n"
MODULE = (
    "module {0}:\n    snakefile: stripeless.snakefile()\n    {1}\n\nuse rule * from {0} as {0}_*\n"
)
MY_RULE = """
rule mine:
    input: "<results>/config.json"
    output: "mine.txt"
    params: text=config["{}"]
    shell: "echo {{params.text}} > {{output}}"
"""


@pytest.fixture
def own(tmp_path):
    """Write a Snakefile, and mine.yaml. Returns the options with which to run them."""

    def write(text, keys=""):
        (tmp_path / "mine.yaml").write_text(f"extends: {TINY}\nname: mine\n{keys}")
        (tmp_path / "mine.smk").write_text(f"import stripeless\n{text}")
        return "--snakefile", "mine.smk"

    return write


def folders(output):
    return set(re.findall(r"output: (\S*results/[\w-]+)/", output))


def test_a_bare_include_makes_everything(tmp_path, own):
    assert planned(tmp_path, *own(INCLUDE)) == planned(tmp_path)


def test_a_users_first_rule_is_the_default_target(tmp_path, own):
    options = own(INCLUDE + MY_RULE.format("name"))
    assert planned(tmp_path, *options) == {"mine", "resolved_config"}


@pytest.mark.parametrize(
    "rest", [INCLUDE, MODULE.format("m", "config: config"), MODULE.format("m", "")]
)
def test_a_configfile_is_obeyed_and_the_command_line_overrides_it(tmp_path, own, rest):
    options = own(f'configfile: "mine.yaml"\n{rest}')
    output = run_workflow(tmp_path, *options, "-n", config=[]).stdout
    assert folders(output) == {"results/mine"} and "chunk=0-3" in output
    output = run_workflow(tmp_path, *options, "-n", "--config", "realisations=5", config=[]).stdout
    assert "chunk=0-5" in output and "chunk=0-3" not in output


def test_a_modules_rule_can_be_overridden(tmp_path, own):
    override = "use rule footprint from m as m_footprint with:\n    threads: 2\n"
    options = own(f"{MODULE.format('m', 'config: config')}\n{override}")
    assert "The results are in" in run_workflow(tmp_path, *options, "m_window").stdout
    assert planned(tmp_path, *options, "m_window") == set()


def test_two_modules_each_have_their_own_config_and_folder(tmp_path, own):
    first = MODULE.format("a", 'config: {"extends": "mine.yaml", "name": "a", "seed": 1}')
    second = MODULE.format("b", 'config: config["b"]\n    prefix: "elsewhere"')
    text = f'configfile: "mine.yaml"\n{first}\n{second}'
    options = own(text, "b: {extends: mine.yaml, name: b, seed: 2}")
    output = run_workflow(tmp_path, *options, "-n", "a_all", "b_all", config=[]).stdout
    assert folders(output) == {"results/a", "elsewhere/results/b"}
    run_workflow(tmp_path, *options, "a_resolved_config", "b_resolved_config", config=[])
    files = tmp_path / "results/a/config.json", tmp_path / "elsewhere/results/b/config.json"
    assert [json.loads(path.read_text())["seed"] for path in files] == [1, 2]


@pytest.mark.parametrize("key", ["threshold", "seeds"])
def test_a_users_rule_has_its_own_keys_and_follows_ours(tmp_path, own, key):
    options = own(
        f'configfile: "mine.yaml"\n{INCLUDE}{MY_RULE.format(key)}', f"{key}: 7\nunused: 1"
    )
    run_workflow(tmp_path, *options, config=[])
    assert (tmp_path / "mine.txt").read_text() == "7\n"
    assert planned(tmp_path, *options, "--config", f"{key}=8", config=[]) == {"mine"}
    assert "mine" in rules_of(planned(tmp_path, *options, "--config", "seed=8", config=[]))


def test_a_users_keys_are_inherited_through_extends(tmp_path, own):
    options = own(INCLUDE + MY_RULE.format("threshold"), "threshold: 7")
    (tmp_path / "more.yaml").write_text("extends: mine.yaml\n")
    run_workflow(tmp_path, *options, config="more.yaml")
    assert (tmp_path / "mine.txt").read_text() == "7\n"


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        (f'configfile: "mine.yaml"\n{INCLUDE}', "realizations: 9", "did you mean realisations"),
        (f'configfile: "mine.yaml"\n{INCLUDE}', "nside: 64", "nside: unknown key"),
        (f'configfile: "mine.yaml"\n{INCLUDE}', "name: twice", "name is already set"),
        (f'{INCLUDE}configfile: "mine.yaml"\n', "", "before `include:`"),
    ],
)
def test_a_config_that_would_be_ignored_is_refused(tmp_path, own, text, keys, cause):
    done = run_workflow(tmp_path, *own(text, keys), "-n", config=[], check=False)
    assert done.returncode == 1 and cause in done.stdout.splitlines()[-1]
