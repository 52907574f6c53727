"""The genetic algorithm of Simpson, Dandy and Murphy (1994), for many independent runs at once.

The steps are those of the paper's section "Implementation of genetic algorithm technique":

| Step | Function |
|---|---|
| 1. Generation of the initial population | `init` |
| 2. Computation of the network cost | `analyse` |
| 3. Hydraulic analysis of each network | `analyse` |
| 4. Computation of the penalty cost | `step_one_run` |
| 5. Computation of the total network cost | `step_one_run` |
| 6. Computation of the fitnesses | `breed` |
| 7. Reproduction | `breed` |
| 8. Crossover | `breed` |
| 9. Mutation | `breed` |
| 10. Successive generations, with the least-cost strings stored | `step`, in `kernel.advance` |

The formulas are in `operators`. There is no elitism: the stored strings, which are a run's
`Archive`, never return to its population. Everything here is traced by JAX.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpipe.evaluation.kernels.option_lookup import option_dtype
from jaxpipe.evaluation.kernels.scoring import Scores, score
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.search.common.randomness import derive_key
from jaxpipe.search.ga.archive import Archive, offer
from jaxpipe.search.ga.coding import decode, string_length
from jaxpipe.search.ga.operators import Operators

# The columns of a history, which has a row of total costs for each generation.
BEST = 0
MEAN = 1

# The uses of random numbers. Each has a key of its own in each generation.
_INITIAL = 0
_SELECTION = 1
_CROSSOVER = 2
_MUTATION = 3


@dataclass(frozen=True)
class Shape:
    """What all the runs of a batch share. The compiled code depends on it."""

    population: int  # strings in a generation
    option_counts: tuple[int, ...]  # of each variable
    operators: Operators
    samples: int = 1  # under uncertainty, the model has every load case of each in turn

    @property
    def bits(self) -> int:
        """The length of a string."""
        return string_length(self.option_counts)


class RunInputs(NamedTuple):
    """What may differ between the runs of a batch, without compiling again."""

    key: Any  # (runs, 2) the data of a random key
    crossover: Any  # (runs,) the probability that a pair of strings crosses over
    mutation: Any  # (runs,) the probability that a bit flips
    penalty: Any  # (runs,) the cost of a metre of deficit, which is the paper's K
    generations: Any  # (runs,) the number of the last generation; the first is 0


class State(NamedTuple):
    """All that runs carry from one generation to the next."""

    strings: Any  # (runs, population, bits) not yet analysed; packed into bytes between chunks
    archive: Archive


def init(shape: Shape, inputs: RunInputs) -> Array:
    """Step 1: draw each run's first strings (runs, population, bits)."""

    def first_strings(key_data: Array) -> Array:
        key = derive_key(key_data, jnp.int32(0), _INITIAL)
        return shape.operators.initialise(key, shape.population, shape.bits)

    return jax.vmap(first_strings)(inputs.key).astype(bool)


def step(
    shape: Shape, model: Model, inputs: RunInputs, state: State, generation: Array
) -> tuple[State, Array]:
    """Steps 2 to 10: take every run through the generation with this number.

    Returns the state for the next generation, and this one's best and mean total cost (runs, 2).
    """
    designs, scores = analyse(shape, model, state.strings)
    step_each_run = jax.vmap(partial(step_one_run, shape.operators, generation))
    return step_each_run(inputs, state, designs, scores)


def analyse(shape: Shape, model: Model, strings: Array) -> tuple[Array, Scores]:
    """Steps 2 and 3: decode the strings, price their networks, and solve them in each load case.

    Returns the designs (runs, population, variables), and their scores with the same first axes.
    """
    designs = decode(strings, shape.option_counts).astype(option_dtype(model))
    runs, population, variables = designs.shape
    # The designs of all the runs are solved together, so that they fill the solver's tiles.
    scores = score(model, designs.reshape(runs * population, variables))
    if shape.samples > 1:
        scores = _in_worst_sample(scores, shape.samples)

    def by_run(array: Array) -> Array:
        return array.reshape(runs, population, *array.shape[1:])

    return designs, jax.tree.map(by_run, scores)


def _in_worst_sample(scores: Scores, samples: int) -> Scores:
    """Reduce each load case's slack and deficit to those of its worst sample."""
    by_sample = jax.tree.map(lambda rows: rows.reshape(len(rows), samples, -1), scores.margins)
    margins = jax.tree.map(lambda rows: rows[:, 0], by_sample)._replace(
        slack=by_sample.slack.min(axis=1), deficit=by_sample.deficit.max(axis=1)
    )
    return scores._replace(margins=margins)


def step_one_run(
    operators: Operators,
    generation: Array,
    inputs: RunInputs,
    state: State,
    designs: Array,
    scores: Scores,
) -> tuple[State, Array]:
    """Steps 4 to 10 for one analysed population, so that no argument has an axis of runs."""
    # Steps 4 and 5: the total cost is the network's cost plus a penalty for its deficits.
    total_cost = operators.penalise(scores.cost, scores.margins.deficit, inputs.penalty)

    # Steps 6 to 9.
    children = breed(operators, generation, inputs, state.strings, total_cost)

    # Step 10: store the least-cost strings. A run that has had its generations goes on for as long
    # as the others of its batch, but records nothing.
    has_ended = generation > inputs.generations
    archive = offer(state.archive, designs, _as_failed_if(has_ended, scores), generation)
    history_row = jnp.where(has_ended, jnp.nan, _best_and_mean(total_cost))
    return State(strings=children, archive=archive), history_row


def breed(
    operators: Operators, generation: Array, inputs: RunInputs, strings: Array, total_cost: Array
) -> Array:
    """Steps 6 to 9: one run's next strings (population, bits), from these and their total costs."""
    selection_key = derive_key(inputs.key, generation, _SELECTION)
    crossover_key = derive_key(inputs.key, generation, _CROSSOVER)
    mutation_key = derive_key(inputs.key, generation, _MUTATION)

    fitness = operators.fitness(total_cost)  # step 6
    parents = strings[operators.select(selection_key, fitness)]  # step 7
    children = operators.crossover(crossover_key, parents, inputs.crossover)  # step 8
    mutated = operators.mutate(mutation_key, children, inputs.mutation)  # step 9
    return mutated.astype(bool)


def _as_failed_if(condition: Array, scores: Scores) -> Scores:
    """The scores, made those of failed solves if the condition holds, which no archive takes."""
    margins = scores.margins._replace(
        slack=jnp.where(condition, -jnp.inf, scores.margins.slack),
        deficit=jnp.where(condition, jnp.inf, scores.margins.deficit),
    )
    return scores._replace(margins=margins)


def _best_and_mean(total_cost: Array) -> Array:
    """A generation's row (2,) of the history. The mean leaves out designs whose solve failed."""
    best = total_cost.min()
    mean = total_cost.mean(where=total_cost < jnp.inf)
    return jnp.stack([best, mean])
