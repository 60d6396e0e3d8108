"""Paper helicopters: which four to build, to predict the flight time of all the others.

The mean is a power law from dimensional analysis, in SI units. The study is from Woods, Overstall,
Adamou and Waite (Quality Engineering).
"""

from itertools import product

import numpy as np
import pymc as pm

import pymc_ace as ace

HEIGHT, GRAVITY, AIR_DENSITY = 2.0, 9.80665, 1.20412
PAPER_DENSITY, BODY_LENGTH, TAIL_WIDTH = 0.120, 0.025, 0.05

with pm.Model(coords={"part": ["rotor_length", "rotor_width", "tail_length"]}) as model:
    x = pm.Data("x", np.full((4, 3), 0.08), dims=("run", "part"))
    length = x[:, 0]
    width = x[:, 1]
    tail = x[:, 2]
    mass = PAPER_DENSITY * (2 * width * (length + BODY_LENGTH) + tail * TAIL_WIDTH)
    pi1 = mass / (AIR_DENSITY * length**3)

    theta0 = pm.LogNormal("theta0", 0.102, 0.25)
    theta1 = pm.Normal("theta1", 0.460, 0.25)
    phi = pm.Uniform("phi", 0.75, 1.25)
    mean = theta0 * HEIGHT / pm.math.sqrt(GRAVITY * length) * pi1**-theta1
    pm.Gamma("time", alpha=1 / phi, beta=1 / (phi * mean), observed=np.ones(4), dims="run")

lengths = [0.07, 0.087, 0.103, 0.12]
widths = [0.03, 0.05, 0.07, 0.09]
grid = np.array(list(product(lengths, widths, lengths)))
space = {"x": ([0.07, 0.03, 0.07], [0.12, 0.09, 0.12])}

result = ace.optimize(space, ace.SEL(at={"x": grid}), model=model, random_seed=1)
print(result)
