"""No name steers the terminal, wherever it is printed."""

import logging
import warnings

import hf_distributed as hf
from hf_distributed._cli.console import logging_to_stderr

# A right-to-left override, an isolate, a zero-width space, a one-byte escape and a tag.
NAME = "a\u202e\u2066\u200b\x9b\U000e0041b"
ESCAPED = r"a\u202e\u2066\u200b\x9b\U000e0041b"


def assert_escaped(text):
    assert ESCAPED in text and text.replace("\n", "").isprintable()


def test_results_and_errors(heatflow, flows, table):
    table.rename(columns={"g0": NAME, "g1": "Zürich 中"}).to_parquet("odd.parquet")
    done = heatflow(f"fit odd.parquet {NAME} --graph flows --response y")
    assert_escaped(done.out)
    assert_escaped(done.err)
    assert "Zürich 中" in done.out
    assert_escaped(heatflow(f"info {NAME}").out)
    assert_escaped(heatflow(f"info {NAME} --json").out.replace("\\\\", "\\"))
    assert_escaped(heatflow(f"ingest {NAME}.csv g", 2).err)
    summary = hf.load(NAME).summary()
    assert_escaped(str(summary))
    assert_escaped(summary._repr_html_())


def test_usage_errors(heatflow):
    for line in (f"info model {NAME}", f"info --{NAME}", f"--{NAME}", NAME):
        assert_escaped(heatflow(line, 2).err)


def test_logs_and_warnings(capsys, monkeypatch):
    foreign = logging.getLogger("another library")
    monkeypatch.setattr(foreign, "propagate", False)  # pytest listens at the root
    with logging_to_stderr():
        warnings.simplefilter("always")
        for tell in (logging.getLogger("hf_distributed").info, foreign.warning, warnings.warn):
            tell(NAME)
            assert_escaped(capsys.readouterr().err)
