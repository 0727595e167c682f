"""Recognising a column by its name, however it is spelt."""

import re
import unicodedata

# The names of each column, best first, as `role_name` leaves them.
ANIMAL = (
    *("id", "animal", "anim", "individual", "indiv", "ind", "iid", "progeny", "offspring"),
    *("label", "self", "calf", "child", "genotype", "tree", "plant", "name"),
)
SIRE = ("sire", "father", "dad", "pat", "fid", "maleparent", "male", "parent1", "par1")
DAM = ("dam", "mother", "mum", "mom", "mat", "mid", "femaleparent", "female", "parent2", "par2")
GRANDSIRE = ("mgs", "mgsire", "maternalgrandsire", "maternalgrandfather", "damsire", "sireofdam")
DOUBLED = ("isdh", "dh", "doubledhaploid", "isdoubledhaploid")
FAMILY = ("family", "fam", "fid", "pedigree", "ped", "kindred")


def loosely(name: str) -> str:
    """A column's name without the differences that R, editors and typists bring in."""
    return re.sub(r"[\s._-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def role_name(name: str) -> str:
    """`Sire ID`, `id_sire` and `sireno` are all `sire`."""
    word = loosely(name).replace(" ", "").lstrip("#")
    if word in (*ANIMAL, *SIRE, *DAM):
        return word
    return re.sub(r"^id|(id|no|nr|num|number|code|tag|name)$", "", word)
