"""A model keeps what it was read from, and can be read again from that alone."""

import base64
import dataclasses
import io
import json
import math
import shutil

import numpy as np
import pytest
import scipy.io
from scipy import sparse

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


def test_only_what_the_model_uses_is_kept(tmp_path):
    (tmp_path / "project").mkdir()
    results = {"mean": {"rho": 0.75, "other": [1.0]}, "draws": np.ones((9, 9))}
    saved = {"results": results, "wages": [1.0, 2.0], "n1": 2.0, "n2": 3.0, "tag": sparse.eye(2)}
    scipy.io.savemat(tmp_path / "project/saved.mat", saved)
    scipy.io.savemat(tmp_path / "private.mat", {"payroll": [3.0, 4.0]})
    (tmp_path / "project/table.txt").write_text("1 2\n3 4")
    (tmp_path / "project/calibrate.m").write_text("one = 1;\nsurvey = [7 8\n9 10];\nlevel = one;")
    (tmp_path / "project/report.m").write_text("function report(x)\ndisp(x)")
    (tmp_path / "project/main.mod").write_text(f"""{AR}
        load saved
        load('../private.mat'); load table.txt
        calibrate
        report(mean(payroll) + mean(wages))
        rho = results.mean.rho; c = level*eval(['n' '1']);""")
    with pytest.warns(jd.ResultWarning, match="MATLAB code"):
        model = jd.load(tmp_path / "project/main.mod")
    kept = model.source_text.included
    assert kept.keys() == {"saved.mat", "calibrate.m", "../private.mat", "table.txt"}
    assert base64.b64decode(kept["table.txt"]) == b"0"
    assert b"payroll" not in base64.b64decode(kept["../private.mat"])
    assert kept["calibrate.m"] == "one = 1;\n\n\nlevel = one;"
    variables = scipy.io.loadmat(
        io.BytesIO(base64.b64decode(kept["saved.mat"])), simplify_cells=True
    )
    used = {name: value for name, value in variables.items() if not name.startswith("__")}
    assert used == {"results": {"mean": {"rho": 0.75}}, "n1": 2}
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
