"""Made-up exports of each kind, from other models and locales than the real ones."""

import pandas as pd
import pytest

import trueup
from trueup.errors import InputError
from trueup.readers import loggers
from trueup.readers.loggers import fixed_zone

TOA5 = """"TOA5","Roof","CR1000X","0071","Std.05","CPU:a.CR1X","1","Fast"
"TIMESTAMP","RECORD","T(1)"
"TS","RN","degC"
"","","Smp"
"2024-03-04 13:00:00",0,1.5
"2024-03-04 13:00:00.5",1,"NAN"
"""
HOBOWARE = """"Plot Title: pond"
"#";"Date";"Time, GMT+01:00";"Abs Pres, kPa (LGR S/N: 55, SEN S/N: 56)";"Stopped (LGR S/N: 55)"
1;2024-03-04;14:00:00;1,5
2;2024-03-04;14:10:00;;Logged
"""
HOBOCONNECT = """#,Date-Time (CET),Ch:1 - Light (lux),Button Down
1,2024-03-04 14:00:00,1.5,
2,2024-03-04 14:10:00,,Logged
"""
SOLINST = """Serial_number:
0099
Location:

LEVEL
UNIT: kPa
TEMPERATURE
UNIT: °C
Date,Time,ms,LEVEL,TEMPERATURE
2024/03/04,01:00:00 pm,125,1.5,7
2024/03/04,01:00:00 pm,250,,7
"""
WINSITU = """Application:,WinSitu.exe
Device Properties
Serial Number,404
Date and Time,Note
04.03.2024 12:00:00,Started (by hand)
Time Zone: Coordinated Universal Time
Date and Time,Seconds   ,Depth (ft)   ,
04.03.2024 13:00:00,  0.000,  1.500,
04.03.2024 13:01:00, 60.000,,
"""
VUSITU = """"Location Properties"
"Time Offset = -06:00:00"
"Instrument Properties"
"Device SN = 808"

"Date Time","Pressure (psi) (909)","Marked"
"2024-03-04 07:00:00","1.5",""
"2024-03-04 07:01:00","",""
"""
LABVIEW = """LabVIEW Measurement,
Separator,Comma
X_Columns,No
Date,2024/03/04
Time,12:59:00
***End_of_Header***,

Channels,1,
Date,2024/03/04,
Time,12:59:58.25,
Y_Unit_Label,Volts,
X_Dimension,Time,
X0,1.75,
Delta_X,0.5,
***End_of_Header***,,
X_Value,Bridge,Comment
,1.5
,NaN,loose wire
"""
RDB = """# Data provided for site 00123
#    TS   parameter     Description
#    77       00010     Temperature, water, degrees Celsius, [left bank]
agency_cd\tsite_no\tdatetime\ttz_cd\t77_00010\t77_00010_cd
5s\t15s\t20d\t6s\t14n\t10s
USGS\t00123\t2024-03-04 07:00\tCST\t1.5\tP
USGS\t00123\t2024-03-11 07:00\tCDT\tIce\tP
"""
ORI = """Date & Time;Level [m];OperTime [d];SerialNumber;DeviceID
04.03.2024 13:00:00;1,5;3;031;00AB
04.03.2024 13:05:00;;3;031;00AB
"""
NIVUS = """NIVUS\tWeir

Datum\t04.03.2024\tc:\\weir.txt
Datum\tUhrzeit\tFüllstand [m]\tT [°C]

04.03.2024\t13:00:00\t1,5\t9,5
\t\t//Neustart
04.03.2024\t13:02:00\t#-1\t9,5
"""
KOR = """KOR Export File
Sonde ID,Sonde 19A
Time Zone,(UTC) Coordinated Universal Time
EXO3 Sonde,19A,1.0,4
1,2,3,4
Date (DD/MM/YYYY),Time (HH:MM:SS),Time (Fract. Sec),ODO % sat
04/03/2024,13:00:00,0.25,1.5
04/03/2024,13:05:00,0,
"""
KINDS = {
    "toa5": (TOA5, "T(1)", "degC", "0071", "UTC", 0),
    "hoboware": (HOBOWARE, "Abs Pres, kPa (LGR S/N: 55, SEN S/N: 56)", "kPa", "55", None, 0),
    "hoboconnect": (HOBOCONNECT, "Ch:1 - Light (lux)", "lux", None, None, 0),
    "solinst": (SOLINST, "LEVEL", "kPa", "0099", "UTC", 125),
    "winsitu": (WINSITU, "Depth (ft)", "ft", "404", None, 0),
    "vusitu": (VUSITU, "Pressure (psi) (909)", "psi", "808", None, 0),
    "labview": (LABVIEW, "Bridge", "Volts", None, "UTC", 0),
    "rdb": (RDB, "77_00010", "degrees Celsius", "00123", None, 0),
    "ori": (ORI, "Level [m]", "m", "031", "UTC", 0),
    "nivus": (NIVUS, "Füllstand [m]", "m", "Weir", "UTC", 0),
    "kor": (KOR, "ODO % sat", "% sat", "19A", None, 250),
}


