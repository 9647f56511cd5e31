"""Figures 1 and 2 (the filters and the focal plane), and the convergence of the solver."""

import numpy as np
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from stripeless.report import style
from stripeless.report.figures import parts
from stripeless.report.figures.parts import Drawing
from stripeless.report.run import Run

_MOST_MARKED_HORNS = 200  # beyond this the horns are too small for their axes to show
_ACTIONS = {
    "prewhiten": " Prewhitening divides by the square root of the noise PSD.",
    "overwhiten": " Overwhitening divides by the noise PSD itself.",
    "notch": " The scan notch removes the scan frequency and twice that frequency.",
}


def filters(run: Run) -> Drawing:
    table = run.table("filters")
    if table.empty:
        return parts.nothing("No case in this run uses a frequency filter.")
    drawn = parts.once_per_notch(run.representatives(table))
    figure, (ax,) = style.canvas()
    for (case, method), curve in drawn.groupby(["case", "method"], sort=False):
        look = style.line(method, marker="", color=parts.case_colour(run, case, method))
        ax.plot(curve["f_hz"], curve["response"], **look)
    ax.set(xscale="log", xlabel="Frequency [Hz]", ylabel="Filter response $h(f)$", xmargin=0)
    ax.set_ylim(-0.03, 1.05)
    methods = parts.method_keys(drawn["method"].unique(), marker="")
    parts.legend_below(figure, parts.case_keys(run, drawn) + methods)
    actions = "".join(_ACTIONS.get(method, "") for method in drawn["method"].unique())
    caption = (
        "The response of each filter: the factor by which it multiplies each Fourier mode of the "
        f"TOD, sky and noise alike.{actions} The legend gives each case's knee frequency and slope."
    )
    return Drawing(figure, drawn, caption + parts.left_out(table, drawn))


def focal_plane(run: Run) -> Drawing:
    detectors = run.table("focal_plane")
    horns = detectors.drop_duplicates("horn")[["x_deg", "y_deg"]].to_numpy()
    beam_deg = run.config["instrument"]["beam_fwhm_arcmin"] / 60
    reach = max(np.abs([detectors["x_deg"], detectors["y_deg"]]).max(), beam_deg, 0.05)
    radius = beam_deg / 2 or reach / 25
    figure, (ax,) = style.canvas(size=(style.COLUMN_INCHES, 3.2))
    for centre in horns:
        ax.add_artist(Circle(centre, radius, fc="#DDDDDD", ec=style.GREY))
    keys = [parts.key("beam (FWHM)", marker="o", ms=8, ls="", mfc="#DDDDDD", mec=style.GREY)]
    if len(horns) <= _MOST_MARKED_HORNS:
        # A horn's third and fourth diodes lie at right angles to these two, and see -Q and -U.
        labels = ("Q detector", "U detector")
        if run.has_temperature:
            labels = ("first detector", "second detector")
        for place, (label, dash) in enumerate(zip(labels, "-:", strict=True)):
            own = detectors[detectors.groupby("horn").cumcount() == place]
            x, y, angle = own[["x_deg", "y_deg", "angle_deg"]].to_numpy().T
            # Polarisation angles run from the y axis towards the x axis.
            step = np.outer([-radius, radius], np.exp(1j * np.radians(angle)))
            ax.plot(x + step.imag, y + step.real, color=style.INK, linestyle=dash)
            keys += [parts.key(label, linestyle=dash)] * (not own.empty)
    limits = (-1.1 * reach - radius, 1.1 * reach + radius)
    ax.set(aspect="equal", xlim=limits, ylim=limits, xlabel="Offset in azimuth [°]")
    ax.set_ylabel("Offset in elevation [°]")
    parts.legend_below(figure, keys)
    seen = "Each horn measures Q and U along its own axes"
    if run.has_temperature:
        seen = "Each bolometer measures I, and the polarisation along its own axis"
    caption = (
        f"The pointing of each horn relative to the boresight. Horns: {len(horns)}; detectors: "
        f"{len(detectors)}; beam FWHM: {60 * beam_deg:.3g} arcmin. {seen}. Sky rotation turns "
        "these axes on the sky during a scan."
    )
    return Drawing(figure, detectors, caption)


def convergence(run: Run) -> Drawing:
    table = run.representatives(run.table("convergence_history"))
    if table.empty:
        return parts.nothing("No solve in this run needed an iteration.")
    figure, (ax,) = style.canvas()
    for (case, method), steps in table.groupby(["case", "method"], sort=False):
        look = parts.data_look(run, method) if run.data else style.line(method, c=run.colour(case))
        ax.plot(steps["iteration"], steps["residual"], ms=2, **look)
    ax.axhline(run.config["maps"]["tolerance"], color=style.GREY, linestyle=":")
    ax.set(yscale="log", xlabel="Iteration", ylabel="Relative residual")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if run.data:
        keys, which = parts.data_keys(run, table), "one of the simulations."
    else:
        keys = parts.case_keys(run, table) + parts.method_keys(table["method"].unique())
        which = (
            "one realisation of each case. Cases that differ only in white-noise level share their "
            "solves, and so have one curve."
        )
    parts.legend_below(figure, [*keys, parts.key("tolerance", color=style.GREY, linestyle=":")])
    caption = f"The relative residual of the PCG solver at each iteration, for {which}"
    return Drawing(figure, table, caption)
