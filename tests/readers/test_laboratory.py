"""Tables as a laboratory keeps them."""

import pyarrow as pa
import pytest

from trueup.errors import InputError
from trueup.readers import ReadOptions, read_batches, read_table
from trueup.schemas.campaign import check_campaign


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "a.csv").write_text(text)
        return tmp_path / "a.csv"

    return save


def test_standards_under_a_heading_need_no_options(saved):
    text = "Method:,Nitrate\nAnalyst:,AB\nConc (mg/L),Absorbance\n0,0.004\n2,0.103\n"
    assert read_table(saved(text)).to_dict("list") == {
        "reference": [0, 2],
        "reading": [0.004, 0.103],
        "reference_unit": ["mg/L"] * 2,
    }
    assert "reference" not in read_table(saved("value,concentration\n1,2\n"))


def test_the_header_is_the_row_with_the_columns_that_options_name(saved):
    path = saved("Method,Nitrate\nAnalyst,AB\nStd (mg/L),A540\n0,0.004\n2,0.103\n")
    assert list(read_table(path, reading="a540", reference="Std")["reference"]) == [0, 2]


@pytest.mark.parametrize("name", ["Sample ID", "sample", "VialID", "Lot no.", "site_name"])
def test_a_column_that_names_things_stays_as_typed(saved, name):
    table = read_table(saved(f"{name},reading,NO,PID\n20261221001,1,2,3\n1.10,1,2,3\n"))
    assert list(table[name]) == ["20261221001", "1.10"]
    assert (table["NO"].sum(), table["PID"].sum()) == (4, 6)


def test_messages_use_the_files_own_names(saved):
    with pytest.warns(UserWarning, match="-999 in 'PM'"):
        read_table(saved("PM,x\n1,1\n2,1\n-999,1\n"), reading="PM")
    raw = pa.concat_tables(read_batches(saved("A540,Std\n1,2\n"), ReadOptions(reading="A540")))
    with pytest.raises(InputError, match="no column 'reference'; found 'A540', 'Std'"):
        check_campaign(raw, source="a.csv")


def test_the_references_unit_is_not_one_of_several_quantities():
    raw = pa.table({"reference_a": [1], "reading_a": [2], "reference_unit": ["g"]})
    assert list(check_campaign(raw, source="a").rows["reference_unit"]) == ["g"]
