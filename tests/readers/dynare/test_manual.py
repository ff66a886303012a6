"""Walk the table of Dynare's commands and options: each entry gets what the table says."""

import runpy

import pytest
from folders import ROOT
from mod_files import BASE

import jaxdsge as jd
from jaxdsge.cli.run.commands import ACTIONS
from jaxdsge.readers.dynare import manual
from jaxdsge.readers.model_file import load_commands

HEAD = BASE + "varobs y; shocks; var e = 1; end; estimated_params; a, normal_pdf, 0, 1; end;\n"
pytestmark = pytest.mark.filterwarnings("ignore:Skipped")


def having(status):
    return {name: entry for name, entry in manual.TABLE.items() if entry.status == status}


def written(name, options=""):
    kind, head = manual.TABLE[name].kind, f"{name}({options})" if options else name
    return f"{name}(1);\n" if kind == "MATLAB" else f"{head};{' end;' * (kind == 'block')}\n"


@pytest.fixture
def read(tmp_path):
    def commands(text):
        (tmp_path / "m.mod").write_text(HEAD + text)
        return load_commands(tmp_path / "m.mod").commands

    return commands


def meaning(command):
    model = command.model
    return command.refusal, command.options, model.params, model.no_likelihood, model.structure


def test_each_option_has_one_status():
    for entry in (*manual.TABLE.values(), manual.FIELDS, manual.FIRST_LINE):
        assert len(entry.options) == sum(map(len, (entry.followed, entry.harmless, entry.refused)))


@pytest.mark.parametrize("name", ACTIONS)
def test_a_command_gets_the_options_that_it_follows_and_no_others(read, name):
    entry = manual.TABLE[name]
    (plain,) = read(written(name))
    (tuned,) = read(written(name, ", ".join(f"{option}=1" for option in entry.harmless)))
    assert plain.refusal is None and meaning(tuned) == meaning(plain)
    options = entry.followed - {"nocheck", "tolf"}  # These two reach the model, and no command.
    (given,) = read(written(name, ", ".join(f"{option}=3" for option in options)))
    assert given.refusal is None and given.options.keys() == options
    for option in (*entry.refused, "made_up"):
        assert option in read(written(name, option))[0].refusal


def test_the_options_of_settings(read):
    for name, entry in having(manual.FOLLOWED).items():
        if name in ACTIONS or not entry.options or "trend_var" in name:
            continue
        for option in (*entry.refused - {"learnt_in"}, "made_up"):
            with pytest.raises(jd.ModelError, match=option):
                (command,) = read(written(name, option) + "estimation;")[-1:]
                command.blocks(name)
                jd.Likelihood(command.model, {"y": [1.0]})


def test_harmless_statements_change_no_later_command(read):
    text = "".join(written(n, ", ".join(e.harmless)) for n, e in having(manual.HARMLESS).items())
    text += "".join(f"options_.{field} = 3;\n" for field in manual.FIELDS.harmless)
    *harmless, last = read(text + "estimation;")
    assert not any(command.refusal for command in harmless)
    assert meaning(last) == meaning(read("estimation;")[0])
    assert "made_up" in read("model_info(made_up);")[0].refusal


def test_a_refused_statement_rules_out_what_the_table_says(read):
    for name, entry in having(manual.REFUSED).items():
        if entry.reach == manual.MODEL:
            with pytest.raises(jd.ModelError, match=f"{name} is not supported"):
                read(written(name))
            continue
        if entry.reach == manual.PATHS:
            with pytest.raises(jd.ModelError, match=f"{name} is not supported"):
                jd.perfect_foresight(read(written(name) + "simul(periods=3);")[-1].model)
            continue
        *own, later = read(written(name) + "estimation;")
        assert all("not supported" in command.refusal for command in own)
        found = {
            manual.LATER: later.refusal,
            manual.PARAMETERS: "b" not in later.model.params,
            manual.LIKELIHOOD: later.model.no_likelihood and not later.refusal,
            manual.HISTORY: later.model.file_options.histval,
        }
        assert {reach for reach, holds in found.items() if holds} == {entry.reach} - {manual.ITSELF}


def test_fields_of_options_and_the_first_line(read):
    for field in (*manual.FIELDS.refused, "made_up"):
        assert field in read(f"options_.{field} = 3;\nestimation;")[0].model.no_likelihood
    assert jd.parse(f"// --+ options: {' '.join(manual.FIRST_LINE.harmless)} +--\n{BASE}")
    for option in (*manual.FIRST_LINE.refused, "made_up"):
        with pytest.raises(jd.ModelError, match=option):
            jd.parse(f"// --+ options: {option} +--\n{BASE}")


def test_the_docs_page_is_the_table():
    script = runpy.run_path(str(ROOT / "docs/scripts/commands_page.py"))
    assert script["PAGE"].read_text("utf-8") == script["page"]()
