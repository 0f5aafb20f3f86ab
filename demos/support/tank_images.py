"""From the posterior of the tank to pixels: probabilities, labels, their score and a picture."""

from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from scipy import ndimage, special

import rmhmc_fenics as rf
from support.tank import ELECTRODES, PIXELS, RADIUS, Recording, Tank, X, Y

PHASES = "water", "plastic", "metal"  # in the order of their labels
_OFFSETS = np.arange(PIXELS)[:, None] - np.arange(PIXELS)
_WINDOW = np.exp(-(_OFFSETS**2) / (2 * 80**2)) * (np.abs(_OFFSETS) <= 160)
_CUTS = [1.0, *np.arange(0.6, 0.09, -0.05)]
_COARSE, _SCENARIOS = slice(2, None, 4), 200
_BLUR = 2.5  # pixels: a mesh of 6-pixel cells places an edge no better


def from_run(tank: Tank, phases: rf.LevelSetPrior, run: rf.Run) -> tuple[np.ndarray, np.ndarray]:
    """The labels, and the probability of each."""
    inside, objects = np.hypot(X, Y) < 0.995 * RADIUS, np.zeros((2, PIXELS, PIXELS))
    found = run.probabilities(phases, np.column_stack([X[inside], Y[inside]]))
    objects[:, inside] = found["plastic"], found["metal"]
    picks = np.linspace(0, run.chains * run.draws - 1, _SCENARIOS).astype(int)
    fields = np.array(
        [tank.image(run.field(*divmod(pick, run.draws))) for pick in np.unique(picks)]
    )
    low, high = map(tank.image, phases.levels)
    probabilities = _with_water(objects)
    return estimate(probabilities, [fields > high, fields < low]), probabilities


def from_laplace(
    tank: Tank, phases: rf.LevelSetPrior, laplace: rf.Laplace
) -> tuple[np.ndarray, np.ndarray]:
    """The same, if each edge of the MAP point moves as the Laplace approximation says.

    Away from the edges the readings are flat in the field, so that approximation is the prior's
    there. It would put objects where the readings rule them out.
    """
    low, high, middle, spread = map(tank.image, (*phases.levels, laplace.mean(), laplace.std()))
    objects = np.zeros((2, PIXELS, PIXELS))
    for probability, depth in zip(objects, (middle - high, low - middle), strict=True):
        if (inside := depth > 0).any():
            slopes = np.hypot(*np.gradient(depth))
            edge = inside & ~ndimage.binary_erosion(inside) & np.isfinite(slopes)
            distances, nearest = ndimage.distance_transform_edt(~edge, return_indices=True)
            shifts = (spread / slopes)[tuple(nearest)]
            probability[:] = special.ndtr((np.where(inside, distances, -distances) + 0.5) / shifts)
            # A speck that hardly rises over the level may as well not be there.
            parts, count = ndimage.label(inside)
            heights = ndimage.maximum(np.nan_to_num(depth / spread), parts, np.arange(count + 1))
            probability *= np.clip(heights, 0.0, 1.0)[parts[tuple(nearest)]]
    probabilities = _with_water(objects)
    return estimate(probabilities), probabilities


def _with_water(objects: np.ndarray) -> np.ndarray:
    objects = ndimage.gaussian_filter(objects, _BLUR, axes=(1, 2)) * (np.hypot(X, Y) < RADIUS)
    objects /= np.maximum(objects.sum(axis=0), 1.0)
    return np.clip([1 - objects.sum(axis=0), *objects], 0.0, 1.0)


def similarity(truth: np.ndarray, mask: np.ndarray, pixels: slice = slice(None)) -> float:
    """The challenge's mean SSIM of a mask with a truth, or with many. It may take fewer pixels."""
    window = _WINDOW[pixels, pixels] / _WINDOW[pixels, pixels].sum(axis=1, keepdims=True)
    truth, mask = 1.0 * truth[..., pixels, pixels], 1.0 * mask[pixels, pixels]
    a, b, both = (window @ image @ window.T for image in (truth, mask, truth * mask))
    above = (2 * a * b + 1e-4) * (2 * (both - a * b) + 9e-4)
    return float(np.mean(above / ((a**2 + b**2 + 1e-4) * (a - a**2 + b - b**2 + 9e-4))))


def score(truth: np.ndarray, labels: np.ndarray) -> float:
    """The challenge's, of one target."""
    return (similarity(truth == 1, labels == 1) + similarity(truth == 2, labels == 2)) / 2


def estimate(probabilities: np.ndarray, draws: list[np.ndarray] | None = None) -> np.ndarray:
    """Labels: each phase is cut off at the probability that scores best against its draws' masks.

    The score rewards overlap, so where an object's place is unsure the best cut is low. But it
    punishes a speck of a phase that is absent, so that may be left out. Without draws, the masks
    are those of all cuts.
    """
    claims, cuts = np.zeros(probabilities.shape), np.arange(0.01, 1, 0.02)[:, None, None]
    for label, own in enumerate(probabilities[1:], 1):
        masks = own > cuts if draws is None else draws[label - 1]
        best = _CUTS[np.argmax([similarity(masks, own > cut, _COARSE) for cut in _CUTS])]
        claims[label] = own * (own > best)
    return claims.argmax(axis=0).astype(np.uint8)


def draw_picture(
    path: str | Path,
    labels: np.ndarray,
    probabilities: np.ndarray,
    recording: Recording,
    truth: np.ndarray | None = None,
) -> None:
    """The labels and the objects' probabilities. Electrodes that are not read are grey."""
    figure = Figure((12, 3.9), layout="constrained")
    panels, extent = figure.subplots(1, 3, sharey=True), 100 * RADIUS * np.array([-1, 1, -1, 1])
    colours = ListedColormap(["white", "tab:blue", "tab:orange"])
    panels[0].imshow(labels, colours, vmin=0, vmax=2, extent=extent, interpolation="nearest")
    panels[0].set(title=f"Labels, at level {recording.level}", ylabel="y (cm)")
    for label, name, shades in ((1, "resistive", "Blues"), (2, "conductive", "Oranges")):
        image = panels[label].imshow(probabilities[label], shades, vmin=0, vmax=1, extent=extent)
        figure.colorbar(image, shrink=0.8)
        panels[label].set_title(f"Probability of {name}")
    is_read = recording.patterns[np.isfinite(recording.voltages).any(axis=0)].any(axis=0)
    for panel in panels:
        for index, read in enumerate(is_read):
            angles = np.pi / 2 + 2 * np.pi * (index + np.array([-0.25, 0.25])) / ELECTRODES
            ends = extent[1] * np.cos(angles), extent[1] * np.sin(angles)
            panel.plot(*ends, color="black" if read else "silver", lw=3)
        if truth is not None:
            panel.contour(100 * X, 100 * Y, truth > 0, [0.5], colors="black", linewidths=0.8)
        panel.set(xlabel="x (cm)", xlim=1.04 * extent[:2], ylim=1.04 * extent[2:])
    figure.savefig(path, dpi=90)
