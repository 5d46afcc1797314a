"""Programs written for a release still run, and its saved fits open whole.

scripts/record_release.py writes the records in tests/releases. They are never edited.
"""

import copy
import functools
import json
import re

import numpy as np
import pytest

import popjax as pj
from popjax.core.describe import describe
from scripts import api_reference, record_release

INTERFACES = sorted(record_release.RELEASES.glob("*/interface.json"))
FITS = sorted(record_release.RELEASES.glob("*/fits/*.json"))
CHEAP_FITS = ("map", "noisy")

todays_interface = functools.cache(record_release.interface)


def narrower(old, new):
    """Whether the interval `new`, such as "(0, 1]", leaves out some of `old`."""

    def reach(interval):
        low, high = map(float, interval[1:-1].split(","))
        return (-low, interval[0] == "["), (high, interval[-1] == "]")

    return any(now < before for before, now in zip(reach(old), reach(new), strict=True))


def broken_calls(old, new):
    by_place = {each["place"]: name for name, each in new.items() if "place" in each}
    kept = set()
    for name, before in old.items():
        own = by_place.get(before["place"]) if before["kind"] == "positional_only" else name
        if before["kind"].startswith("var_"):
            own = next((key for key, each in new.items() if each["kind"] == before["kind"]), None)
        if own not in new:
            yield f"no longer takes {name}"
            continue
        now = new[own]
        kept.add(own)
        if "place" in before and now.get("place") != before["place"]:
            yield f"has moved {name}"
        if before["kind"] != "positional_only" and now["kind"] == "positional_only":
            yield f"no longer takes {name} by name"
        if "default" in before and now.get("default") != before["default"]:
            yield f"has changed the default of {name} to {now.get('default')}"
        if "interval" in before and narrower(
            before["interval"], now.get("interval", "[-inf, inf]")
        ):
            yield f"has narrowed {name} to {now['interval']}"
        takes = before.get("takes"), now.get("takes")
        if takes[0] != takes[1] and takes != ("value", "values"):
            yield f"now takes {takes[1]} after {name}"
    for name, now in new.items():
        if name not in kept and "default" not in now and not now["kind"].startswith("var_"):
            yield f"now requires {name}"


def broken(old, new):
    """Each way in which a program that used the interface `old` could fail on `new`."""
    for name, before in old.items():
        if (now := new.get(name)) is None:
            yield f"{name} is gone"
            continue
        faults = list(broken_calls(before.get("arguments", {}), now.get("arguments", {})))
        for part in ("bases", "members"):
            faults += [f"has lost {x}" for x in before.get(part, ()) if x not in now.get(part, ())]
        needed = set(now.get("abstract", ())) - set(before.get("abstract", ()))
        faults += [f"now needs a subclass to define {x}" for x in sorted(needed) if x[0] != "_"]
        codes = before.get("values", {}).items() - now.get("values", {}).items()
        faults += [f"has renumbered {code}" for code, _ in sorted(codes)]
        yield from (f"{name} {fault}" for fault in faults)


@pytest.mark.parametrize("path", INTERFACES, ids=lambda path: path.parent.name)
def test_every_call_that_a_release_took_is_still_taken(path):
    assert list(broken(json.loads(path.read_text("utf-8")), todays_interface())) == []


@pytest.mark.parametrize(
    ("name", "change", "fault"),
    [
        ("fit", lambda e: e["arguments"].pop("seed"), "no longer takes seed"),
        ("fit", lambda e: e["arguments"]["scale"].update(place=9), "has moved scale"),
        ("fit", lambda e: e["arguments"]["seed"].update(default="1"), "default of seed"),
        ("fit", lambda e: e["arguments"].update(x={"kind": "keyword_only"}), "now requires x"),
        ("models.LPA", lambda e: e["arguments"]["mu_a"].update(interval="(0, 1]"), "narrowed"),
        ("models.LPA", lambda e: e["bases"].remove("Map"), "has lost Map"),
        ("Fit", lambda e: e["members"].remove("forecast"), "has lost forecast"),
        ("Map", lambda e: e["abstract"].append("rates"), "to define rates"),
        ("Status", lambda e: e["values"].update(OK=9), "renumbered OK"),
        ("popjax fit", lambda e: e["arguments"].pop("--monthfirst"), "takes --monthfirst"),
        ("popjax fit", lambda e: e["arguments"]["--json"].update(takes="value"), "after --json"),
    ],
)
def test_a_broken_promise_is_noticed(name, change, fault):
    changed = copy.deepcopy(todays_interface())
    change(changed[name])
    (found,) = broken(todays_interface(), changed)
    assert found.startswith(name) and fault in found


def recorded(path):
    return json.loads((path.parents[1] / "fit-results.json").read_text("utf-8"))[path.stem]


def fits(slow):
    return [
        pytest.param(
            path,
            id=f"{path.parents[1].name}-{path.stem}",
            marks=pytest.mark.slow if slow and path.stem not in CHEAP_FITS else (),
        )
        for path in FITS
    ]


@pytest.mark.parametrize("path", fits(slow=False))
def test_a_released_fit_reports_what_it_did(path, tmp_path):
    fit, expected = pj.load_fit(path), recorded(path)["reported"]
    found = record_release.reported(fit)
    assert {name: found[name] for name in expected} == expected
    fit.save(tmp_path / "again.json")
    assert pj.load_fit(tmp_path / "again.json").summary() == fit.summary()


@pytest.mark.parametrize("path", fits(slow=True))
def test_a_released_fit_predicts_what_it_did(path):
    found = record_release.predicted(pj.load_fit(path))
    np.testing.assert_allclose(found, recorded(path)["predicted"], rtol=1e-6)


@pytest.mark.parametrize("path", [p for p in fits(slow=False) if re.search("-(age|disp)", p.id)])
def test_a_fit_opens_whatever_its_private_records_are_called(path, tmp_path):
    private = r'("\$record": "|"_grid": \{"\$class": ")'
    text, changes = re.subn(private, r"\1Former", path.read_text("utf-8"))
    (tmp_path / "fit.json").write_text(text, "utf-8")
    assert changes
    assert describe(pj.load_fit(tmp_path / "fit.json").model) == describe(pj.load_fit(path).model)


def test_the_api_reference_is_current():
    page = api_reference.PAGE.read_text("utf-8")
    assert page == api_reference.page(), "Run scripts/api_reference.py."
