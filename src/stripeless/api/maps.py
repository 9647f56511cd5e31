"""Writing a finished map and its by-products to files, and co-adding maps."""

import json
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import stripeless
from stripeless._runtime.errors import StripelessError
from stripeless._runtime.files import all_or_none, whole_file
from stripeless._runtime.notes import listed
from stripeless._runtime.parallel import ALONE, Comm
from stripeless.api.provenance import bands_in, holdings, lost_sky, sharing_pair
from stripeless.api.treatment import remedies_of, treated_scan
from stripeless.data.offsets import Offsets
from stripeless.data.remedies import FilterShape, Remedies
from stripeless.data.skymap import SkyMap, combine_maps
from stripeless.io.hdf5 import writing
from stripeless.io.inherited import inheritance
from stripeless.io.maps import MapRows, read_map, write_map_fits
from stripeless.io.open import FilePath
from stripeless.io.outputs import CLEANED_SCAN, MAP, RECORD, Kind, Output, check_outputs
from stripeless.io.reader import ScanReader
from stripeless.io.scan_file import store_scan
from stripeless.io.selection import distinct_bands, frequency_ghz


def write_map(path: FilePath, sky: SkyMap, comm: Any = None, *, force: bool = False) -> None:
    """Write a map as a HEALPix FITS file, and its ``info`` as a JSON file beside it.

    The FITS table is in RING order. Its columns are I, Q and U in uK_CMB, the hits, and the six
    elements of each pixel's white-noise covariance in uK². Unsolved values are ``healpy.UNSEEN``.
    Above nside 256, the file lists only the hit pixels.

    Parameters
    ----------
    path : str or path
        The FITS file. For ``map.fits``, the JSON file is ``map.json``. An earlier map and its
        record are replaced, and a failure writes neither.
    sky : SkyMap
        The map. With ``comm``, this rank's share of it, from ``make_map(..., gather=False)``.
    comm : mpi4py.MPI.Comm, optional
        The MPI ranks that share the map. All of them must make this call.
    force : bool, default False
        Replace any other files of those names too.

    Raises
    ------
    StripelessError
        If the files cannot be written or need ``force``, or the ranks' shares overlap.

    See Also
    --------
    read_map : Read the file back as a ``SkyMap``.

    Examples
    --------
    >>> import healpy as hp
    >>> import numpy as np
    >>> import stripeless
    >>> psi, here = np.radians([0, 45, 90, 135]), np.ones(4)  # one pixel, seen at four angles
    >>> scan = stripeless.Scan([12, 13, 8, 7], here, here, psi, sample_rate_hz=1, sigma=2)
    >>> stripeless.write_map("map.fits", stripeless.make_map(scan, nside=2, method="bin"))
    >>> iqu = hp.read_map("map.fits", field=(0, 1, 2))
    >>> iqu[:, hp.ang2pix(2, 1.0, 1.0)].round(3)
    array([10.,  2.,  3.])
    """
    ranks = comm if isinstance(comm, Comm) else Comm(comm)
    check_outputs(map_outputs(Path(path)) if ranks.rank == 0 else [], force=force, comm=ranks)
    with all_or_none(ranks) as staged:
        stage_map(Path(path), sky, staged, ranks)


def map_outputs(path: Path, kind: Kind = MAP) -> list[Output]:
    """The files that `stage_map` writes, for `check_outputs`."""
    return [(path, kind), (json_path(path), RECORD)]


def stage_map(path: Path, sky: SkyMap, staged: Callable[[Path], Path], comm: Comm = ALONE) -> None:
    """Write the FITS and JSON files to the temporary paths that `staged` gives: see `all_or_none`.

    Every rank must call it, with its share of the map.
    """
    with MapRows(sky, comm) as rows:
        if comm.rank > 0:
            return
        write_map_fits(staged(path), sky, rows)
    with whole_file(staged(json_path(path))) as partial:
        record = {"creator": "stripeless"} | sky.info
        text = json.dumps(record, indent=2, default=lambda number: number.tolist())
        partial.write_text(text + "\n", encoding="utf-8")