def read(tmp_path, text, **options):
    path = tmp_path / "export"
    path.write_text(text, encoding="utf-8")
    return trueup.read_table(path, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_the_header_gives_time_unit_instrument_and_missing_marks(tmp_path, kind):
    text, column, unit, instrument, zone, milliseconds = KINDS[kind]
    table = read(tmp_path, text, reading=column, timezone=zone)
    start = pd.Timestamp("2024-03-04 13:00Z") + pd.Timedelta(milliseconds=milliseconds)
    assert table["timestamp"][0] == start < table["timestamp"][1]
    assert table["reading"].fillna(-7).tolist() == [1.5, -7]
    assert "reading_text" not in table
    assert set(table["unit"]) == {unit}
    assert set(table.get("instrument_id", [None])) == {instrument}


def test_each_rdb_row_has_its_own_zone(tmp_path):
    table = read(tmp_path, RDB, reading="77_00010")
    assert table["timestamp"][1] == pd.Timestamp("2024-03-11 12:00Z")


@pytest.mark.parametrize(
    ("kind", "start"), [("labview", "Channels"), ("rdb", "# Data"), ("kor", "Date (")]
)
def test_a_second_table_is_not_read_as_more_of_the_first(tmp_path, kind, start):
    text, column = KINDS[kind][:2]
    with pytest.raises(InputError, match=r"^\S+: a second header"):
        read(tmp_path, text + text[text.index(start) :], reading=column, timezone="UTC")


def test_labview_channels_at_different_rates_are_refused(tmp_path):
    with pytest.raises(InputError, match="different times"):
        read(tmp_path, LABVIEW.replace("Delta_X,0.5,", "Delta_X,0.5,0.25"), timezone="UTC")


@pytest.mark.parametrize("words", ["CST", "PST/PDT", "(UTC-05:00) Eastern Time", "(UTC) Dublin"])
def test_a_doubtful_zone_is_not_taken(words):
    assert fixed_zone(words) is None


@pytest.mark.parametrize("text", ["", "a,b\n1,2", "Date,Time,LEVEL\n1,2,3", "x\ty\ns\tn", '",'])
def test_an_ordinary_table_is_no_loggers(text):
    assert loggers.recognise(text.splitlines()) is None


@pytest.mark.parametrize("kind", KINDS)
def test_a_header_cut_short_does_not_crash(kind):
    text = KINDS[kind][0]
    whole = loggers.recognise(text.splitlines())
    for end in range(0, len(text), 5):
        found = loggers.recognise(text[:end].splitlines())
        assert found is None or found.kind == whole.kind


def test_one_of_a_loggers_quantities_is_not_called_value_without_a_word(tmp_path):
    path = tmp_path / "a.dat"
    path.write_text("TOA5,st,CR300,12\nTIMESTAMP,PM,NO2\nTS,,\n,Avg,Avg\n2024-03-01 00:00,1,2\n")
    with pytest.warns(UserWarning, match="add --quantity 'PM'"):
        trueup.read_table(path, reading="PM", timezone="UTC")
