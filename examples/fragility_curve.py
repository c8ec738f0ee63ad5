"""
The fragility curve of a system
===============================

A tapered bracket fails if it yields or if it sags too far. A finite-element solver (`pip install scikit-fem`) gives its
stress and its sag, a `Formula` joins the two failure modes, and `at=` gives the probability of failure at each load.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem
from scipy import stats
from skfem.helpers import ddot, sym_grad, trace
from skfem.models.elasticity import linear_elasticity, linear_stress

from asktell import Designer, Formula, Output, criteria, run


def bracket(point):
    """An aluminium plate of 300 by 10 mm in plane stress, clamped at its deep end, with a slanted load at its tip."""
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 300, 25), np.linspace(-0.5, 0.5, 7))
    mesh = mesh.morphed(None, lambda p: p[1] * np.interp(p[0], [0, 300], [point["root"], point["tip"]]))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad2()))
    lame = point["modulus"] * 0.33 / (1 - 0.33**2), point["modulus"] / (2 * 1.33)
    traction = 1000 * point["load"] / (10 * point["tip"]) * np.array([np.sin(point["slant"]), -np.cos(point["slant"])])
    force = skfem.LinearForm(lambda v, _: traction[0] * v[0] + traction[1] * v[1])
    system = linear_elasticity(*lame).assemble(basis), force.assemble(basis.boundary(lambda p: p[0] > 299.9))
    displacement = skfem.solve(*skfem.condense(*system, D=basis.get_dofs(lambda p: p[0] < 0.1)))
    stress = linear_stress(*lame)(sym_grad(basis.interpolate(displacement)))
    von_mises = np.sqrt(1.5 * ddot(stress, stress) - 0.5 * trace(stress) ** 2)
    return {"stress": von_mises.max(), "sag": np.abs(displacement).max()}


space = {
    "load": (2, 8),  # kN
    "slant": stats.norm(0, 0.25),
    "root": stats.norm(60, 1.5),
    "tip": stats.norm(22, 2),
    "modulus": stats.lognorm(0.04, scale=70e3),
    "strength": stats.lognorm(0.15, scale=280),  # which only a formula needs
}
outputs = {
    "stress": Output(unit="MPa"),
    "sag": Output(unit="mm"),
    "yielding": Formula("1 - stress / strength"),
    "sagging": Formula("1 - sag / 7.5"),
    "system": Formula("min(yielding, sagging)"),
}
designer = Designer(space, outputs=outputs, criterion=criteria.Probability(below=0, output="system"), seed=0)
run(designer, bracket, budget=40, workers=1, progress=False)
print(designer.probability(at={"load": 3.5}))

loads = np.linspace(2.5, 6, 8)
curve = [designer.probability(at={"load": load}) for load in loads]
plt.semilogy(loads, [each.value for each in curve], color="black", label="either, with its 95% interval")
plt.fill_between(loads, *np.transpose([each.interval for each in curve]), color="lightgrey")
for mode in "yielding", "sagging":
    plt.plot(loads, [designer.probability(below=0, output=mode, at={"load": x}).value for x in loads], "--", label=mode)
plt.gca().set(xlabel="load (kN)", ylabel="probability of failure", ylim=(1e-6, 1.5))
plt.legend()
plt.show()
