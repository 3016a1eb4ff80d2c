"""A model's chunks again, with all their parameters as a fit found them."""

from collections.abc import Iterator

from torch import Tensor

from torchhalo.inference.problem import Chunk, Problem
from torchhalo.inference.solution import solve
from torchhalo.results.fit import Fit, join_hidden


def chunks_at(problem: Problem, fit: Fit) -> Iterator[tuple[Chunk, Tensor, Tensor]]:
    """Each with its parameters [halos, parameters] and their covariance."""
    like = problem.tables[0].get("r")
    params, covariance = (x.to(like) for x in join_hidden(problem.parameters, fit))
    for chunk in problem.chunks():
        if chunk.stretched:  # a fit does not keep the correlations of its five numbers
            solution = solve(chunk)
            assert solution.total is not None
            yield chunk, solution.best.x, solution.total
        else:
            yield chunk, params[chunk.halos], covariance[chunk.halos]
