"""Names for the shapes that arrays have throughout the library."""

from typing import TYPE_CHECKING, NewType, TypeAlias

from jax import Array
from jaxtyping import Bool, Complex, Float, Int, PyTree
from numpy.typing import ArrayLike

Scalar: TypeAlias = Float[Array, ""]
Count: TypeAlias = Int[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Floats: TypeAlias = Float[Array, "..."]  # for a function that works element by element

if TYPE_CHECKING:
    Real: TypeAlias = Scalar | float  # a parameter, or a coefficient at one state
    Numbers: TypeAlias = ArrayLike  # as users give them: a number, a list or an array
else:  # for `help`, which would spell each union out in its libraries' private types
    Real = float
    Numbers = NewType("ArrayLike", ArrayLike)
    Numbers.__module__ = "numpy.typing"

Rows: TypeAlias = Float[Array, " rows"]  # one value for each transition
Steps: TypeAlias = Rows | Scalar  # a scalar where all transitions share the value
Tails: TypeAlias = Float[Array, "rows 2"]  # P(X ≤ x) and P(X > x)
Moments: TypeAlias = Float[Array, "rows order"]
Nodes: TypeAlias = Float[Array, " nodes"]  # of a grid or a table

State: TypeAlias = Float[Array, " states"]
Square: TypeAlias = Float[Array, "states states"]
Complexes: TypeAlias = Complex[Array, "..."]

Vector: TypeAlias = Float[Array, " free"]  # one value for each free parameter
Matrix: TypeAlias = Float[Array, "free free"]
Mask: TypeAlias = Bool[Array, " free"]

Data: TypeAlias = PyTree  # a series, as a `Panel` or as `Transitions`
