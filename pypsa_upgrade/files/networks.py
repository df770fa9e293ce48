"""Networks on disk: pandapower JSON, PyPSA netCDF and PyPSA CSV folders. Never a pickle."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pypsa

from pypsa_upgrade.errors import UpgradeError, listed
from pypsa_upgrade.files.atomic import replacing
from pypsa_upgrade.files.litter import contents

FORMATS = "pandapower JSON, PyPSA netCDF or a PyPSA CSV folder"


def read_network(path: Path) -> Any:
    """The format is told by the content, not by the name."""
    try:
        return _read_folder(path) if path.is_dir() else _read_file(path)
    except OSError as error:
        raise UpgradeError(f"Cannot read {path}: {error.strerror or error}") from error
    except Exception as error:  # the toolboxes pass on whatever their parsers raise
        raise UpgradeError(f"Cannot read {path}: {error}") from error


def _read_folder(path: Path) -> pypsa.Network:
    if not (path / "buses.csv").is_file():
        raise UpgradeError("it has no buses.csv, so it is no PyPSA CSV folder")
    n = pypsa.Network()
    n.import_from_csv_folder(path)
    return n


def _read_file(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(256)
    if start.startswith(b"\x80") or path.suffix.lower() in (".p", ".pkl", ".pickle"):
        raise UpgradeError(f"a pickle can run code, so none is loaded; save it as {FORMATS}")
    if start.startswith((b"\x89HDF", b"CDF")):
        n = pypsa.Network()
        n.import_from_netcdf(path)
        if n.c.buses.static.empty:
            raise UpgradeError("it holds no PyPSA network")
        return n
    if not start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
        raise UpgradeError(f"it is not {FORMATS}")
    if find_spec("pandapower") is None:
        raise UpgradeError('pandapower is not installed: pip install "pandapower>=3.5"')
    import pandapower

    net = pandapower.from_json_string(path.read_text(encoding="utf-8-sig"), convert=True)
    if not isinstance(net, pandapower.pandapowerNet) or net.bus.empty:
        raise UpgradeError("it holds no pandapower network")
    return net


def vet_output(network: Any, path: Path) -> None:
    """Refuse before the work, not after it."""
    suffix = path.suffix.lower()
    if not isinstance(network, pypsa.Network):
        problem = "a pandapower network is written as .json" if suffix != ".json" else ""
    elif suffix not in ("", ".nc") and not path.is_dir():
        problem = "a PyPSA network is written as .nc or, without a suffix, as a CSV folder"
    elif path.is_dir() and (others := _beside_a_network(path)):
        problem = "the folder would be replaced, and it holds more than a PyPSA network: "
        problem += listed(others, 3)
    else:
        problem = ""
    if not path.resolve().parent.is_dir():
        problem = f"the folder {path.parent} does not exist"
    if problem:
        raise UpgradeError(f"Cannot write {path}: {problem}")


def _beside_a_network(folder: Path) -> list[str]:
    tables = {c.list_name for c in pypsa.Network().components.values()}
    tables |= {"network", "snapshots", "investment_periods", "scenarios", "meta", "crs"}
    has_network = (folder / "buses.csv").is_file()
    return [
        f.name
        for f in contents(folder)
        if not (has_network and f.stem.split("-")[0] in tables and f.suffix in (".csv", ".json"))
    ]


def write_network(network: Any, path: Path) -> None:
    vet_output(network, path)
    with replacing(path) as draft:
        if not isinstance(network, pypsa.Network):
            import pandapower

            draft.write_text(pandapower.to_json(network), encoding="utf-8")
        elif path.suffix.lower() == ".nc":
            network.export_to_netcdf(draft)
        else:
            network.export_to_csv_folder(draft)
