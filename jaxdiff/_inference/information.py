"""Information matrices. On a population, which is data that stands for a law, they are exact."""

from jaxdiff._estimation.problem import Problem
from jaxdiff._model.diffusion import Diffusion
from jaxdiff._runtime.shapes import Data, Matrix


def score_products(problem: Problem, model: Diffusion, data: Data) -> Matrix:
    """The sum of the scores' outer products. On a population: Aït-Sahalia (1999), equation 31."""
    coordinates = problem.coordinates
    return problem.likelihood(data).score_products(
        coordinates.from_vector, coordinates.vector(model)
    )


def population_covariance(problem: Problem, population: Data) -> Matrix:
    """The asymptotic covariance of the problem's estimator."""
    result = problem.solve(population)
    if problem.density is None:
        return result.covariance
    # The density may be a wrong one, and then only the sandwich holds.
    return result.covariance @ score_products(problem, result.model, population) @ result.covariance
