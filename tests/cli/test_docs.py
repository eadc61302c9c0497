"""The reference keeps up with the commands."""

import re
from pathlib import Path

from typer.main import get_command

from hf_distributed._cli.commands import app

REFERENCE = (Path(__file__).parents[2] / "docs/commands.md").read_text()
COMMANDS = get_command(app).commands


def test_the_flags_are_those_of_the_commands():
    flags = {f for c in COMMANDS.values() for p in c.params for f in p.opts + p.secondary_opts}
    documented = set(re.findall(r"--[a-z][a-z0-9-]*", REFERENCE)) - {"--help"}
    assert documented == {flag for flag in flags if flag.startswith("--")}


def test_each_command_is_listed():
    assert not [name for name in COMMANDS if f"| `{name} " not in REFERENCE]


def test_the_example_job(heatflow):
    Path("job.toml").write_text(re.search(r"```toml\n(.*?)```", REFERENCE, re.S)[1])
    assert heatflow("run job.toml --dry-run").out.count("would run") == 4
