"""A saved plan that is damaged or edited is refused by name, or else is whole."""

import json
import re
import zipfile
from pathlib import Path

import pytest

from pypsa_upgrade import Plan, UpgradeError

SAVED = Path(__file__).parents[1] / "data" / "version-4-pypsa.plan"


def test_no_flipped_bit_in_the_zip_directory_escapes(tmp_path):
    data, path, refused = SAVED.read_bytes(), tmp_path / "flipped.plan", 0
    whole, start = repr(Plan.load(SAVED)), data.rindex(b"PK\x01\x02")
    for at in range(start, len(data)):
        flipped = bytearray(data)
        flipped[at] ^= 0x01 if at % 4 == (start + 8) % 4 else 0x10  # its flags start at 8
        path.write_bytes(flipped)
        try:
            assert repr(Plan.load(path)) == whole
        except UpgradeError as error:
            refused += "damaged" in str(error)
    assert refused > 30


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"optimal"', '"approved"', "'approved' is no status"),
        (r'\["cost", [\d.]+\]', '["cost", "cheap"]', "its cost is no number"),
        ('"option"', '"measure"', "upgrades has no column 'option'"),
        ('"investment"', '"copper"', "its costs lack a kind"),
        (r'\["currency", "[^"]*"\]', '["currency", 7]', "its currency is no text"),
        ('"losses_after", {"kind": "series"', '"losses_after", {"kind": "tuple"', "no numbers"),
        ('"Subject"', '"dict"', "it holds no plan"),
        ('"Defaults"', '"Mine"', "is no assumption"),
        (r'"\d+\.npy"', '"gone.npy"', "gone.npy"),
        ('"pypsa_upgrade plan"', '"other"', "its format is 'other'"),
        ('"EPSG:4326"', '"nowhere"', "nowhere"),
    ],
)
def test_edited_plan_is_refused(old, new, cause, tmp_path):
    path = tmp_path / "edited.plan"
    with zipfile.ZipFile(SAVED) as saved, zipfile.ZipFile(path, "w") as edited:
        for name in saved.namelist():
            content = saved.read(name)
            if name == "plan.json":
                content = re.sub(old, new, json.dumps(json.loads(content)))
            edited.writestr(name, content)
    with pytest.raises(UpgradeError, match=f"is damaged .*{cause}"):
        Plan.load(path)
