"""Documents of format 1 are in users' ledgers for ever.

documents.jsonl has one of each kind, with what it gave when it was written. Never write that file
again: if a change fails these tests, it would also break every store.
"""

import hashlib
import json
from dataclasses import dataclass, fields
from pathlib import Path

import pandas as pd
import pytest

from trueup import Calibration, InputError

CASES = list(map(json.loads, Path(__file__).with_name("documents.jsonl").read_text().splitlines()))
PLAIN = CASES[-1]["document"]


def javascript(document):
    """As JSON.stringify and jq write it, with no point in a whole number."""

    def number(text):
        return int(float(text)) if float(text).is_integer() else float(text)

    return json.dumps(json.loads(json.dumps(document), parse_float=number), indent=2)


@pytest.mark.parametrize("write", [json.dumps, javascript])
@pytest.mark.parametrize("case", CASES, ids=[case["document"]["id"] for case in CASES])
def test_a_stored_document_keeps_its_id_and_its_results(case, write):
    cal = Calibration.from_json(write(case["document"]))
    assert json.loads(cal.to_json()) == case["document"]
    row = {"timestamp": [case["timestamp"]], "reading": 50.0, "reading_a": 50.0, "t": 20.0}
    out = cal.correct(pd.DataFrame(row)).iloc[0]
    found = out[["corrected", "variance_random", "variance_systematic", "upper"]]
    assert found.tolist() == pytest.approx(case["gives"], rel=1e-9)


def test_the_id_follows_from_the_documents_text_alone():
    def digest(value):
        text = json.dumps(value, sort_keys=True, separators=(",", ":"))
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    content = json.loads(json.dumps(PLAIN).replace("-0.0,", "0,"), parse_int=float)
    del content["id"], content["format"], content["fit"]["details"], content["fit"]["warnings"]
    assert digest([digest(content), None, None, None]) == PLAIN["id"]


def test_a_later_field_changes_the_id_only_where_it_is_filled_and_is_then_refused_by_name():
    @dataclass(frozen=True, eq=False)
    class Later(Calibration):
        operator: str | None = None

    cal = Calibration.from_json(json.dumps(PLAIN))
    own = {field.name: getattr(cal, field.name) for field in fields(cal)}
    assert Later(**own).to_json() == cal.to_json()
    assert Later(**own, operator="Ada").id != cal.id
    with pytest.raises(InputError, match=r"'operator'.*newer trueup"):
        Calibration.from_json(Later(**own, operator="Ada").to_json())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, f"{PLAIN['id']} has format 2.*newer trueup"),
        ({"fit": PLAIN["fit"] | {"model": {"kind": "spline"}}}, "'spline'.*newer"),
        ({"reference_unit": "K"}, "edited"),
        ({"n_points": 10**400}, "not a calibration"),
    ],
)
def test_a_document_that_cannot_be_trusted_is_refused_with_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        Calibration.from_json(json.dumps(PLAIN | change))
