"""Constrained design problems from the literature. Constraints follow the objective, as g ≤ 0."""

import numpy as np

from omkrig.arrays import Array


def spring(x: Array) -> list[float]:
    """The weight of a coil spring (Arora)."""
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return [
        (turns + 2) * coil * wire**2,
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


def pressure_vessel(x: Array) -> list[float]:
    """The cost of a vessel (Sandgren), with continuous thicknesses."""
    shell, head, radius, length = x
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return [
        cost + shell**2 * (3.1661 * length + 19.84 * radius),
        0.0193 * radius - shell,
        0.00954 * radius - head,
        1296000 - np.pi * radius**2 * (length + 4 / 3 * radius),
    ]


def welded_beam(x: Array) -> list[float]:
    """The cost of a welded cantilever, in Deb's form."""
    weld, length, height, width = x
    arm = np.sqrt(0.25 * (length**2 + (weld + height) ** 2))
    polar = 2 * 0.707 * weld * length * (length**2 / 12 + 0.25 * (weld + height) ** 2)
    direct, twist = 6000 / (np.sqrt(2) * weld * length), 6000 * (14 + 0.5 * length) * arm / polar
    return [
        1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length),
        np.sqrt(direct**2 + twist**2 + length * direct * twist / arm) - 13600,
        504000 / (height**2 * width) - 30000,
        weld - width,
        6000 - 64746.022 * (1 - 0.0282346 * height) * height * width**3,
        2.1952 / (height**3 * width) - 0.25,
    ]


def speed_reducer(x: Array) -> list[float]:
    """The weight of a gearbox (Golinski), with a continuous number of teeth."""
    face, module, teeth = x[:3]
    spans, shafts = x[3:5], x[5:]
    gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    axles = ((0.7854 * spans - 1.508 * face + 7.4777 * shafts) * shafts**2).sum()
    moments = np.sqrt((745 * spans / (module * teeth)) ** 2 + np.array([16.9e6, 157.5e6]))
    ratios = [
        27 / (face * module**2 * teeth),
        397.5 / (face * module**2 * teeth**2),
        *(1.93 * spans**3 / (module * teeth * shafts**4)),
        *(moments / (np.array([110, 85]) * shafts**3)),
        module * teeth / 40,
        5 * module / face,
        face / (12 * module),
        *((np.array([1.5, 1.1]) * shafts + 1.9) / spans),
    ]
    return [gears + axles, *(np.array(ratios) - 1)]


def g04(x: Array) -> list[float]:
    a, b, c, d, e = x
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    cost = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return [cost, -u, u - 92, 90 - v, v - 110, 20 - w, w - 25]


def g06(x: Array) -> list[float]:
    a, b = x
    return [
        (a - 10) ** 3 + (b - 20) ** 3,
        100 - (a - 5) ** 2 - (b - 5) ** 2,
        (a - 6) ** 2 + (b - 5) ** 2 - 82.81,
    ]


def g07(x: Array) -> list[float]:
    a, b, c, d, e, f, g, h, i, j = x
    bowl = np.array([1, 4, 1, 2, 5, 7, 2, 1]) @ (x[2:] - [10, 5, 3, 1, 0, 11, 10, 7]) ** 2
    return [
        a**2 + b**2 + a * b - 14 * a - 16 * b + bowl + 45,
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]


def g09(x: Array) -> list[float]:
    a, b, c, d, e, f, g = x
    bowl = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return [
        bowl + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def cantilever(x: Array) -> list[float]:
    """The weight of a beam of five hollow sections under a limit on deflection (Svanberg)."""
    return [0.0624 * x.sum(), np.array([61, 37, 19, 7, 1]) @ x**-3.0 - 1]


def wing_weight(x: Array) -> list[float]:
    """The weight of a light aircraft's wing (Forrester, Sóbester and Keane)."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loading = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return [0.036 * area**0.758 * shape * loading + area * paint]
