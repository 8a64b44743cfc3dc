"""Information matrices. On a population, which is data that stands for a law, they are exact."""

from jaxdiff._densities.likelihood import Likelihood
from jaxdiff._estimators.coordinates import Coordinates
from jaxdiff._estimators.mle import NegativeLikelihood
from jaxdiff._estimators.problem import Problem
from jaxdiff._models.diffusion import Diffusion
from jaxdiff._numerics import linalg
from jaxdiff._optimize.minimize import derivatives
from jaxdiff._shapes import Data, Matrix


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


def inverse_hessian(likelihood: Likelihood, coordinates: Coordinates) -> Matrix:
    """Of the negative log-likelihood at the template, which is its minimum."""
    position = coordinates.position(coordinates.template)
    hessian = derivatives(
        NegativeLikelihood(likelihood.near(coordinates.template), coordinates), position
    )[2]
    return coordinates.natural(position, linalg.inverse(hessian))
