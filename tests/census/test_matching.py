"""Which column is taken for which observable."""

import pytest

from popjax.core.errors import PopjaxError, PopjaxWarning


@pytest.fixture
def match(read):
    def match(header, observables, **options):
        width = header.count(",") + 1
        rows = [",".join(str(t + 10 * (t + 1) * n) for n in range(width + 1)) for t in range(3)]
        return read("\n".join([f"time,{header}", *rows]), **options).match(observables.split())

    return match


@pytest.mark.parametrize(
    ("header", "observables", "expected"),
    [
        ("adults,Larva count,PupaeN", "L P A", ["Larva count", "PupaeN", "adults"]),
        ("L,L_lag,L (t-1),log L,Dead larvae", "L", ["L"]),
        ("Adults (dead),Adults (live)", "L P A", ["Adults (live)"]),
        ("Count (adults),Count (larvae)", "L A", ["Count (larvae)", "Count (adults)"]),
        ("Tribolium adults,Temperature", "L P A", ["Tribolium adults"]),
        ("flies,temp", "N", ["flies"]),
        ("Population,rainfall", "N", ["Population"]),
        ("L,P,A,Total", "N", ["Total"]),
        ("whales", "N N1 N2", ["whales"]),
        ("n2,n1", "N N1 N2", ["n1", "n2"]),
        ("N,n", "n N", ["n", "N"]),
        ("Predators,Prey", "prey predator", ["Prey", "Predators"]),
        ("lynx,hare", "H L", ["hare", "lynx"]),
        ("Jar 1,Jar 2", "N", ["Jar 1, Jar 2"]),
    ],
)
def test_matches(match, header, observables, expected):
    observations = match(header, observables)
    assert list(observations.columns.values()) == expected
    for name, column in observations.columns.items():
        assert f"{name}: column" in observations.report
        assert repr(column.split(", ")[0]) in observations.report


@pytest.mark.parametrize(
    ("header", "observables"),
    [
        ("L,Larvae,A", "L A"),
        ("L,L,A", "L A"),
        ("Small larvae,Large larvae,Adults", "L A"),
        ("L1,L2,L3", "L P A"),
        ("L_m,A_m,L_f,A_f", "L A"),
        ("L,P,A", "N"),
        ("N1,N2", "N"),
        ("count", "L P A"),
        ("lynx,hare", "prey predator"),
        ("lynx,hare", "L P A"),
    ],
)
def test_doubt_is_refused(match, header, observables):
    with pytest.raises(PopjaxError, match="columns="):
        match(header, observables)


def test_columns_settle_it(match):
    assert match("L,Larvae,A", "L A", columns={"l": "larvae"}).columns == {"L": "Larvae", "A": "A"}
    assert match("L,A", "L A", columns={"L": "A", "A": 1}).columns == {"L": "A", "A": "L"}
    wide = match("x,y", "N", columns={"N": ["x", "y"]})
    assert [(r.label, r.counts[0, 0]) for r in wide.replicates] == [("x", 10), ("y", 20)]
    with pytest.raises(PopjaxError, match="no observable 'Q'"):
        match("L,A", "L A", columns={"Q": "A"})


def test_a_misspelt_stage_is_not_dropped_in_silence(match):
    with pytest.warns(PopjaxWarning, match="no column for L, and 'Lavae' is not used"):
        assert "not counted: L" in match("Lavae,Adults", "L A").report


def test_a_file_without_names_must_have_a_column_for_each_observable(read):
    with pytest.raises(PopjaxError, match=r"columns=.'L': 'column 2', 'P': 'column 3'"):
        read("0 5 6\n1 7 8\n2 9 4\n").match(["L", "P", "A"])
