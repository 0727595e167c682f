"""Dates become days since the earliest, and numbers stay numbers."""

import io

import numpy as np
import pandas as pd
import pytest
from reading import read

from remlbench.model.errors import InputError, InputWarning
from remlbench.model.read.model_files import load_model
from remlbench.model.read.records import read_records
from remlbench.model.spec import Model
from remlbench.model.write import write_model_files

pytestmark = pytest.mark.filterwarnings("error")

# They cross a new year, a leap day and the change to summer time.
DAYS = [0, 7, 12, 40, 68, 130]
DATES = pd.Series(pd.Timestamp("2019-12-25") + pd.to_timedelta(DAYS, "D"))


def frame(times):
    return pd.DataFrame({"id": 1, "age": times, "weight": np.sin(range(len(times)))})


def records(folder, source, **keys):
    return read(folder, source, None, {"fixed": "1", "random": {}}, **keys)


def days(folder, times, **keys):
    return records(folder, frame(times).to_csv(index=False), **keys).frame["age"].tolist()


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d%m%Y", "%m%d%Y", "%Y%m%d%H%M%S"),
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d. %m. %Y", "%d-%m-%Y", "%d/%m/%y", "%m/%d/%y"),
        *("%d.%m.%y", "%d-%b-%y", "%d %B %Y", "%d%b%Y", "%b %d, %Y", "%A, %B %d, %Y", "%Y-%b-%d"),
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.000Z", "%m/%d/%Y %I:%M %p", "%Y%m%dT%H%M%S"),
    ],
)
def test_the_usual_spellings(tmp_path, form):
    found = records(tmp_path, frame(DATES.dt.strftime(form)).to_csv(index=False))
    assert found.frame["age"].tolist() == DAYS
    assert "Dates in 'age' became days since the earliest, 2019-12-25" in found.describe()


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        DATES.dt.date,
        DATES.dt.to_period("D"),
        DATES.astype("category"),
        DATES.astype("datetime64[ns]"),
        DATES.dt.tz_localize("Europe/Berlin"),
        DATES.dt.strftime("%Y%m%d").astype(int),
    ],
    ids=["datetime", "date", "period", "category", "nanoseconds", "zone", "number"],
)
def test_dates_in_a_data_frame(tmp_path, dates):
    assert records(tmp_path, frame(dates)).frame["age"].tolist() == DAYS


def test_dates_in_workbooks_and_parquet_files(tmp_path):
    book = io.BytesIO()
    frame(DATES).to_excel(book, index=False)
    for raw in (book.getvalue(), frame(DATES).to_parquet(), frame(DATES.dt.date).to_parquet()):
        assert records(tmp_path, raw).frame["age"].tolist() == DAYS


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["2021-01-01 06:00", "2021-01-02", "2021-01-02 18:00:00"], [0, 0.75, 1.5]),
        (["1/13/2021 12:00 AM", "1/13/2021 12:00 PM", "1/13/2021 6:00 pm"], [0, 0.5, 0.75]),
        (["2021-01-01T12:00+01:00", "2021-01-01T12:00-05:00", "2021-01-02T11:00Z"], [0, 0.25, 1]),
        (["31/12/68", "1/1/69", "1/1/70"], [0, 1, 366]),
        (["31/12/99", "1/1/00", "1/3/00"], [0, 1, 61]),
        (["2021-01", "2021-02", "Mar 2021"], [0, 31, 59]),
        (["1. März 2021", "1 avril 2021", "May 1st, 2021"], [0, 31, 61]),
    ],
)
def test_clocks_zones_centuries_and_months(tmp_path, times, expected):
    assert days(tmp_path, times) == expected


def test_an_ambiguous_order_is_an_error_whose_cure_works(tmp_path):
    times = ["01/02/2021", "01/03/2021", "01/04/2021"]
    with pytest.raises(InputError, match=r'1 February 2021 or 2 January 2021.*dates = "day-first"'):
        days(tmp_path, times)
    assert days(tmp_path, times, dates="day-first") == [0, 28, 59]
    assert days(tmp_path, times, dates="month-first") == [0, 1, 2]
    times = ["21/12/05", "21/12/15", "21/12/25"]
    with pytest.raises(InputError, match='dates = "year-first"'):
        days(tmp_path, times)
    assert days(tmp_path, times, dates="year-first") == [0, 10, 20]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (
            ["2021-02-27", "2021-02-28", "2021-02-30"],
            "line 4: 'age' holds '2021-02-30'.*not a date",
        ),
        ([20210227, 20210228, 20210230], "line 4: 'age' holds '20210230'.*dates = false"),
        (["2021-02-27", "2021-02-28", "17"], "line 4: 'age' holds '17', which is not a date"),
        (["13/01/2021", "14/01/2021", "01/15/2021"], "line 4: .*if it is read day-first"),
        (["2021-01-01 10:00Z", "2021-01-02 10:00"], "line 3: .*no time zone"),
        (["2021-01-01 10:00", "2021-01-02 10:61"], "line 3: .*does not exist"),
        (["1", "2", "2021-01-03"], "line 4: .*not a number"),
    ],
)
def test_faults(tmp_path, times, message):
    with pytest.raises(InputError, match=message):
        days(tmp_path, times)


def test_a_missing_date_drops_its_row(tmp_path):
    for times in (DATES, DATES.dt.strftime("%Y%m%d").astype(float)):
        with pytest.warns(InputWarning, match="1 row dropped for a missing 'age'"):
            found = records(tmp_path, frame(times.mask(DATES.index == 2)))
        assert found.frame["age"].tolist() == DAYS[:2] + DAYS[3:]


@pytest.mark.parametrize(
    "times",
    [
        [2019, 2020, 2021],
        [1.5, 12.2021, 13.25],
        [44520, 44527, 44555],
        [10_000_000, 20_000_000, 30_000_000],
        [1_640_000_000, 1_640_086_400, 1_640_172_800],
    ],
)
def test_numbers_stay_numbers(tmp_path, times):
    assert days(tmp_path, times) == times


def test_six_digits_are_dates_only_if_the_user_says_so(tmp_path):
    times = DATES.dt.strftime("%y%m%d").astype(int).tolist()
    with pytest.warns(InputWarning, match="could be dates"):
        assert days(tmp_path, times) == times
    assert days(tmp_path, times, dates="year-first") == DAYS


@pytest.mark.parametrize("keys", [{}, {"dates": False}])
def test_times_are_read_back_as_they_were_written(tmp_path, keys):
    found = records(tmp_path, frame([20211225, 20211231, 20220101]), **keys)
    assert found.frame["age"].iloc[-1] == (20220101 if keys else 7)
    file = write_model_files(tmp_path, found, found.frame[["weight"]], Model(response="weight"))
    back = load_model(file)
    pd.testing.assert_frame_equal(read_records(back.data, back.model).frame, found.frame)
