"""The enumeration's work on the device: decode a batch of designs, and screen it.

Only prefixes go to the device, and only a bit for each design comes back.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.kernels.margins import FLOAT32_BAND
from jaxpipe.evaluation.kernels.option_lookup import design_cost
from jaxpipe.evaluation.kernels.screening import screen, screen_samples
from jaxpipe.evaluation.kernels.solving import or_zeros
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.problem.decisions.equivalents import Equivalents
from jaxpipe.runtime.compilation import Program

_SURE_SHARE_OF_ENERGY = 0.99  # of the fast model's cost, which is within a thousandth as a rule


class Job(NamedTuple):
    """A cursor's batch of designs, padded to a fixed number of prefixes.

    Design i belongs to the first prefix whose `end` is above i.
    """

    prefixes: Any  # (prefixes, variables)
    end: Any  # (prefixes,) the number of designs up to and including this prefix's
    shift: Any  # (prefixes,) design i takes the row i + shift of the last table

    @property
    def design_count(self) -> Array:
        """How many designs the job holds. The rest of the batch is padding."""
        return self.end[-1]


class Cutoffs(NamedTuple):
    """What a design must meet to be worth the host's attention, and the order of testing it."""

    cost: Any  # () a dearer design cannot enter the shortlist
    deficit: Any  # () m; a design is dropped once its deficit is above this
    order: Any  # (groups,) in which to solve the groups of load cases
    equivalents: Equivalents | None = None  # of each set of those, most need no solving


class Findings(NamedTuple):
    """What the screening of one batch found."""

    candidates: Any  # (batch size / 8,) a bit for each design that may enter the shortlist
    nearest: Any  # (variables,) the design with the least deficit
    deficit: Any  # () m, of that design
    dropped: Any  # (groups,) how many designs each group dropped, in the order of the cutoffs
    solved: Any  # () how many designs were
    least_cost: Any  # (batch size,) of each design, where energy counts; or else None


def decode(batch_size: int, last_table: Array, job: Job) -> Array:
    """The option numbers (batch size, variables) of a job's designs, followed by padding."""
    number = jnp.arange(batch_size, dtype=jnp.int32)
    # A design's prefix is found by counting the prefixes that have ended before it.
    ending_here = jnp.zeros(batch_size, jnp.int32).at[job.end].add(1, mode="drop")
    prefix = jnp.cumsum(ending_here)
    first_parts = job.prefixes.at[prefix].get(mode="clip")
    row = number + job.shift.at[prefix].get(mode="clip")
    return first_parts + last_table.at[row].get(mode="clip")


def screen_job(
    batch_size: int, model: Model, last_table: Array, job: Job, cutoffs: Cutoffs, samples: int = 0
) -> Findings:
    """Solve a job's designs, and mark those that may be feasible and are cheap enough.

    `last_table` (rows, variables) holds the option numbers of the space's last table. Under
    uncertainty the model holds so many `samples`, and a design must pass in one of them.
    """
    designs = decode(batch_size, last_table, job)
    solved = job.design_count
    is_needed = None
    if cutoffs.equivalents:
        is_needed = cutoffs.equivalents.are_needed(designs, jnp)
        solved = (is_needed & (jnp.arange(batch_size) < solved)).sum(dtype=solved.dtype)
    if samples:
        screened = screen_samples(model, designs, job.design_count, samples)
    else:
        screened = screen(
            model, designs, job.design_count, cutoffs.order, cutoffs.deficit, is_needed
        )
    slack, deficit, dropped, energy_cost = screened
    may_be_feasible = slack >= -FLOAT32_BAND
    counts_energy = model.cases.extras.energy_weights is not None
    least_cost = design_cost(model, designs.T)
    if counts_energy:
        least_cost += _SURE_SHARE_OF_ENERGY * energy_cost
    return Findings(
        candidates=jnp.packbits(may_be_feasible & (least_cost <= cutoffs.cost)),
        nearest=designs[deficit.argmin()],
        deficit=deficit.min(),
        dropped=dropped,
        solved=solved,
        least_cost=least_cost if counts_energy else None,
    )


def _screen_jobs(
    batch_size: int, samples: int, model: Model, last_table: Array, cutoffs: Cutoffs, jobs: Job
) -> Findings:
    """Screen one device's jobs in turn. `jobs` and the findings have a leading axis of jobs."""
    # Under `jit` it is traced once, though `or_zeros` asks for both its shapes and its values.
    screen_one = jax.jit(
        partial(screen_job, batch_size, model, last_table, cutoffs=cutoffs, samples=samples)
    )

    def screen_unless_empty(job: Job) -> Findings:
        findings: Findings = or_zeros(job.design_count > 0, screen_one, job)
        return findings

    return lax.map(screen_unless_empty, jobs)


# Every device gets the model, the table and the cutoffs, and its own share of the jobs.
screen_jobs = Program(_screen_jobs, static=2, replicated=3)
