"""The candidates of a search, whose estimates are refined while their error bars reach the top k."""

import numpy as np

from cloudindex.kernels.jit import as_int, inline, routine
from cloudindex.kernels.memory import advance
from cloudindex.search.order import in_order, select
from cloudindex.search.requests import ask
from cloudindex.search.screen import audit, best, worst_overestimate
from cloudindex.search.state import ERROR, FINDING, IS_MEASURED, ROW, SPENT, VALUE, Search

# Few samples can agree by chance, so no sample is believed to scatter less than this share of the value.
LEAST_SCATTER = 0.15
SURE = 1.5  # Standard errors by which it must be within the top k to be measured without more samples.
LUCK = 0.5  # Standard errors by which estimates are raised to find the k-th, since the lowest are often the luckiest.
UNSAMPLED = -1.0  # In the place of a variance.
AUDITED = 12  # Clouds from beyond the list that are estimated too, to see how the screen errs there.
DISTANCE_MARGIN = 0.01  # A margin beyond the screen's errors that were seen, as a share of the distance.
ERROR_MARGIN = 0.25  # And as a share of those errors, as far as they exceed the distance itself.
RESULTS_AN_OUTLIER = 25  # A longer list meets rarer errors. For each this many results, its worst one is passed over.
ESTIMATES, PADDED, UPPER_BOUNDS = range(3)  # The ways in which `kth` can take the candidates' values.


@routine
def list_best(search: Search, count: int) -> None:
    """Have the screen list its best rows. A list of all rows needs no screen."""
    search.is_screened = count < search.row_count
    search.listed = best(search, count) if search.is_screened else search.row_count


@inline
def _listed_row(search: Search, rank: int) -> int:
    return search.screen.rows[rank] if search.is_screened else search.all_rows[rank]


@routine
def _admit(search: Search, row: int, score: float) -> int:
    """The place of a row among the candidates, where it is added if it is new."""
    place = search.place_of[row]
    if not (0 <= place < search.count and search.rows[place] == row):
        place = search.place_of[row] = search.count
        search.count += 1
        search.rows[place], search.is_measured[place] = row, False
        search.values[place] = search.errors[place] = search.estimated[place] = search.spent[place] = 0
    search.scores[place] = score
    return place


@routine
def admit_known(search: Search) -> None:
    """Make candidates of the rows that other searches have compared with the query."""
    for number in range(search.known_count):
        known = advance(search.known, number * FINDING)
        place = _admit(search, as_int(known[ROW]), np.nan)
        search.values[place] = search.estimated[place] = known[VALUE]
        search.errors[place], search.spent[place] = known[ERROR], as_int(known[SPENT])
        search.is_measured[place] = as_int(known[IS_MEASURED])


@routine
def admit_listed(search: Search) -> None:
    """Make candidates of the listed rows, and of a sample from beyond them. New ones wait for their first round."""
    for rank in range(search.listed):
        _admit(search, _listed_row(search, rank), search.screen.scores[rank] if search.is_screened else np.nan)
    if search.is_screened and not search.has_fixed_list:
        for place in range(audit(search, search.screen, search.listed, search.audit_shares, AUDITED)):
            _admit(search, search.chosen[place], search.spare[place])


@routine
def fill_values(search: Search, way: int) -> None:
    """Put each candidate's value in `search.spare`. One that is not measured has no upper bound."""
    for place in range(search.count):
        value, is_measured = search.values[place], search.is_measured[place]
        if way == UPPER_BOUNDS:
            value = value + search.errors[place] if is_measured else np.inf
        elif way == PADDED and not is_measured:
            value += LUCK * search.errors[place]
        search.spare[place] = value if value == value else np.inf


@routine
def kth(search: Search, way: int, k: int) -> float:
    """The k-th smallest of the candidates' values and the other shares' together, or infinity if there are fewer."""
    fill_values(search, way)
    for place in range(search.other_count):
        search.spare[search.count + place] = search.others[place]
    total = search.count + search.other_count
    return select(search.spare, total, k - 1) if k <= total else np.inf


@routine
def typical_points(search: Search) -> float:
    """How many points there are to measure from, for each direction of a listed cloud."""
    points = 0
    for rank in range(search.listed):
        points += search.point_counts[_listed_row(search, rank)]
    both = search.forward * search.query_points + search.backward * points / search.listed
    return both / (search.forward + search.backward)


