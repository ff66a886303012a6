import pytest
import scipy.io
from mod_files import BASE, skipping, value_of

import jaxdsge as jd


def test_values_stand_as_at_the_first_command_and_one_notice_lists_the_rest():
    model = skipping(
        BASE
        + """close all; fprintf('it''s; a = 7; %d\\n', 1);
        set_param_value('a', 0.25); scale = 3;
        b = scale*a;
        shocks; var e = 1; end;
        write_latex_dynamic_model;
        stoch_simul(order=1, hp_filter=1600);
        a = 0.9; shocks; var e = 4; end;
        for i = 1:3
          plot(oo_.irfs.x_e'); % it's transposed
        end
        stoch_simul;""",
        r"MATLAB code \(lines 4, 11-13\); write_latex_dynamic_model \(line 8\); .*hp_filter.*"
        r"later parameter values \(line 10\).*as at the stoch_simul on line 9",
    )
    assert model.params == {"a": 0.25, "b": 0.75, "stderr e": 1, "stderr u": 0}


def test_simple_matlab_is_followed():
    assert (
        value_of("v(2) + m(2, 1) + n", "v = [0.1 -0.2, 0.3]; m = [1 2\n 3 4]; n = length(v);")
        == 5.8
    )
    branches = (
        "flag = 2;\nif flag == 1\n r = 1;\nelseif flag > 1 && ~0\n r = 2;\nelse\n r = 3;\nend"
    )
    assert value_of("r", branches) == 2
    assert value_of("r", "r = 1; flag = 1;\nif flag == 1 r = 3; end\nr += mod(5, 3);") == 5
    loop = "for rho = 0.2:0.1:0.9\n set_param_value('a', rho);\n stoch_simul;\nend"
    assert skipping(BASE + loop, "MATLAB").params["a"] == 0.2


@pytest.mark.parametrize(
    "code",
    [
        "a = calibrate(3);",
        "r = 0.1; r = fminsearch(@(x) x^2, 0);\na = r;",
        "r = 0.1;\nload saved.mat\na = r;",
        "if exist('file')\n a = 0.9;\nend",
        "for i = 1:count(3)\n a = a/2;\nend",
        "load saved\nset_param_value('a', a);",
        "r = 0;\nfor k = 1:n r = r + k; end\na = r;",
    ],
)
@pytest.mark.filterwarnings("ignore:Skipped")
def test_a_value_that_needs_matlab_is_unset_and_not_guessed(code):
    model = jd.parse(BASE + code)
    with pytest.raises(jd.ModelError, match=r"No value for 'a' \(used on line 3; .*line [456]"):
        jd.solve(model)
    assert jd.solve(model, params={"a": 0.3}).to_frame().loc["x", "x(-1)"] == pytest.approx(0.3)


def test_a_saved_calibration_is_loaded_and_leaves_the_shocks_alone(tmp_path):
    scipy.io.savemat(tmp_path / "saved.mat", {"a": 0.9, "b": 7.0})
    text = "shocks; var e = 4; end;\nload saved\nset_param_value('a', a);\neval('disp(1)');"
    (tmp_path / "main.mod").write_text(BASE + text)
    with pytest.warns(jd.ResultWarning, match=r"MATLAB code \(line 7\)"):
        params = jd.load(tmp_path / "main.mod").params
    assert params == {"a": 0.9, "b": 2, "stderr e": 2, "stderr u": 0}
