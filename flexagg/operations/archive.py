"""The folder that a feeder's operator keeps between making an offer and delivering it.

offer.json goes to the parent. grid.json and certificate.npz are private. The certificate is a NumPy archive without
pickles: a JSON header, the grid's identity, and the patches of each subsystem that made an offer.
That of a linear model holds only the header and the identity, and proves nothing.
"""

import io
import json
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flexagg.adp.sweeps import backward
from flexagg.adp.tree import walk
from flexagg.errors import CertificateError, GridDataError, InputError, NoSolutionError
from flexagg.grid.columns import Net, require_net
from flexagg.grid.files.load import load_grid
from flexagg.grid.writeback import save_grid
from flexagg.network.model import Network
from flexagg.offers import offer_format
from flexagg.offers.either import AnyOffer, decoded, encoded
from flexagg.offers.horizon_format import decoded_step
from flexagg.offers.offer import Offer, deviation_of, terms_of
from flexagg.offers.port_offer import PortOffer, port_terms
from flexagg.offers.settings import Settings
from flexagg.operations.identity import has_free_taps, identity, is_plain
from flexagg.operations.matching import as_offered, match_feeder, with_stored_sides
from flexagg.operations.packing import (
    Packed,
    packed,
    packed_ports,
    packed_step,
    under,
    unpacked,
    unpacked_ports,
    unpacked_step,
)
from flexagg.output import PathLike, plain, provenance, write_bytes
from flexagg.proof.modal import Feeding
from flexagg.subsystems.modal import ModalRegion
from flexagg.subsystems.ports.region import PortRegion
from flexagg.subsystems.region import CertifiedRegion, Region
from flexagg.subsystems.tree import Part, Summary, feeder_part

FORMAT, VERSION = "flexagg-certificate", 5
HORIZON, _ROBUST = 4, 5  # the second is for a grid with forecast errors, with or without a horizon
_READING = 2  # of the grid; a header without this key is of the first, which `matching` describes
FILES = ("offer.json", "certificate.npz", "grid.json")
_UNHEEDED = (
    "It comes from an earlier flexagg, which did not keep to a switch's in_ka or a slack gen's limits, and took df and "
    "parallel of a trafo3w or an impedance as part of its rating. Withdraw the offer, and aggregate the grid again."
)
_MAX_BYTES = 8 * 2**30  # unpacked


class Stored(NamedTuple):
    root: Part
    summaries: dict[str, Summary]
    settings: Settings
    asked: tuple[float, float]
    net: Net
    cuts: list[int] | None

    @property
    def region(self) -> Region:
        region = self.summaries[self.root.name].region
        assert region is not None
        return region


class Opened(NamedTuple):
    """A folder as it was read, with the grid to work on."""

    path: Path  # of the certificate
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]
    net: Net

    @property
    def asked(self) -> tuple[float, float]:
        return float(self.header["vm_pu"][0]), float(self.header["vm_pu"][1])


def write(folder: PathLike, stored: Stored) -> None:
    write_files(folder, *packed_tree(stored), stored.net, stored.region.offer)


def packed_tree(stored: Stored) -> Packed:
    grid = identity(stored.root.network, feeder=True)
    arrays = {f"grid.{key}": values for key, values in grid.items()}
    if len(stored.root.network.devices.curved):
        arrays["grid.devices.sides"] = stored.root.network.devices.sides
    subsystems: dict[str, dict[str, Any]] = {}
    version = 1 if is_plain(grid) and not stored.root.network.changers else 2
    version = _ROBUST if stored.root.network.uncertain else version
    for part in walk(stored.root):
        region, reason = stored.summaries[part.name][:2]
        subsystems[part.name] = {"reason": reason, "offer": region and encoded(region.offer)}
        if isinstance(region, CertifiedRegion | PortRegion | ModalRegion):
            own = _packed(region)
            subsystems[part.name] |= own.entry | {"shrunk": region.shrunk}
            arrays |= {f"{part.name}.{name}": values for name, values in own.arrays.items()}
            version = max(version, own.version)
    entry = {
        "bus": stored.root.subsystem.buses if stored.root.subsystem.ports else stored.root.subsystem.bus,
        "buses": stored.cuts,
        "vm_pu": stored.asked,
        "settings": asdict(stored.settings),
        "subsystems": subsystems,
    }
    return Packed(version, entry, arrays)


def _packed(region: CertifiedRegion | PortRegion | ModalRegion) -> Packed:
    if isinstance(region, PortRegion):
        return packed_ports(region.certificate)
    return packed_step(region.certificate) if isinstance(region, ModalRegion) else packed(region.certificate)


