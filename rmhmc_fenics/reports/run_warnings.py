"""The reasons not to trust a run's draws, each with what to try next."""

from collections.abc import Iterator

import numpy as np

from rmhmc_fenics.reports import data_warnings, modes
from rmhmc_fenics.runs.draws import mixing
from rmhmc_fenics.runs.draws.mixing import Diagnostics
from rmhmc_fenics.runs.draws.record import Record

_KINDS_OF_ESS = ("ess_bulk", "ess_tail", "ess_square")
_HIGH_MISSED_EIGENVALUE = 1.0  # above it, the data weigh more than the prior in that direction
_MANY_UNSOLVED_STEPS = 0.2  # of the proposals: they cost time but not exactness, so some may fail


def reasons(record: Record, labels: list[str], table: Diagnostics, min_ess: float) -> Iterator[str]:
    """Yield every warning that applies to a run."""
    wanted, findings = record.about.settings.draws, record.findings
    if min(record.completed) < wanted:
        yield (
            f"The run is unfinished: its chains have {record.completed} of {wanted} draws. If it "
            "was given a path, the same call resumes it."
        )
    elif unmet := record.notes.unmet_min_ess:
        yield f"The run reached its {wanted} draws before min_ess={unmet:g}. Allow more `draws`."
    yield from record.notes.model_warnings
    if trouble := findings.trouble:
        yield (
            f"The search for the MAP point did not converge: {trouble}. The draws are still exact, "
            "but may mix slowly. Check the readings, the prior and the units."
        )
    if (missed := findings.missed) > _HIGH_MISSED_EIGENVALUE:
        yield (
            f"The rank is too low for the spectrum: the metric lacks an eigenvalue of about "
            f"{missed:.3g}, which shortens the steps. Raise `rank`."
        )
    if record.draws:
        yield from _of_mixing(record, labels, table, min_ess)
        yield from _of_failures(record)
        yield from modes.reasons(record)
        yield from data_warnings.reasons(record)


def _of_mixing(
    record: Record, labels: list[str], table: Diagnostics, min_ess: float
) -> Iterator[str]:
    accepted = record.read("sample_stats/accepted").sum(axis=1)
    stuck = [chain for chain, count in zip(record.chains, accepted, strict=True) if not count]
    if stuck:
        yield (
            f"Chain{'s' * (len(stuck) > 1)} {', '.join(map(str, stuck))} never moved: every "
            "proposal was rejected, so the draws say nothing of the posterior. Lower `step_size`, "
            "or leave it out to have it tuned."
        )
    r_hat = np.nan_to_num(table.r_hat, nan=0.0, posinf=np.inf)
    if r_hat.max() > mixing.HIGH_R_HAT:
        yield (
            f"R-hat is {r_hat.max():.2f} for {labels[r_hat.argmax()]}: the chains, or the parts of "
            "one, disagree. Use more warm-up and draws. If it stays high, the posterior may have "
            "several modes: look at the traces."
        )
    sizes = np.array([getattr(table, kind) for kind in _KINDS_OF_ESS])
    enough = mixing.enough(len(record.chains))
    if np.isnan(sizes).all():
        if not stuck:
            yield "The effective sample size (ESS) is too low to be estimated. Use more draws."
    elif np.nanmin(sizes) < enough:
        kind, row = np.unravel_index(np.nanargmin(sizes), sizes.shape)
        aside = (
            f" (its {_KINDS_OF_ESS[kind]}; the min ESS, of the unknowns and not of tails, is "
            f"{min_ess:.0f})"
        )
        yield (
            f"The effective sample size (ESS) is only {np.nanmin(sizes):.0f} for {labels[row]}"
            f"{aside * bool(np.nanmin(sizes) != min_ess)}; errors and intervals are unreliable "
            f"below {enough}. Use more draws."
        )


def _of_failures(record: Record) -> Iterator[str]:
    counts, proposals = record.failures(), record.transitions
    smaller, is_default = "Lower `step_size`", record.findings.choice is not None
    if "target_acceptance" in record.about.sampler.options:
        smaller = "Raise `target_acceptance`" + ", or lower `step_size`" * (not is_default)
    if counts["diverged"]:
        yield (
            f"{counts['diverged']} of {proposals} trajectories diverged, so sharply curved parts "
            f"of the posterior may be visited too rarely. {smaller}"
            + ("." if is_default else ", or try the default sampler.")
        )
    if failed := counts["solve_failed"] + counts["overflow"]:
        yield (
            f"In {failed} of {proposals} proposals a PDE solve failed or overflowed. They were "
            f"rejected, so the draws leave out such parameters. {smaller}; if failures remain, "
            "check `petsc_options` and `initial_guess`, or narrow the prior."
        )
    unsolved = counts["not_converged"] + counts["not_reversible"]
    if unsolved > _MANY_UNSOLVED_STEPS * proposals:
        yield (
            f"In {unsolved} of {proposals} trajectories an implicit step did not converge or did "
            f"not reverse. {smaller}."
        )
