"""A model keeps what it was read from, and can be read again from that alone."""

import dataclasses
import json
import math
import shutil

import numpy as np
import pytest
import scipy.io

import jaxdsge as jd
from jaxdsge.model.model_text import ModelText
from jaxdsge.readers.model_file import reread

AR = "var y; varexo e; parameters rho c; model; y = c + rho * y(-1) + e; end;"


def read_again(model, **options):
    saved = json.dumps(dataclasses.asdict(model.source_text), allow_nan=False)
    again = reread(ModelText(**json.loads(saved)), **options)
    for part in ("name", "structure", "priors", "source_text"):
        assert getattr(again, part) == getattr(model, part)
    for part in ("values", "why_unset"):
        assert getattr(again.calibration, part) == getattr(model.calibration, part)
    return again


@pytest.mark.parametrize("name", ["growth", "nk_small", "multi_country"])
def test_examples(name):
    model = jd.example(name)
    read_again(model)
    assert (
        model.with_distributions({model.shocks[0]: jd.Laplace()}).source_text == model.source_text
    )


def test_other_files_are_kept_and_the_disk_is_not_needed(tmp_path):
    folder = tmp_path / "project"
    (folder / "parts").mkdir(parents=True)
    (folder / "parts" / "outer.mod").write_text('@#include "inner.mod"')
    (folder / "inner.mod").write_text(AR)
    (folder / "calibrate.m").write_text("level = 2;")
    scipy.io.savemat(folder / "saved.mat", {"persistence": 0.75})
    (folder / "main.mod").write_text(
        '@#includepath "parts"\n@#include "outer.mod"\n'
        "level = 1;\ncalibrate\nload saved\nrho = persistence; c = level;"
    )
    model = jd.load(folder / "main.mod")
    shutil.rmtree(folder)
    assert set(model.source_text.included) == {"outer.mod", "inner.mod", "calibrate.m", "saved.mat"}
    assert str(tmp_path) not in repr(model.source_text)
    assert read_again(model).params == {"rho": 0.75, "c": 2.0, "stderr e": 0.0}


def test_every_kind_of_macro_value_survives_json():
    defines = {"on": np.True_, "n": np.int64(2), "top": math.inf, "pairs": [("c", 0.5)]}
    text = f"""{AR}
        @#if on && top > 1e300 && istuple(pairs[1])
        @#for (name, value) in pairs
        @{{name}} = @{{value * n}};
        @#endfor
        @#endif"""
    assert read_again(jd.parse(text, defines=defines)).params["c"] == 1.0
    with pytest.raises(jd.ModelError, match="'n' must be a number"):
        jd.parse(text, defines={"n": None})


def test_a_steady_state_function_must_be_passed_again():
    def steady(params):
        return {"y": params["c"] / (1 - params["rho"])}

    model = jd.parse(f"{AR} rho = 0.5; c = 1;", steady_state=steady)
    read_again(model, steady_state=steady)
    with pytest.raises(jd.ModelError, match="Pass the same function"):
        reread(model.source_text)
