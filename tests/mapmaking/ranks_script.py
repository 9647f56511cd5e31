"""Maps toy scans on all ranks and on one, and prints how far each kind of map differs."""

import json
from dataclasses import replace

import numpy as np
from toy import EXACT, toy_data

from stripeless._runtime.parallel import share_scans, world
from stripeless.mapmaking.mapmaker import map_scans


def share(layout, signal, team):
    horns = team.part(len(layout.pointing.pixel))
    rows, own = (
        np.flatnonzero(np.isin(layout.detectors.horn, horns)),
        slice(horns.start, horns.stop),
    )
    arrays = {key: getattr(layout.pointing, key)[own] for key in ("pixel", "cos2psi", "sin2psi")}
    part = {"detectors": layout.detectors.select(rows), "noise": layout.noise.select(rows)}
    part |= {"pointing": replace(layout.pointing, **arrays), "flags": layout.flags[rows]}
    return replace(layout, team=team, **part), signal[rows]


def difference(scans, settings):
    mine, team = share_scans(len(scans), world())
    with team:
        together = map_scans([share(*scans[k], team) for k in mine], settings, world())
    return float(np.abs(together.values - map_scans(scans, settings).values).max())


if __name__ == "__main__":
    one, three = toy_data(1, [203], flagged=0.1), toy_data(2, flagged=0.1)
    found = {
        "horns shared": difference(one, EXACT),
        "two scans": difference(three[:2], EXACT),
        "three scans": difference(three, EXACT),
        "zeros on one rank": difference([(three[0][0], 0 * three[0][1]), *three[1:]], EXACT),
        "zeros on all": difference([(layout, 0 * d) for layout, d in three], EXACT),
        "gls": difference(one, replace(EXACT, method="gls")),
        "masked": difference(one, replace(EXACT, mask=lambda pixels: pixels == 41)),
    }
    bolometers = toy_data(3, flagged=0.1, bolometers=True)
    found["I, Q and U"] = difference(bolometers, replace(EXACT, stokes="IQU"))
    found["Q and U of them"] = difference(
        bolometers, replace(EXACT, stokes="IQU", marginalise_i=True)
    )
    # One horn has a dead detector. Only the ranks together can tell how much weight that costs.
    (paired, data), lone = bolometers[0], np.arange(4)[:, None] == 2
    paired = replace(paired, noise=replace(paired.noise, sigma=np.array([1, 1.3, 2, 2])))
    prewhiten = replace(EXACT, method="prewhiten", stokes="IQU")
    found["filtered pairs"] = difference([(paired.flagged(lone), data)], prewhiten)
    unpaired = [(paired.flagged(np.arange(4)[:, None] == 0), data)]
    found["filtered, unpaired"] = difference(unpaired, prewhiten) / 100  # in single precision
    found["ground"] = difference(
        three[:2], replace(EXACT, templates=("ground:2",), drop_unmeasured=True)
    )
    for names in ("common-mode", "azimuth:3"), ("horn-mode",):
        found[names[0]] = difference(one, replace(EXACT, templates=names))
    if world().rank == 0:
        print(json.dumps({"ranks": world().size, "differences": found}))
