"""Learners for `cross_fit`."""

from seqbias_jax.learners._learner import Learner, Trainable
from seqbias_jax.learners._network import Network

__all__ = ["Learner", "Network", "Trainable"]
