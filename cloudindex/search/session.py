"""One query's run through the pipeline, as Python sees it: its state is set up here, and its requests are served."""

import os
from collections import deque
from ctypes import addressof, c_int64
from functools import lru_cache
from itertools import zip_longest

import numpy as np

from cloudindex.kernels.background import check_cancelled
from cloudindex.kernels.calls import with_callback
from cloudindex.kernels.memory import address, view_at
from cloudindex.kernels.structs import allocate, assign
from cloudindex.kernels.threads import current_board
from cloudindex.search import pipeline
from cloudindex.search.candidates import AUDITED
from cloudindex.search.comparer import NO_KERNEL, Comparer, draws_for
from cloudindex.search.screen import SAMPLED, ScreenStep
from cloudindex.search.state import FINDING, NOTHING, Ranking, Request, Search, Stage

ESTIMATE, MEASURE, FIRST_STEP = range(3)  # The numbers of the stages.
SHARED = 2  # Times the first list: the candidates whose findings are handed on. More seldom serve, and take memory.
KEPT = 32  # Idle workspaces for each core, which is as many as a group of queries needs.
SLACK = 64  # Places beyond the last row, which kernels touch before they know that they are not needed.

_spreads: dict[int, tuple[int, np.ndarray]] = {}


def _spread(count: int) -> int:
    """The address of shares from 0 to 1, evenly spread but with no period that the order of rows could share."""
    if count not in _spreads:
        shares = np.sort(np.arange(1, count + 1) * 0.6180339887498949 % 1)
        _spreads.setdefault(count, (address(shares), shares))
    return _spreads[count][0]


@lru_cache(maxsize=16)
def _round_table(rounds: tuple[int, ...], seed: int | None) -> tuple[int, np.ndarray, list[np.ndarray]]:
    """The address of `Search.rounds`, and all that must be kept for it. Without a seed it has no draws."""
    draws = [np.empty(0) if seed is None else draws_for(seed, samples) for samples in rounds]
    table = np.array([(samples, address(own)) for samples, own in zip(rounds, draws, strict=True)], np.int64)
    return address(table), table, draws


class _Workspace:
    """The structs and arrays of a search among up to so many rows. Only the pages that it touches take memory."""

    def __init__(self, capacity: int) -> None:
        self._length = capacity + SLACK
        self.request = Request()
        self.stages = [Stage(number=ESTIMATE), Stage(number=MEASURE)]
        self.rankings = [Ranking()]
        self.search = Search(
            request=addressof(self.request),
            request_address=addressof(self.request),
            estimate=addressof(self.stages[ESTIMATE]),
            measure=addressof(self.stages[MEASURE]),
            sample_shares=_spread(SAMPLED),
            audit_shares=_spread(AUDITED),
        )
        fields = "rows place_of scores values errors estimated spent is_measured places chosen spare keys order"
        self.arrays = allocate(self.search, fields, self._length)
        self.answer = allocate(self.request, "values errors marks", self._length)
        self.ranked = [allocate(self.rankings[0], "rows scores", 2 * SAMPLED + SLACK)]
        """The arrays of each ranking. The first of those is the sample of the screen's first step."""

    def add_step(self) -> None:
        """Make room for one more step of the screen."""
        stage, before = Stage(number=len(self.stages)), self.rankings[-1]
        ranking = Ranking(stage=addressof(stage), before=addressof(before), is_first=len(self.rankings) == 1)
        assign(before, after=addressof(ranking))
        self.ranked.append(allocate(ranking, "rows scores earlier seen", self._length))
        self.stages.append(stage)
        self.rankings.append(ranking)