def json_path(path: Path) -> Path:
    """The JSON record beside a map's file: `map.json` for `map.fits` or `map.fits.gz`."""
    return path.parent / f"{Path(path.name.removesuffix('.gz')).stem}.json"


def write_offsets(path: Path, offsets: Sequence[Offsets], sources: Sequence[ScanReader]) -> None:
    """Write the offsets as HDF5, with a group for each scan, numbered in the order of `sources`."""
    by_name = {part.scan: part for part in offsets}
    with writing(path) as file:
        file.attrs.update(format="stripeless-offsets", version=1, units="uK_CMB")
        for number, source in enumerate(sources):
            part, group = by_name[source.name], file.create_group(str(number))
            group.attrs.update(scan=source.name, sample_rate_hz=source.sample_rate_hz)
            group.attrs.update(baseline_samples=part.baseline_samples)
            group["detector"] = np.array(part.detectors, dtype=h5py.string_dtype())
            group["offsets"] = part.values
            for template in part.templates:
                own = group.create_group(f"templates/{template.name}")
                own["amplitudes"] = template.values
                own["index"], own["value"] = template.pattern.index, template.pattern.value


def write_unmeasured(path: Path, sky: SkyMap) -> None:
    """Write the sky modes that the templates mimic, as (mode, pixel, stokes) on NESTED pixels."""
    modes = np.zeros((*sky.values.shape, 0)) if sky.unmeasured is None else sky.unmeasured
    with writing(path) as file:
        file.attrs.update(format="stripeless-unmeasured", version=1)
        file.attrs.update(nside=sky.nside, stokes=sky.stokes, coord=sky.coord)
        file["pixels"], file["modes"] = sky.pixels, np.moveaxis(modes, -1, 0)


def write_cleaned(path: Path, source: ScanReader, sky: SkyMap, offsets: Offsets) -> None:
    """Write a scan file of the TOD after the map's remedies, minus the offsets and templates."""
    remedies = {key: sky.info["settings"][key] for key in vars(Remedies())}
    treated = treated_scan(source, remedies_of(**remedies)[0], sky.quality.cuts)

    def stripes(rows: np.ndarray) -> np.ndarray:
        return offsets.expand(source.samples, rows)

    kept = inheritance(source, sky.info["sky_lost"])
    store_scan(path, treated, CLEANED_SCAN, stripes, extra=kept)


def cleaned_paths(folder: Path, scans: Sequence[ScanReader]) -> list[Path]:
    """An output path in `folder` for each scan, named after the scan's own file.

    A scan that is part of a file gets its group or sample range as a suffix. If names still clash,
    all of them get a number as a prefix.
    """
    names = []
    for scan in scans:
        file = Path(scan.path.name if scan.path else "scan.h5")
        part = re.sub(r"\W+", "_", scan.name.rpartition(file.name)[2]).rstrip("_")
        names.append(f"{file.stem}{part}{file.suffix}")
    if len(set(names)) < len(names):
        names = [f"{number}_{name}" for number, name in enumerate(names)]
    return [folder / name for name in names]


