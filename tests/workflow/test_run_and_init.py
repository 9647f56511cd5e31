"""The commands `stripeless init` and `stripeless run`."""

from pathlib import Path

import pytest
from snakemake.cli import get_argument_parser
from snakemake.common.configfile import load_configfile

from stripeless.cli import main
from stripeless.config import load_config
from stripeless.config.load import project_root
from stripeless.workflow.command import snakemake_command

QUICK = project_root() / "config" / "quick.yaml"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SNAKEMAKE_PROFILE", raising=False)


def as_snakemake_reads(*arguments):
    return get_argument_parser().parse_args(snakemake_command(arguments)[3:])


def test_init_writes_the_paper_with_comments():
    assert main(["init"]) == 0
    assert load_config(["config.yaml"]) == load_config()
    assert Path("config.yaml").read_text().count("#") > 20


def test_init_copies_another_packaged_config():
    assert main(["init", "short.yaml", "--from", "quick"]) == 0
    assert load_config(["short.yaml"]) == load_config([QUICK])


def test_init_keeps_an_edited_file(capsys):
    Path("config.yaml").write_text("seed: 1\n")
    assert main(["init"]) == 1
    assert "--force" in capsys.readouterr().err
    assert Path("config.yaml").read_text() == "seed: 1\n"


def test_run_takes_the_folders_config_and_every_core():
    Path("config.yaml").write_text("seed: 1\n")
    args = as_snakemake_reads("figures", "-n")
    assert (args.targets, args.configfile) == (["figures"], [Path("config.yaml")])
    assert args.cores >= 1 and Path(args.snakefile).is_file()


def test_the_users_arguments_win():
    Path("config.yaml").write_text("seed: 1\n")
    args = as_snakemake_reads("-c7", "--configfile=quick.yaml")
    assert (args.cores, args.configfile) == (7, [QUICK])


@pytest.mark.parametrize("name", ["slurm", "workflow/profiles/slurm"])
def test_the_packaged_profile_is_found_from_any_folder(name):
    *_, profile, target = snakemake_command(["--profile", name, "figures"])
    assert (Path(profile), target) == (project_root() / "workflow/profiles/slurm", "figures")


@pytest.mark.parametrize(
    "data",
    ["seed: 5\r\n".encode("utf-16"), "# µK\nseed: 5".encode("cp1252"), b"seed:\t5", b"# none"],
)
def test_run_takes_files_that_snakemake_cannot_read(data):
    Path("mine.yaml").write_bytes(data)
    (given,) = as_snakemake_reads("--configfile", "mine.yaml").configfile
    assert load_configfile(given)
    assert load_config([given]) == load_config(["mine.yaml"])


def test_run_names_a_missing_config(capsys):
    assert main(["run", "--configfile", "absent.yaml"]) == 1
    said = capsys.readouterr().err
    assert "cannot read absent.yaml" in said and "target" not in said


def test_run_says_where_a_misplaced_target_goes(capsys):
    assert main(["run", "--configfile", "quick.yaml", "season"]) == 1
    assert "If it is a target, put it before --configfile" in capsys.readouterr().err