def write_files(
    folder: PathLike, version: int, entry: dict[str, Any], arrays: dict[str, np.ndarray], net: Net, offer: Any
) -> None:
    """The offer is written last, so that there is never one without the means to deliver it."""
    folder = Path(folder)
    refuse_foreign_grid(folder)
    header = {"format": FORMAT, "version": version, "reading": _READING, **entry, "provenance": provenance()}
    archive = io.BytesIO()
    text = np.frombuffer(json.dumps(plain(header)).encode(), dtype=np.uint8)
    np.savez_compressed(archive, allow_pickle=False, header=text, **arrays)
    write_bytes(archive.getvalue(), folder / "certificate.npz")  # first, as it marks grid.json as a copy
    save_grid(net, folder / "grid.json")
    offer.save(folder / "offer.json")


def refuse_foreign_grid(folder: Path) -> None:
    """grid.json is a likely name for a user's own model."""
    if (folder / "grid.json").exists() and not (folder / "certificate.npz").exists():
        raise InputError(
            f"{folder / 'grid.json'} has no certificate beside it, so it may be your own file, and it would be "
            "overwritten. Choose another folder, or remove it."
        )


def open_folder(folder: PathLike, grid: Net | None) -> Opened:
    path = Path(folder) / "certificate.npz"
    header, arrays = _open(path)
    net = load_grid(path.with_name("grid.json")) if grid is None else grid
    require_net(net)
    return Opened(path, header, arrays, net)


def read(opened: Opened) -> Stored:
    with blaming_damage(opened.path):
        root = certified_root(opened)
        _require_same_offer(opened.path.with_name("offer.json"), opened.header["subsystems"][root.name]["offer"])
    return restored_tree(opened, root)


@contextmanager
def blaming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise CertificateError(f"{path} has been changed, or does not fit its grid ({error!r}).") from None


def restored_tree(opened: Opened, root: Part) -> Stored:
    """Rebuild every subsystem's model from the grid, and prove each offer again, from the leaves up."""
    path, header, arrays, net = opened
    with blaming_damage(path):
        settings = Settings(**header["settings"])

        def restore(part: Part, below: Mapping[str, Summary]) -> Summary:
            return _restored(part, below, header["subsystems"][part.name], settings.model, arrays, path)

        try:
            summaries = backward(root, restore)
            summaries[root.name] = restore(root, summaries)
        except CertificateError as error:
            if "reading" not in header and re.search("loading of (switch|trafo3w|impedance)|the ext_grid", str(error)):
                raise CertificateError(f"{error} {_UNHEEDED}") from None
            raise
        if summaries[root.name].region is None:
            raise KeyError("offer")
        return Stored(root, summaries, settings, opened.asked, as_offered(net, under("grid", arrays)), header["buses"])


def is_robust(folder: PathLike) -> bool:
    return bool(_open(Path(folder) / "certificate.npz")[0]["version"] == _ROBUST)


def certified_root(opened: Opened) -> Part:
    path, header, arrays, net = opened
    try:
        found = match_feeder(
            net, header["bus"], under("grid", arrays), buses=header["buses"], first_ratings="reading" not in header
        )
        network = found.network if found.difference else with_stored_sides(found.network, under("grid", arrays))
        root = feeder_part(network, found.feeder, opened.asked)
    except GridDataError:
        raise
    except (InputError, NoSolutionError) as error:
        raise CertificateError(f"This is not the grid that {path} certifies. {error}") from None
    if found.difference:
        freed = has_free_taps(under("grid", arrays)) and not found.network.changers
        remedy = "Free its taps as for the offer, with --free-taps or free_taps." if freed else "Aggregate it again."
        raise CertificateError(f"This is not the grid that {path} certifies: {found.difference}. {remedy}")
    return root


def _open(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
                raise ValueError(f"it unpacks to over {_MAX_BYTES // 2**30} GiB")
        with np.load(path, allow_pickle=False) as content:
            arrays = dict(content)
        header = json.loads(arrays.pop("header").tobytes())
        if header["format"] != FORMAT:
            raise ValueError("it has another format")
        newer = header["version"] > VERSION
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Give a folder that aggregate wrote.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, MemoryError) as error:
        raise InputError(f"{path}: is not a whole flexagg certificate ({error}). Aggregate the grid again.") from None
    if newer:
        raise InputError(f"{path}: has format {header['version']}, which is newer than this flexagg. Upgrade it.")
    return header, arrays


