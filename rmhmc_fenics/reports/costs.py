"""What a run cost, and how its proposals fared."""

from rmhmc_fenics.runs.draws.record import Record
from rmhmc_fenics.runs.draws.variables import FAILURE_KINDS


def transitions(record: Record) -> int:
    """Those after warm-up, in all chains."""
    return len(record.chains) * record.draws * record.about.settings.thin


def acceptance_rate(record: Record) -> float:
    """The share of them that were accepted."""
    count = transitions(record)
    return float(record.read("sample_stats/accepted").sum() / count) if count else float("nan")


def failures(record: Record) -> dict[str, int]:
    """Those that failed, by kind."""
    counts = record.read("sample_stats/failures").sum(axis=(0, 1))
    return dict(zip(FAILURE_KINDS, counts.tolist(), strict=True))


def pde_solves(record: Record) -> dict[str, int]:
    """By phase."""
    return {
        "setup": record.findings.setup_solves + sum(c.start_solves for c in record.costs),
        "warmup": sum(cost.warmup_solves for cost in record.costs),
        "sampling": int(record.read("sample_stats/pde_solves").sum()),
    }


def seconds(record: Record) -> dict[str, float]:
    """By phase."""
    return {
        "setup": record.findings.setup_seconds,
        "warmup": sum(cost.warmup_seconds for cost in record.costs),
        "sampling": sum(cost.sampling_seconds for cost in record.costs),
    }
