"""Limit states with known probabilities of failure, as name: (problem, pf).

The RP problems are from TNO's black-box reliability challenge (2019). Every pf here is from a
closed form, quadrature or a long simulation, not from the methods that it is used to judge.
"""

import numpy as np
from scipy import integrate, stats
from scipy.special import ndtr

import bayesrel as br


def problem(g: str, *variables: object) -> br.Problem:
    return br.Problem(g, {f"x{index}": x for index, x in enumerate(variables, 1)})


def normal(mean: float, sd: float) -> br.Normal:
    return br.Normal(mean=mean, sd=sd)


def standard(g: str, count: int) -> br.Problem:
    return problem(g, *[normal(0, 1)] * count)


def each(term: str, first: int, last: int, joint: str = " + ") -> str:
    return "(" + joint.join(term.format(index) for index in range(first, last + 1)) + ")"


def paraboloid(beta: float, factor: float, count: int) -> float:
    """P(beta - x + factor * chi-square <= 0)."""
    chi2 = stats.chi2(count)
    return integrate.quad(lambda t: chi2.pdf(t) * ndtr(-beta - factor * t), 0, 300, epsabs=0)[0]


UNIFORM = br.Uniform(lower=-1, upper=1)
RP38 = (
    "155900 - x1*x2^3/(2*x3^3) * (x4^2 - 4*x5*x6*x7^2 + x4*(x6 + 4*x5 + 2*x6*x7))"
    " / (x4*x5*(x4 + x6 + 2*x6*x7))"
)
RP8_MOMENTS = [(120, 12)] * 4 + [(50, 10), (40, 8)]

STANDARD = {
    "RP8": (
        problem(
            "x1 + 2*x2 + 2*x3 + x4 - 5*x5 - 5*x6",
            *(br.Lognormal(mean=mean, sd=sd) for mean, sd in RP8_MOMENTS),
        ),
        7.897e-4,
    ),
    "RP22": (standard("2.5 - (x1 + x2)/sqrt(2) + 0.1*(x1 - x2)^2", 2), 4.206e-3),
    "RP28": (problem("x1*x2 - 146.14", normal(78064, 11710), normal(0.0104, 0.00156)), 1.453e-7),
    "RP31": (standard("2 - x2 + 256*x1^4", 2), 3.229e-3),
    "RP33": (standard("min(3*sqrt(3) - x1 - x2 - x3, 3 - x3)", 3), 2.576e-3),
    "RP38": (
        problem(RP38, *(normal(m, m / 10) for m in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036))),
        8.052e-3,
    ),
    "RP53": (
        problem("sin(2.5*x1) + 2 - (x1^2 + 4)*(x2 - 1)/20", normal(1.5, 1), normal(2.5, 1)),
        0.03133,
    ),
    "RP54": (problem(each("x{}", 1, 20) + " - 8.951", *[br.Exponential(mean=1)] * 20), 9.906e-4),
    "RP55": (
        problem(
            "min(0.2 + 0.6*(x1 - x2)^4 - abs(x1 - x2)/sqrt(2), 5/sqrt(2) - 2.2 - abs(x1 - x2))",
            UNIFORM,
            UNIFORM,
        ),
        0.5601,
    ),
    "RP63": (standard(f"0.1 * {each('x{}^2', 2, 100)} - 4.5 - x1", 100), 3.769e-4),
    "RP89": (standard("min(8 - x1^2 - x2, 6 - x1/5 - x2)", 2), 5.471e-3),
    "RP107": (standard("5*sqrt(10) - " + each("x{}", 1, 10), 10), 2.867e-7),
    "RP111": (standard("12.5 - abs(x1*x2)", 2), 8.035e-7),
    "four branches": (
        standard("min(3 + 0.1*(x1 - x2)^2 - abs(x1 + x2)/sqrt(2), 7/sqrt(2) - abs(x1 - x2))", 2),
        2.223e-3,
    ),
    "axial bar": (
        problem("x1 - x2/(100*pi)", br.Lognormal(mean=300, sd=30), normal(75000, 5000)),
        0.0292,
    ),
}

# Synthetic problems, each awkward in one way.
DECEPTIVE = "min(where(x1 <= 3.5, 0.85 - 0.1*x1, 4 - x1), where(x2 <= 2, 2.3 - x2, 0.5 - 0.1*x2))"
AWKWARD = {
    "deceptive slopes": (standard(DECEPTIVE, 20), ndtr(-4) + ndtr(-5)),
    "unequal scales": (
        standard("min(1000*(3.5 - x1), 0.01*(3.6 + x2), 4 - x3)", 8),
        1 - np.prod(ndtr([3.5, 3.6, 4])),
    ),
    "20 in series": (standard("4 - max" + each("x{}", 1, 20, ", "), 20), 1 - ndtr(4) ** 20),
    "5 in parallel": (standard("1.5 - min" + each("x{}", 1, 5, ", "), 5), ndtr(-1.5) ** 5),
    "3 out of 8": (standard("2.5 - " + each("(x{} > 2)", 1, 8), 8), stats.binom.sf(2, 8, ndtr(-2))),
    "only a sign": (standard("where(x1 + x2 + x3 > 7, -1, 1)", 3), ndtr(-7 / np.sqrt(3))),
    "small island": (standard("(x1 - 3)^2 + (x2 - 2)^2 - 0.09", 2), stats.ncx2.cdf(0.09, 2, 13)),
    "thin slab": (standard("abs(x1 - 3) - 0.02", 4), ndtr(-2.98) - ndtr(-3.02)),
    "outside a sphere": (standard("45 - " + each("x{}^2", 1, 10), 10), stats.chi2.sf(45, 10)),
    "inside a sphere": (standard(each("x{}^2", 1, 20) + " - 4", 20), stats.chi2.cdf(4, 20)),
    "convex": (standard("3.5 - x1 + " + each("x{}^2", 2, 5), 5), paraboloid(3.5, 1, 4)),
    "concave": (standard("7 - x1 - 0.1*" + each("x{}^2", 2, 30), 30), paraboloid(7, -0.1, 29)),
    "two sides of 50": (standard("4*sqrt(50) - abs" + each("x{}", 1, 50), 50), 2 * ndtr(-4)),
    "beta of 9": (standard("9 - x1 + 0.05*x2^2", 2), paraboloid(9, 0.05, 1)),
    "two cones": (problem("max(-0.2*x1 - x2, x2 - 0.2*x1)", UNIFORM, UNIFORM), 0.05),
}