def coadd(maps: Iterable[SkyMap | FilePath], *, merge_bands: bool = False) -> SkyMap:
    """Combine maps of independent data, with inverse white-noise weights in each pixel.

    This is the combined map of section 4.2 of Sutton et al. 2010. Destriped and filtered maps have
    arbitrary zero levels in I, so those are first matched where the maps overlap. If you can, map
    all of the scans at once instead: that also uses the crossings between them.

    Parameters
    ----------
    maps : iterable of SkyMap or path
        The maps, or files from ``write_map``. Their nside, Stokes parameters, frame, method and
        frequency band must agree.
    merge_bands : bool, default False
        Combine maps of different frequency bands too, which averages their skies.

    Returns
    -------
    SkyMap
        The weighted mean, on every pixel that at least one map solved. Its ``hits`` and ``weight``
        are the sums over those maps. Its ``info`` has the keys ``method``, ``maps`` (their
        names), ``coord``, ``bands``, ``frequency_ghz``, ``sky_lost`` and ``version``.

    Raises
    ------
    StripelessError
        If the maps do not agree, or two of them hold some of the same samples.

    Examples
    --------
    The second map has half the noise, and so four times the weight:

    >>> import numpy as np
    >>> import stripeless
    >>> def one_pixel_map(level, sigma):
    ...     here = np.ones(4)
    ...     scan = stripeless.Scan(level * here, here, here, here, 1, efficiency=0, sigma=sigma)
    ...     return stripeless.make_map(scan, nside=2, method="bin")
    >>> total = stripeless.coadd([one_pixel_map(10, sigma=2), one_pixel_map(20, sigma=1)])
    >>> total.values.round(3), total.hits
    (array([[18.]]), array([8]))
    """
    names, skies = [], []
    for number, sky in enumerate([maps] if isinstance(maps, str | os.PathLike) else maps):
        names.append(f"map {number}" if isinstance(sky, SkyMap) else str(sky))
        skies.append(sky if isinstance(sky, SkyMap) else read_map(Path(sky)))
        _check_joins(names, skies)
    bands = _bands(names, skies, merge_bands)
    if pair := sharing_pair(skies, names):
        raise StripelessError(
            f"{names[pair[0]]} and {names[pair[1]]} hold some of the same samples, which would "
            "count twice: give maps of separate data, such as the two halves of one split"
        )
    total = combine_maps(skies)
    stated = [sky.info.get("frequency_ghz") or frequency_ghz(bands_in(sky)) for sky in skies]
    known = [ghz for ghz in stated if ghz and len(bands) == 1]
    info = {"method": next(filter(None, (sky.info.get("method") for sky in skies)), None)}
    info |= {"maps": names, "coord": skies[0].coord, "bands": bands}
    info["frequency_ghz"] = float(np.median(known)) if known else None
    info["settings"] = {key: value for sky in skies for key, value in _filter_shape(sky).items()}
    info["sky_lost"] = [*dict.fromkeys(loss for sky in skies for loss in lost_sky(sky))]
    info["holds"] = [held for sky in skies for held in holdings(sky)]
    return replace(total, info=info | {"version": stripeless.__version__})


def _check_joins(names: list[str], skies: list[SkyMap]) -> None:
    """Refuse the last map if it cannot be added to those before it."""
    first, last = (f"nside {m.nside}, {m.stokes}, frame {m.coord}" for m in (skies[0], skies[-1]))
    if first != last:
        raise StripelessError(f"the maps differ: {names[0]} has {first}, but {names[-1]} {last}")
    ours = {"method": skies[-1].info.get("method")} | _filter_shape(skies[-1])
    for name, sky in zip(names, skies, strict=True):
        for key, value in ({"method": sky.info.get("method")} | _filter_shape(sky)).items():
            if None not in (value, ours.get(key)) and value != ours[key]:
                raise StripelessError(
                    f"{name} has the {key} {value}, but {names[-1]} has {ours[key]}, and they do "
                    "not treat the sky and the noise alike: make all the maps in one way"
                )


def _filter_shape(sky: SkyMap) -> dict[str, Any]:
    settings = sky.info.get("settings", {})
    return {key: settings[key] for key in vars(FilterShape()) if key in settings}


def _bands(names: list[str], skies: list[SkyMap], merge: bool) -> list[str]:
    """The bands of the sum. Unless they may `merge`, every map that states any must hold all."""
    bands = distinct_bands(band for sky in skies for band in bands_in(sky))
    for name, own in zip(names, map(bands_in, skies), strict=True):
        if 0 < len(own) < len(bands) and not merge:
            raise StripelessError(
                f"the maps hold {len(bands)} frequency bands ({listed(bands)}), but {name} holds "
                f"only {listed(own)}: co-add one band at a time, or give --merge-bands to average "
                "their skies"
            )
    return bands
