"""Finding the smallest fault that a diagnoser detects, by bisection."""

from collections.abc import Callable, Sequence

from bench.campaigns.cases import Case, between
from bench.campaigns.definition import Campaign, Search
from bench.campaigns.results import Row, Smallest
from recordings import FAULT_KINDS


def search_cases(campaign: Campaign, search: Search, size: float) -> list[Case]:
    values: dict[str, object] = {
        "kind": search.kind,
        "location": search.location,
        "start_s": search.start_s,
    }
    values |= {"when": search.when.model_dump(exclude_none=True)} if search.when else {}
    return [Case(values | {"size": size}, n, "search") for n in range(1, campaign.seeds + 1)]


def smallest_found(
    campaign: Campaign, search: Search, rows_of: Callable[[Sequence[Case]], list[Row]]
) -> Smallest:
    """It assumes that a worse fault is no harder to find."""
    diagnosers = []

    def is_found(size: float) -> bool:
        rows = rows_of(search_cases(campaign, search, size))
        diagnosers.append(search.diagnoser or rows[0].diagnoser)
        found = sum(
            any(
                (o["kind"], o["location"], o["result"]) == (search.kind, search.location, "found")
                for o in row.outcomes
            )
            for row in rows
            if row.diagnoser == diagnosers[0]
        )
        return found >= search.found_rate * campaign.seeds

    sizes = sorted((search.size.min, search.size.max), key=abs)
    missed, found = reversed(sizes) if FAULT_KINDS[search.kind].across else sizes
    bounds: tuple[float | None, float | None]
    if not is_found(found):
        bounds = None, found
    elif is_found(missed):
        bounds = missed, None
    else:
        for _ in range(search.steps):
            middle = between(missed, found, 0.5, log=True)
            found, missed = (middle, missed) if is_found(middle) else (found, middle)
        bounds = found, missed
    return Smallest(search.kind, search.location, diagnosers[0], *bounds)