class Session:
    """A search under way. `steps` take the place of the comparer's screen."""

    def __init__(self, comparer: Comparer, steps: list[ScreenStep] | None = None) -> None:
        self.comparer = comparer
        self._steps = comparer.screen_steps() if steps is None else steps
        self._idle = comparer.collection.derived("workspaces", lambda: deque(maxlen=KEPT * (os.cpu_count() or 1)))
        try:
            self._space = space = self._idle.pop()
        except IndexError:
            self._space = space = _Workspace(len(comparer.counts))
        while len(space.rankings) <= len(self._steps):
            space.add_step()
        parameters = comparer.parameters
        space.rankings[0].size = 0
        for ranking, step in zip(space.rankings[1:], self._steps, strict=False):
            assign(ranking, int(step.base * parameters.fraction), *step[2:], _spread(step.audited))
            ranking.size = ranking.unscored = ranking.listed = 0
        space.request.query, kernels = comparer.kernels() if steps is None else (0, [])
        for stage, kernel in zip_longest(space.stages, kernels, fillvalue=NO_KERNEL):
            assign(stage, *kernel)
        self._rounds = _round_table(comparer.rounds(), parameters.seed if kernels else None)
        self._rows = np.ascontiguousarray(comparer.rows, np.int64)
        self.state = space.search
        self._findings = None
        if comparer.known is None:
            self.state.known_count = self.state.finding_count = 0
        else:
            self._findings = np.empty((min(SHARED * parameters.depth, len(self._rows)), FINDING))
            assign(self.state, known=address(comparer.known), known_count=len(comparer.known))
            assign(self.state, findings=address(self._findings), finding_count=len(self._findings))
        assign(
            self.state,
            all_rows=address(self._rows),
            row_count=len(self._rows),
            k=parameters.k,
            monitored=parameters.monitored,
            rerank_count=parameters.rerank_count,
            depth=parameters.depth,
            growth=parameters.growth,
            caution=parameters.caution,
            has_fixed_list=bool(parameters.candidates),
            has_fixed_rerank=bool(parameters.rerank),
            is_share=False,
            longest_list=comparer.longest_list(),
            proof_cost=comparer.proof_cost(),
            rounds=self._rounds[0],
            round_count=len(self._rounds[1]),
            points_a_sample=comparer.points_a_sample,
            point_counts=address(comparer.counts),
            query_points=comparer.count,
            forward=parameters.objective.forward,
            backward=parameters.objective.backward,
            screen=addressof(space.rankings[len(self._steps)]),
            other_count=0,
            count=0,
            asked=NOTHING,
            screen_failed=False,
        )

    def serve(self) -> None:
        """Carry out the stage that the pipeline asks for."""
        request, answer, stage = self._space.request, self._space.answer, self.state.asked
        count, comparer, self.state.asked = request.count, self.comparer, NOTHING
        rows = view_at(request.rows, (count,), np.int64).copy()
        if stage == ESTIMATE:
            answer["values"][:count], answer["errors"][:count] = comparer.estimate(rows, request.samples)
        elif stage == MEASURE:
            answer["values"][:count] = distances = comparer.measure(rows)
            answer["errors"][:count] = comparer.rounding_error(rows, distances)
        else:
            answer["values"][:count] = self._steps[stage - FIRST_STEP].score(rows, request.limit)

    def screened(self, count: int) -> np.ndarray:
        """The `count` most promising rows in order, with any that tie with the last, after the unscored ones."""
        self.state.depth = count
        take_steps([self], pipeline.SCREEN, pipeline.SCREEN)
        return self._listed("rows") if self.state.is_screened else self._rows

    def _listed(self, field: str) -> np.ndarray:
        return self._space.ranked[len(self._steps)][field][: self.state.listed].copy()

    def listed_scores(self) -> np.ndarray:
        """The screen's scores of its list, unless that holds all rows."""
        return self._listed("scores") if self.state.is_screened else np.empty(0)

    def values(self, standard_errors: float = 0) -> np.ndarray:
        """Each candidate's estimate, raised by so many standard errors."""
        arrays = self._space.arrays
        return arrays["values"][: self.state.count] + standard_errors * arrays["errors"][: self.state.count]

    def measured(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that have been measured, their distances, and how far rounding may have moved those."""
        space, count = self._space, self._space.request.count
        return space.arrays["chosen"][:count], space.answer["values"][:count], space.answer["errors"][:count]

    def ranked(self) -> tuple[np.ndarray, np.ndarray]:
        """The k best rows by their last estimate, whatever measuring has shown since, and those estimates."""
        count = min(self.state.count, self.state.k)
        return self._space.arrays["places"][:count].copy(), self._space.arrays["spare"][:count].copy()

    def findings(self) -> np.ndarray | None:
        """What it knows of its best candidates, if the comparer wants that."""
        return None if self._findings is None else self._findings[: self.state.count]

    def hear(self, others: np.ndarray) -> None:
        """Take note of the best values of the other shares of the index."""
        self._others = np.ascontiguousarray(others, np.float64)
        assign(self.state, others=address(self._others), other_count=len(others), is_share=True)
        if len(self._space.arrays["spare"]) < len(self._rows) + len(others) + SLACK:
            self._space.arrays |= allocate(self.state, "spare", len(self.comparer.counts) + len(others) + SLACK)

    def close(self) -> None:
        """Leave the workspace to the next search."""
        self._idle.append(self._space)


def take_steps(sessions: list[Session], first: int, last: int) -> None:
    """Run some steps of the pipeline for each search in turn, in one call and on this thread's team."""

    def serve() -> None:
        check_cancelled()
        for own in sessions:
            if own.state.asked != NOTHING:
                own.serve()

    if sessions:
        table = (c_int64 * len(sessions))(*[addressof(own.state) for own in sessions])
        board = current_board(sessions[0].comparer.parameters.threads)
        with_callback(serve, pipeline.run, addressof(table), len(sessions), board, first, last)
