"""A small clean data set, and a way to read variants of it."""

import pandas as pd

from remlbench.model.read.model_files import load_model
from remlbench.model.read.records import read_records

RECORDS = """id,age,sex,weight
4,1,féminin,10.5
4,2,féminin,12.25
5,1,male,9
5,2,male,14.5
5,3,male,NA
12,1,féminin,11
12,2,féminin,13.75
"""
PEDIGREE = """id,sire,dam
1,NA,NA
2,NA,NA
4,1,2
5,1,NA
12,5,4
"""
MODEL = {"response": "weight", "fixed": "sex", "random": {"genetic": {"pedigree": True}}}


def read(folder, records=RECORDS, pedigree=PEDIGREE, model=None, responses=True, **keys):
    """Text and bytes are written to files first; `keys` go to [data], `model` to [model]."""
    data = {"subject": "id", "time": "age", **keys}
    for key, content in {"records": records, "pedigree": pedigree}.items():
        data[key] = content
        if isinstance(content, str | bytes):
            data[key] = folder / f"{key}.csv"
            data[key].write_bytes(content.encode() if isinstance(content, str) else content)
    loaded = load_model({"data": data, "model": MODEL | (model or {})})
    return read_records(loaded.data, loaded.model, responses)


def assert_same(found, clean):
    pd.testing.assert_frame_equal(found.frame, clean.frame, check_like=True, check_exact=True)
    pd.testing.assert_frame_equal(found.pedigree.to_frame(), clean.pedigree.to_frame())