def _require_same_offer(path: Path, certified: dict[str, Any]) -> None:
    sent = offer_format.read(path)
    changed = [key for key in certified if isinstance(sent, dict) and sent.get(key) != certified[key]]
    if changed and sent.get("format") == certified["format"]:
        raise CertificateError(f"{path} is not the offer that was certified: its {changed[0]} has been changed.")
    decoded(sent, path)


def _restored(
    part: Part,
    below: Mapping[str, Summary],
    entry: dict[str, Any],
    model: str,
    arrays: dict[str, np.ndarray],
    path: Path,
) -> Summary:
    for name, child in below.items():
        if child.region is not None and (child.region.offer.tolerance_mw or child.region.offer.tolerance_mvar):
            raise CertificateError(f"{path} has been changed: {name} has a tolerance, which its parent cannot allow.")
    nodes, children = part.contents(below)
    if entry["offer"] is None:
        return Summary(None, entry["reason"], nodes, children)
    shrunk = tuple(map(str, entry.get("shrunk", ())))
    if part.sharing is not None:
        feeding = Feeding(*part.assembled(nodes, children), part.sharing)
        step = _restored_step(part, feeding, entry, under(part.name, arrays))
        return Summary(replace(step, shrunk=shrunk), "", nodes, children)
    offer = decoded(entry["offer"], path)
    if offer.model != model:
        raise CertificateError(f"{path} has been changed: the offer at {part.name} is not of the {model} model.")
    if isinstance(offer, PortOffer) != bool(part.subsystem.ports):
        raise CertificateError(f"{path} has been changed: the offer at {part.name} is for other interconnections.")
    if isinstance(offer, PortOffer):
        meshed = PortRegion(offer, unpacked_ports(part.port_grid(below), under(part.name, arrays)), shrunk=shrunk)
        prove(meshed, offer, part.name)
        return Summary(meshed, "", nodes, children)
    if not offer.certified:
        from flexagg.subsystems.linear.region import LinearRegion  # Pyomo takes a while to import
        from flexagg.subsystems.own_opf import Problem

        problem = Problem(*part.assembled(nodes, children), model, part.vm_range)
        return Summary(LinearRegion(offer, problem, part.allowed), "", nodes, children)
    network, placed = part.assembled(nodes, children)
    certificate = unpacked(_as_claimed(network, part, offer), placed, entry, under(part.name, arrays))
    region = CertifiedRegion(offer, certificate, part.allowed, shrunk=shrunk)
    prove(region, offer, part.name)
    return Summary(region, "", nodes, children)


def _as_claimed(network: Network, part: Part, offer: Offer) -> Network:
    """With the error of its interface voltage that its offer allows for, which its parent's proof then checks."""
    if (deviation := deviation_of(offer)) is None and part.network.uncertain:
        raise CertificateError(f"The offer at {part.name} has been changed: it no longer says that it is robust.")
    return replace(network, vm_error=deviation.vm_pu) if deviation else network


def _restored_step(part: Part, feeding: Feeding, entry: dict[str, Any], arrays: dict[str, np.ndarray]) -> ModalRegion:
    offer = decoded_step(entry["offer"], len(feeding.sharing.sizes))
    modal = terms_of(offer).modal
    assert modal is not None
    feeding = feeding._replace(network=_as_claimed(feeding.network, part, offer))
    certificate = unpacked_step(feeding, modal.modes, entry, arrays)
    try:
        if not np.array_equal(modal.modes.used, feeding.sharing.used(part.network)):
            raise CertificateError("the offer overlooks some of its storage")
        certificate.check(modal, (offer.tolerance_mw, offer.tolerance_mvar), part.allowed, deviation_of(offer))
    except CertificateError as error:
        raise CertificateError(f"The certificate at {part.name} does not hold: {error}.") from None
    certificate.forget_mesh()
    return ModalRegion(offer, certificate, part.allowed)


def prove(region: Region, offer: AnyOffer, name: str) -> None:
    if not isinstance(region, CertifiedRegion | PortRegion) or not offer.certified:
        raise CertificateError(f"The offer at {name} comes from a linear model, and has no certificate.")
    try:
        if isinstance(region, PortRegion) and isinstance(offer, PortOffer):
            region.certificate.check(port_terms(offer)[0])
        elif isinstance(region, CertifiedRegion) and isinstance(offer, Offer):
            tolerances = offer.tolerance_mw, offer.tolerance_mvar
            region.certificate.check(terms_of(offer).region, tolerances, region.allowed, deviation_of(offer))
        else:
            raise CertificateError("the offer is for another number of interconnections")
    except CertificateError as error:
        raise CertificateError(f"The certificate at {name} does not hold: {error}.") from None
