"""Random fields in one and two dimensions, as a few standard normals."""

from bayesrel.fields._correlations import Correlation, Exponential, Gaussian, Matern
from bayesrel.fields._discretize import discretize, karhunen_loeve
from bayesrel.fields._field import Field

__all__ = [
    "Correlation",
    "Exponential",
    "Field",
    "Gaussian",
    "Matern",
    "discretize",
    "karhunen_loeve",
]
