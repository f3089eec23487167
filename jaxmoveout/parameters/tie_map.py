"""A model's ties as one function of its numbers, with its Jacobian.

A tie is a rule that gives one of a model's numbers from others, such as δ = 0.5·ε.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.media.roles import Number
from jaxmoveout.numerics.arrays import AnyArray, replaced
from jaxmoveout.numerics.forward_mode import evaluate, fingerprint, push_forward
from jaxmoveout.numerics.pytree import pytree, static
from jaxmoveout.numerics.tensors import floats
from jaxmoveout.parameters.constraints import ResolvedConstraints
from jaxmoveout.parameters.naming import VectorLayout, by_name, left_out
from jaxmoveout.parameters.ties import Rule, Tied


@pytree
class Ties:
    """A model's ties as a JAX function, from the numbers that they read to those that they set.

    ``reads`` and ``sets`` are the places of those numbers in the layout.
    """

    layout: VectorLayout = static()
    rules: tuple[tuple[str, Rule], ...] = static()
    absent: tuple[str, ...] = static()  # left out of the model, but a tie may read them
    reads: tuple[int, ...] = static()
    sets: tuple[int, ...] = static()
    fingerprint: str = static("")  # if any rule is a function

    def __call__(self, inputs: AnyArray, _: None = None) -> tuple[Array, Array]:
        """The tied numbers (sets,), from the ``inputs`` (reads,); and a status of zero."""
        names = self.layout.names
        named: dict[str, Number] = dict.fromkeys((*self.absent, *names), 0.0)
        named |= zip([names[place] for place in self.reads], jnp.unstack(inputs), strict=True)
        lookup = Tied(named, dict(self.rules), self.layout.unflatten(np.zeros(len(names))))
        return jnp.stack([floats(lookup[names[place]]) for place in self.sets]), jnp.zeros(())

    def applied(self, numbers: AnyArray) -> AnyArray:
        """All of a model's numbers, with the tied ones worked out from the others."""
        tied, _ = evaluate(self, numbers[np.array(self.reads)], long_job=False)
        return replaced(numbers, (np.array(self.sets),), tied)

    def linearize(self, numbers: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The numbers (fits, numbers) with the ties applied, and the ties' Jacobian (fits, sets,
        reads).
        """
        inputs, identity = numbers[:, np.array(self.reads)], np.eye(len(self.reads))[None]
        tied, _, jacobian = push_forward(self, inputs, identity, long_job=False)
        return replaced(numbers, (..., np.array(self.sets)), tied), jacobian


def ties_of(resolved: ResolvedConstraints, layout: VectorLayout, numbers: np.ndarray) -> Ties:
    """The `Ties` of some resolved constraints. Each rule is run once, to see what it reads."""
    rules, absent, names = resolved.ties, tuple(left_out(resolved.model)), layout.names
    lookup = Tied(dict.fromkeys(absent, 0.0) | by_name(names, numbers), rules, resolved.model)
    for name in rules:
        lookup[name]  # which records in ``lookup.read`` the numbers that the rule needs
    reads = [k for k, name in enumerate(names) if name in lookup.read and name not in rules] or [0]
    sets = [k for k, name in enumerate(names) if name in rules]
    ties = Ties(layout, tuple(rules.items()), absent, tuple(reads), tuple(sets))
    if any(map(callable, rules.values())):
        return replace(ties, fingerprint=fingerprint(ties, numbers[reads]))
    return ties
