"""The paper's figures. Draws are arrays by chain, draw and point."""

from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats
from matplotlib.figure import Figure


def page(rows, columns, size, **options):
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def band(axes, x, draws, truth, title):
    low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    axes.fill_between(x, low, high, color="0.82", label="95% band")
    axes.plot(x, truth, "k", label="truth")
    axes.plot(x, draws.mean(axis=(0, 1)), "r", label="mean")
    axes.set(title=title, xlabel="x", ylabel="u")


def trace(axes, draws, **style):
    axes.plot(draws[0], lw=0.4, **style)


def autocorrelation(axes, draws, lags=100, **style):
    axes.plot(array_stats.autocorr(draws).mean(axis=0)[: lags + 1], **style)
    axes.axhline(0, color="0.6", lw=0.5)


def contours(axes, grid, density):
    axes.contour(*grid, density / density.max(), levels=[0.01, 0.1, 0.3, 0.6, 0.9], linewidths=0.8)
    axes.set(xlabel="$u_1$", ylabel="$u_2$", aspect="equal")


def posteriors(densities: dict, path: Path) -> None:
    figure, (row,) = page(1, len(densities), (4 * len(densities), 4))
    for axes, (title, (grid, density)) in zip(row, densities.items(), strict=True):
        contours(axes, grid, density)
        axes.set_title(title)
    save(figure, path)


def comparison(chains: dict, truth: float, title: str, path: Path) -> None:
    figure, rows = page(len(chains), 3, (11, 2.2 * len(chains)), sharex="col", sharey="col")
    shown = min(draws.shape[1] for draws in chains.values())
    for (left, middle, right), (name, draws) in zip(rows, chains.items(), strict=True):
        band(left, [0, 1], draws, [truth, truth], name)
        for node, (first, second) in enumerate((("blue", "red"), ("green", "black"))):
            trace(middle, draws[:, :shown, node], color=first, label=f"$u_{node + 1}$")
            autocorrelation(right, draws[..., node], color=second, label=f"$u_{node + 1}$")
    rows[0, 1].set_title("trace")
    rows[0, 2].set_title("autocorrelation")
    rows[-1, 1].set_xlabel("draw")
    rows[-1, 2].set_xlabel("lag")
    for axes in rows[0]:
        axes.legend(fontsize=8, ncols=3)
    figure.suptitle(title)
    save(figure, path)


def scatter(chains: dict, grid, density, title: str, path: Path) -> None:
    figure, (row,) = page(1, len(chains), (3.2 * len(chains), 3.6), sharex=True, sharey=True)
    for axes, (name, draws) in zip(row, chains.items(), strict=True):
        contours(axes, grid, density)
        axes.plot(*draws[:, ::5].reshape(-1, 2).T, "r.", ms=2)
        axes.set_title(name)
    figure.suptitle(f"{title}: every fifth draw")
    save(figure, path)


def spectra(eigenvalues: dict, path: Path) -> None:
    figure, ((axes,),) = page(1, 1, (6.5, 4.2))
    for (name, values), style in zip(eigenvalues.items(), ("ks-", "bo-", "rx"), strict=True):
        axes.semilogy(np.arange(1, len(values) + 1), values, style, ms=5, mfc="none", label=name)
    axes.set(xlabel="index", ylabel="eigenvalue")
    axes.legend()
    save(figure, path)


def bands(x, chains: dict, truth, path: Path) -> None:
    figure, (row,) = page(1, len(chains), (4 * len(chains), 3.4), sharey=True)
    for axes, (name, draws) in zip(row, chains.items(), strict=True):
        band(axes, x, draws, truth, name)
    row[0].legend(loc="upper center")
    save(figure, path)


def per_node(draw, chains: dict, nodes: list[int], xlabel: str, path: Path) -> None:
    """`draw` is `trace` or `autocorrelation`: a row for each node, a column for each sampler."""
    figure, rows = page(len(nodes), len(chains), (3.7 * len(chains), 7), sharex=True, sharey=True)
    for column, (name, draws) in zip(rows.T, chains.items(), strict=True):
        column[0].set_title(name)
        column[-1].set_xlabel(xlabel)
        for axes, node in zip(column, nodes, strict=True):
            draw(axes, draws[..., node])
            axes.set_ylabel(f"$u_{{{node + 1}}}$")
    save(figure, path)
