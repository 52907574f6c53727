"""The first stage of `continuous`: the descent, taken in chunks that a checkpoint can hold."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxpipe.evaluation.confirm import warm_up
from jaxpipe.evaluation.evaluate import evaluate
from jaxpipe.evaluation.evaluate_continuous import evaluate_continuous
from jaxpipe.evaluation.for_search.binding import BindingCases
from jaxpipe.evaluation.for_search.held import held_model, instants_per_tile
from jaxpipe.evaluation.relaxed.relaxation import relax
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import to_device
from jaxpipe.runtime.session import Session
from jaxpipe.search.common import descent
from jaxpipe.search.common.descent import STEPS, CostFunction, Domain, Span, Starts, State
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.reference import Reference

RELAXING_SHARE = 0.6  # of the progress, and of a time limit

# Under many load cases, a few starts at a time are solved under all, to find those that they break.
_STEPS_PER_CHECK = 10
_STARTS_CHECKED = 4


@partial(Program, static=1)
def _advance(
    cost: CostFunction | None, domain: Domain, starts: Starts, state: State, span: Span
) -> State:
    return descent.advance(descent.LeastCost(cost), domain, starts, state, span)


class Relaxing:
    """`count` descents from random starts, or from where the session's checkpoint left them.

    With a `reference`, they solve its held instants in place of the problem's runs over time.
    """

    def __init__(
        self,
        problem: Problem,
        ladders: Ladders,
        session: Session,
        *,
        count: int,
        cost: CostFunction | None,
        random: np.random.Generator,
        reference: Reference | None,
    ) -> None:
        self._problem = problem
        self._session = session
        self._count = count
        self._cost = cost
        saved = session.state
        self._cases = BindingCases(problem, designs=count, solved=saved.get("cases"))
        self._held_model = None
        if reference:
            per_tile = instants_per_tile(problem)
            self._held_model = held_model(relax(problem).model, reference.held(), per_tile=per_tile)
        self._domain = descent.make_domain(relax(problem), ladders)

        starts, x = descent.random_starts(ladders, count, random)
        state = State.at_rest(x)
        if session.resumed:
            state = State(x=saved["x"], mu=saved["mu"], nu=saved["nu"])
        self._starts = to_device(starts, self._cases.model.dtype)
        self._state = to_device(state, self._cases.model.dtype)
        self._steps_taken = int(saved.get("steps", 0))

    @property
    def x(self) -> np.ndarray:
        """The log diameters (starts, variables) that the descents have reached."""
        return np.asarray(self._state.x, float)

    @property
    def is_finished(self) -> bool:
        return self._steps_taken >= STEPS

    def compile(self) -> None:
        """Compile the descent, and meanwhile all that the rounding will need."""

        def compile_the_rest() -> None:
            evaluate(self._problem, np.zeros((1, len(self._problem.variables)), int))
            warm_up(self._problem)
            evaluate_continuous(self._problem, np.exp(self.x[:1]), precision="float64")

        _advance.compile(*self._arguments(steps=0), meanwhile=compile_the_rest)

    def run(self) -> None:
        """Descend to the end, or until only the rounding's share of the time is left."""
        session = self._session
        reserve = 0 if session.time_limit is None else session.remaining * (1 - RELAXING_SHARE)
        for size in session.chunks(lambda: not self.is_finished, STEPS):
            self._take_steps(min(size, STEPS - self._steps_taken))
            session.report(RELAXING_SHARE * self._steps_taken / STEPS, np.inf)
            if not self.is_finished and session.remaining < reserve:
                break

    def _take_steps(self, steps: int) -> None:
        """Take so many steps, or fewer if a check of the load cases falls among them."""
        if self._cases.chooses and not self._held_model:
            checks_made, since_check = divmod(self._steps_taken, _STEPS_PER_CHECK)
            if not since_check:
                self._learn_cases(first_start=checks_made * _STARTS_CHECKED)
            steps = min(steps, _STEPS_PER_CHECK - since_check)
        self._state = jax.block_until_ready(_advance(*self._arguments(steps)))
        self._steps_taken += steps
        self._session.evaluations += steps * self._count
        self._save()

    def _learn_cases(self, *, first_start: int) -> None:
        """Solve a few starts under all load cases, and add the cases that they break."""
        x = np.roll(np.asarray(self._state.x), -first_start, axis=0)[:_STARTS_CHECKED]
        solved = evaluate_continuous(self._problem, np.exp(x), precision="float64")
        self._cases.learn(solved.slack)

    def _arguments(self, steps: int) -> tuple[CostFunction | None, Domain, Starts, State, Span]:
        relaxation = replace(self._domain.relaxation, model=self._held_model or self._cases.model)
        domain = self._domain._replace(relaxation=relaxation)
        span = Span.of(first=self._steps_taken, count=steps)
        return self._cost, domain, self._starts, self._state, span

    def _save(self) -> None:
        self._session.state = {
            "x": np.asarray(self._state.x),
            "count": np.array(self._steps_taken, np.int32),  # Adam's; unread, but in the format
            "mu": np.asarray(self._state.mu),
            "nu": np.asarray(self._state.nu),
            "steps": np.array(self._steps_taken),
            "cases": self._cases.solved,
        }
