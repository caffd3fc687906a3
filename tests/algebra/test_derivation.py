"""The clock correction in symbols, against the paper and with operators that do not commute."""

import re
from collections import Counter

import pytest

import gputdi
from gputdi.algebra.derivation import link_table
from gputdi.algebra.paths import parse_path
from tests.support.loops import catalogue, started_at, two_paths

# For each row of the paper's tables: the sign, how many of the path's operators shift the variable,
# its link, and the type. Row 8 of the first U16_3 table has its sign put right.
_TABLES = {
    "E8_1": (
        ("12 23 32 -21", "+0:12 +1:23a +2:32a -4:12b"),
        ("13 32 23 -31", "+0:13 +1:32a +2:23a -4:13b"),
    ),
    "X16_1": (
        ("12 21 13 31 13 31 12", "+0:12 +1:21a +2:13a +3:31a +4:13a +5:31a +6:12a +7:21a"),
        ("13 31 12 21 12 21 13", "+0:13 +1:31a +2:12a +3:21a +4:12a +5:21a +6:13a +7:31a"),
    ),
    "U16_3": (
        ("12 21 13 32 -21 -12 -21", "+0:12 +1:21a +2:13a +3:32a -5:12b -6:21d -7:12d +7:13c"),
        ("13 32 21 13 32 -21 -12 -23", "+0:13 +1:32a +2:21a +3:13a +4:32a -6:12b -7:21d -8:32d"),
    ),
}
_U16_3 = """\
P_12 = 1 - D_12 D_21 D_13 D_32 D_-21 + D_13 D_32 D_21 D_13 D_32 D_-21 \
- D_12 D_21 D_13 D_32 D_-21 D_-12 D_-21
P_23 = 0
P_31 = 0
P_13 = -1 + D_12 D_21 - D_13 D_32 D_21 + D_12 D_21 D_13 D_32 D_-21 D_-12 D_-21
P_32 = -D_13 + D_12 D_21 D_13 - D_13 D_32 D_21 D_13 + D_13 D_32 D_21 D_13 D_32 D_-21 D_-12 D_-23
P_21 = D_12 - D_13 D_32 - D_12 D_21 D_13 D_32 D_-21 D_-12 + D_13 D_32 D_21 D_13 D_32 D_-21 D_-12"""


def papers_rows(operators, rows):
    """Each row in full. Its form in r sums the earlier rows' r, and its own if it is an advance."""
    shifts, so_far = [f"D_{operator} " for operator in operators.split()], []
    for sign, count, link, kind in re.findall(r"([+-])(\d):(\d\d)(\w?)", rows):
        shift, minus = "".join(shifts[: int(count)]), "-" * (sign == "-")
        earlier, so_far = so_far, [f"{sign} {shift}r_{link}", *so_far]
        in_r = " ".join(so_far if minus else earlier).removeprefix("+ ")
        in_r, opposite = re.sub("^- ", "-", in_r), "" if minus else "-"
        yield f"shifted variable {minus}{shift}eta~_{link}"
        yield f"clock term {opposite}a~_{link} {shift}q_{link[0]} {sign} a~_{link} q_1"
        yield f"form in r {opposite}a~_{link} ({in_r})" if in_r else "form in r 0"
        yield from [f"type {kind}"] * bool(kind)


@pytest.mark.parametrize("name", _TABLES)
def test_tables_equal_the_papers(name):
    lines = gputdi.combination(name).describe().splitlines()
    cells = [" ".join(line.split()) for line in lines if line.startswith("    ")]
    assert cells == [cell for table in _TABLES[name] for cell in papers_rows(*table)]


def test_polynomials_and_observables_equal_the_papers():
    lines = [line.strip() for line in gputdi.combination("U16_3").describe().splitlines()]
    assert [line for line in lines if line.startswith("P_")] == _U16_3.splitlines()
    assert {
        "r_-2,1 [2>1<3] = 0",
        "r_3,-2 [3<2>1] = -D_32 D_-21 r_12 + r_32",
        "r_-1,-2 [1>2>3] = -D_-12 D_-23 r_32",
    } <= set(lines)


def test_latex_is_balanced():
    text = gputdi.combination("U16_3").named("a_b&c").describe(latex=True)
    assert text.startswith(r"a\_b\&c: generation 2.5")
    assert text.count("{") == text.count("}")
    assert text.count("$") % 2 == 0
    assert re.findall(r"\\begin{(.*?)}", text) == re.findall(r"\\end{(.*?)}", text)
    assert r"$\mathcal{D}_{12} \tilde\eta^q_{21}$" in text


def clock_noise_left(loop):
    """Keyed by (beat note, operators, clock). Only an operator and its inverse ever cancel."""
    left = Counter()
    for path_sign, path in zip((1, -1), two_paths(loop), strict=True):
        for (link, word, sign), in_r, _ in link_table(parse_path(path)):
            weight = path_sign * sign
            left[link, tuple(word), int(link[0])] -= weight
            for r_link, r_word, r_weight in in_r:
                i, j = map(int, r_link)
                undone = bool(r_word) and r_word[-1] == (j, i, True)
                delayed = r_word[:-1] if undone else (*r_word, (i, j, False))
                left[link, delayed, j] += weight * r_weight
                left[link, r_word, i] -= weight * r_weight
    return {key: weight for key, weight in left.items() if weight}


def test_clock_noise_cancels_in_every_combination():
    assert len(catalogue(1.5)) == 1258
    assert [loop for loop in catalogue(1.5) if clock_noise_left(loop)] == []


def test_clock_noise_cancels_from_every_starting_point():
    assert len(catalogue(2)) == 45
    loops = [started_at(loop, k) for loop in catalogue(2) for k in range(len(loop) // 2)]
    assert [loop for loop in loops if clock_noise_left(loop)] == []


def test_clock_noise_stays_below_generation_one_and_a_half():
    assert len(clock_noise_left("1<2<3<1>2>3>1")) == 6
    assert "does not apply" in gputdi.combination("alpha1").describe()
