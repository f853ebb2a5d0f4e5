"""The language of case scripts, against MATLAB's documented rules."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ctrlrobust.grid.readers.matlab.limits import ScriptError
from ctrlrobust.grid.readers.matlab.script import run_script

A = "a = [1 2 3; 4 5 6];\n"


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("x = [1 -2, 1 - 2, 1-2, 1- 2, 1 + -2]", [[1, -2, -1, -1, -1, -1]]),
        ("x = [-2^2 2^-1 2^3^2 2^-1^2 -2*3+1 ~0+1]", [[-4, 0.5, 64, 0.25, -5, 2]]),
        ("x = [50/3 135/sqrt(3) (1 + 2)*2 3 (4)]", [[50 / 3, 135 / 3**0.5, 6, 3, 4]]),
        (
            "x = [1. .5 1e3 1.e-1 1D2 +4 Inf -inf NaN]",
            [[1, 0.5, 1e3, 0.1, 100, 4, np.inf, -np.inf, np.nan]],
        ),
        ("x = [\n1 2 % one; ]\n\n3, 4,;\n5 ... rest\n 6\n];", [[1, 2], [3, 4], [5, 6]]),
        ("x = [1 2...\n3\n4 5 6; 7 8 9\n]", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("x = [\n1 ...\n-2\n3 - ...\n1 4\n]", [[1, -2], [2, 4]]),
        ("x = 1./[2 4].^2", [[0.25, 0.0625]]),
        ("x = [1:3, 10:-4:1, 1:0, 0:0.1:0.3]", [[1, 2, 3, 10, 6, 2, 0, 0.1, 0.2, 0.3]]),
        ("x = 1:2+1 == [1 0 3]", [[1, 0, 1]]),
        ("x = [round([0.5 1.5 -2.5]) mod(-1, 3) rem(-1, 3) fix(-1.7)]", [[1, 2, -3, 2, -1, -1]]),
        ("pf = 0.85; x = 10 * sin(acos(pf))", [[10 * (1 - 0.85**2) ** 0.5]]),
        (A + "x = [a' a']", [[1, 4, 1, 4], [2, 5, 2, 5], [3, 6, 3, 6]]),
        (A + "x = a * a.'", [[14, 32], [32, 77]]),
        (A + "x = [a(end, end-1) a(3) a(end) size(a) size(a, 1)]", [[5, 2, 6, 2, 3, 2]]),
        (A + "x = a(a > 2)", [[4], [5], [3], [6]]),
        (A + "x = [sum(a); max(a); min(a(1, :), 2)]", [[5, 7, 9], [4, 5, 6], [1, 2, 2]]),
        (A + "x = a; x(:, [1 3]) = x(:, [3, 1]) / 2", [[1.5, 2, 0.5], [3, 5, 2]]),
        (A + "x = a; a(1, 1) = 9;", [[1, 2, 3], [4, 5, 6]]),
        (A + "s.a = a; t = s; t.a(:) = 0; x = s.a", [[1, 2, 3], [4, 5, 6]]),
        (A + "x = a; x(x(:, 1) == 4 & true, 2) = -1", [[1, 2, 3], [4, -1, 6]]),
        (A + "x = a; x(find(x > 4)) = [7 8]", [[1, 2, 3], [4, 7, 8]]),
        (A + "x = a; x(1, :) = []; x(:, 2) = []", [[4, 6]]),
        (A + "x = a; x(end+1, :) = 7:9; x(1, 4) = 1", [[1, 2, 3, 1], [4, 5, 6, 0], [7, 8, 9, 0]]),
        (A + "x = [a; zeros(1, 3); []]; x(:, 1) += 1", [[2, 2, 3], [5, 5, 6], [1, 0, 0]]),
        ("x(2, :) = [1 2]", [[0, 0], [1, 2]]),
        ("x = []; x(3) = 1", [[0, 0, 1]]),
        ("[PQ, PV, REF, ~, BUS_I, T, PD] = idx_bus; x = [REF BUS_I PD]", [[3, 1, 3]]),
        ("[a b c d e f g h i j k l m n o p q r] = idx_brch(); x = [k l r]", [[11, 14, 12]]),
        ("[a b c d e f g h i j k l m n o] = idx_gen; x = [j k o]", [[10, 22, 11]]),
        ("define_constants; c = idx_dcline; x = [QD RATE_A PMAX COST c.PF]", [[4, 6, 9, 5, 4]]),
        ("x = 1; if 0, x = 2; elseif x > 0, x = 3; else x = 4; end", [[3]]),
        ("x = 1;\nif (x == 2) x = 5; else\n if 1\n x = 6;\n end\nend", [[6]]),
        ("x = 1; if 0\n for k = f(@g){end}\n x = 'end'; end\n s.if = $;\nend", [[1]]),
        ("x = 1; if [], x = 2; end; if [1 0], x = 3; endif", [[1]]),
        ("x = 1;\n%{\nx = 2;\n %{\n %}\nx = 3;\n%}\n%{ no block\nx = x + 10;", [[11]]),
        ("n = {'it''s % ]'; \"b;\", 1}; x = 1; disp('x = 2'); fprintf('%d\\n', x)", [[1]]),
        ("function x = f\nx = 1;\nreturn\nx = 2;", [[1]]),
        ("function x = f(n)\nx = 1;\nend\nfunction g\nx = 2;\nend", [[1]]),
        ("s.n = cell(2, 1); s.n{2} = 'a'; s.n(:) = {'b'}; x = isfield(s, 'n')", [[1]]),
        ("tic; s.fuel = repmat({'coal'}, 4, 1); save('a.mat', 's'); x = isfield(s, 'm')", [[0]]),
        ("s.if.map = 2; s = struct('k', s); x = s.k.if.map", [[2]]),
    ],
)
def test_statements_give_matlab_s_result(script, expected):
    found = run_script(script).variables["x"]
    assert found.shape == np.shape(expected)
    assert_allclose(found, expected, rtol=1e-15)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("a = scale_load(2, a);", "scale_load is neither"),
        ("eval('a = 0');", "starts with 'eval'"),
        ("disp(evalc('a = 0'))", "may change the case"),
        ("a{1} = 0;", "round brackets"),
        ("other_script", "may change the case"),
        ("a = __import__('os');", "not understood at '_'"),
        ("for k = 1:2, a(k) = 0; end", "for blocks are not understood"),
        ("if unknown, a = 0; end", "unknown is neither"),
        ("if 1, a = 0;", "has no end"),
        ("if 0, a = 0;", "has no end"),
        ("else", "belongs to no if"),
        ("a = 1 2;", "not understood"),
        ("a(1)++;", "not understood"),
        ("a = 2i;", "not understood"),
        ("a = [1,,2];", "not understood"),
        ("a = sqrt(-1);", "complex"),
        ("a = (-8)^(1/3);", "complex"),
        ("a = a / a;", "between matrices"),
        ("a = a + [1 2];", "do not agree"),
        ("a = a(3, 1);", "outside this 2-by-3"),
        ("a(0, 1) = 1;", "whole number from 1"),
        ("a(:, 1) = [1 2 3];", "cannot be assigned"),
        ("a(1, 1) = [];", "whole rows"),
        ("a.b = 1;", "not a structure"),
        ("a = 'text' * 2;", "not text"),
        ("a = [1 2;\nb = 3;", "not closed"),
        ("a = (1];", "closes no bracket"),
        ("%{", "never closed"),
        ("a = " + "(" * 10_000, "limit of 50 levels"),
        ("a = " + "-" * 10_000 + "1", "limit of 50 levels"),
        ("if 1, " * 10_000, "limit of 50 levels"),
        ("s" + ".s" * 10_000 + " = 1", "limit of 50 levels"),
        ("s.s = 1;" + "s.s = s;" * 100, "limit of 50 levels"),
        ("a = zeros(1e6, 1e6);", "limit of 20,000,000 entries"),
        ("a = 1:Inf;", "limit of 20,000,000 entries"),
        ("a(1e5, 1e5) = 1;", "limit of 20,000,000 entries"),
        ("a = (1:1e5)' + (1:1e5);", "limit of 20,000,000 entries"),
        ("a = true(4000);" + "b = a;" * 100, "limit of 200,000,000 entries"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_not_understood_is_an_error_at_its_line(statement, message):
    with pytest.raises(ScriptError, match=message) as caught:
        run_script(A + "% comment\n" + statement + "\n\n")
    assert caught.value.line == 3


def test_nesting_up_to_the_limit_is_evaluated():
    assert run_script("x = " + "1 + abs([" * 24 + "1" + "])" * 24).variables["x"] == 25