@routine
def refine(search: Search, round_number: int) -> None:
    """Give a round of samples to the candidates that are new, or neither clearly in the top k nor out of it."""
    request = search.request
    request.samples = samples = search.rounds[2 * round_number]
    request.draws = search.rounds[2 * round_number + 1]
    limit = kth(search, PADDED, search.rerank_count)
    count = 0
    for place in range(search.count):
        value, error, spent = search.values[place], search.errors[place], search.spent[place]
        is_undecided = not search.is_measured[place] and value - search.caution * error <= limit <= value + SURE * error
        search.places[count], search.chosen[count] = place, search.rows[place]
        count += not spent or (is_undecided and spent < samples)
    ask(search, search.estimate, search.chosen, count, np.inf)
    for slot in range(count):  # The round is pooled with the earlier ones, by their shares of the samples.
        place, value, variance = search.places[slot], request.values[slot], request.errors[slot]
        variance = max(variance, (LEAST_SCATTER * value) ** 2 / samples) * (variance != UNSAMPLED)
        search.spent[place] += samples
        new = samples / search.spent[place]
        search.values[place] += new * (value - search.values[place])
        search.estimated[place] = search.values[place]
        search.errors[place] = np.sqrt(new**2 * variance + ((1 - new) * search.errors[place]) ** 2)


@routine
def measure_first(search: Search, count: int) -> None:
    """Measure the first candidates in `search.order`."""
    request = search.request
    size = 0
    for rank in range(count):
        place = search.order[rank]
        search.places[size], search.chosen[size], request.marks[size] = place, search.rows[place], 0
        size += not search.is_measured[place]
    ask(search, search.measure, search.chosen, size, np.inf)
    for slot in range(size):
        place = search.places[slot]
        search.values[place], search.errors[place] = request.values[slot], request.errors[slot]
        search.is_measured[place] = True


@routine
def order_best(search: Search) -> int:
    """Put the candidates that are among the best by estimate in `search.order`, and say how many there are."""
    limit = kth(search, ESTIMATES, search.rerank_count)
    fill_values(search, ESTIMATES)
    return min(in_order(search, search.spare, search.count, limit), search.rerank_count)


@routine
def order_undecided(search: Search, limit: float) -> int:
    """The same for the unmeasured candidates that may be within `limit`, likeliest first."""
    for place in range(search.count):
        value = search.values[place]
        is_undecided = not search.is_measured[place] and value - search.caution * search.errors[place] <= limit
        search.spare[place] = min(value, 1e300) if is_undecided else np.inf
    return in_order(search, search.spare, search.count, 1e300)


@routine
def safe_score(search: Search) -> float:
    """A cloud that scores worse than this is not among the k nearest, judging by the screen's errors so far."""
    limit = kth(search, ESTIMATES, search.k)
    for place in range(search.count):
        search.spare[place] = search.values[place] + (not search.is_measured[place]) * search.errors[place]
    cut, outliers = search.screen.scores[search.listed - 1], search.monitored // RESULTS_AN_OUTLIER
    reach = worst_overestimate(search.scores, search.spare, search.count, cut, outliers, search.spare)
    return limit * (1 + DISTANCE_MARGIN) + reach + ERROR_MARGIN * max(reach - limit, 0)


@routine
def tail_has_leaders(search: Search) -> bool:
    """Whether one of the best clouds comes from the last quarter of the list."""
    least = np.inf
    for rank in range(3 * search.listed // 4, search.listed):
        least = min(least, search.values[search.place_of[search.screen.rows[rank]]])
    return least <= kth(search, ESTIMATES, search.monitored)


@routine
def gather(search: Search) -> None:
    """Put the measured candidates in the request, order all by their last estimates, and note any findings."""
    request = search.request
    search.limit = kth(search, UPPER_BOUNDS, search.k)
    count = 0
    for place in range(search.count):
        search.spare[place] = search.estimated[place]
        search.chosen[count], request.values[count] = search.rows[place], search.values[place]
        request.errors[count] = search.errors[place]
        count += search.is_measured[place]
    request.count = count
    for rank in range(in_order(search, search.spare, search.count, np.inf)):
        place = search.order[rank]
        search.places[rank], search.spare[rank] = search.rows[place], search.estimated[place]
        if rank < search.finding_count:
            finding, is_measured = advance(search.findings, rank * FINDING), search.is_measured[place]
            finding[ROW], finding[ERROR], finding[SPENT] = search.rows[place], search.errors[place], search.spent[place]
            finding[VALUE] = search.values[place] if is_measured else search.estimated[place]
            finding[IS_MEASURED] = is_measured
