# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 13. Missing outcomes
#
# Randomization makes the arms comparable on the day of the draw. It says nothing about who is still
# there three years later. In the STAR experiment, half of the kindergarten pupils have no
# mathematics score in grade 3.

# %%
import pandas as pd
from scipy import special

import resem_dsl as rd

star = rd.example_data("star").merge(rd.example_data("star_later"))
star = star[star["class"] != "aide"]
trial = rd.parse("Assign(Bernoulli(arms=[regular, small]))")
rd.attrition(trial, star, ["gender", "lunch"], outcome="math_grade3", treatment="class")

# %% [markdown]
# The arms lose similar shares. But those who leave are not a random half: they scored lower in
# kindergarten.

# %%
star.groupby(star.math_grade3.notna().rename("tested in grade 3")).math.mean()

# %% [markdown]
# ## Three answers
#
# Complete cases assume that leaving is unrelated to the outcome. Weights assume that only among
# pupils with the same arm and covariates. Lee's bounds let it depend on the outcome itself, and
# give a range for the pupils who would be tested in either class.

# %%
grades = {"outcome": ["math_grade1", "math_grade3"], "treatment": "class"}
methods = {
    "complete cases": rd.Attrition(),
    "weights": rd.Attrition(weights=["gender", rd.filled("lunch")]),
    "Lee's bounds": rd.Attrition(bounds="lee"),
}
results = {name: rd.analyze(trial >> stage, star, **grades) for name, stage in methods.items()}
for name, result in results.items():
    print(f"{name:15}", *(f"{x.conf_int[0]:6.1f} to {x.conf_int[1]:4.1f}" for x in result))

# %%
rd.plot(results["Lee's bounds"])

# %% [markdown]
# The grade 1 effect survives all three. In grade 3 the bounds are above zero, but their interval
# is not, although the response rates differ by only two points.
#
# ## Watch complete cases go wrong
#
# With real data we never learn which assumption held, so we invent a world. Take the kindergarten
# scores as the untreated outcomes, and let a treatment add 10 points. Pupils who read well stay
# more often, but only under control.

# %%
pupils = star.dropna(subset=["math", "reading"]).assign(y0=lambda x: x.math)
ability = (pupils.reading - pupils.reading.mean()) / pupils.reading.std()
pupils = pupils.assign(y1=pupils.y0 + 10, stays=special.expit(0.8 + ability))
world = {"y0": "y0", "y1": "y1", "responds": {"control": "stays", "treated": 0.7}}

study = rd.parse("Survey(SRS(600)) >> Assign(CRE(300))")
methods["weights"] = rd.Attrition(weights="reading")
del methods["Lee's bounds"]
rows = {}
for name, stage in methods.items():
    found = rd.compile_design(study >> stage, pupils).simulate(**world, reps=200, seed=1)
    rows[name] = {"bias": found.bias, "sd": found.sd, "coverage": found.coverage}
pd.DataFrame(rows).T.round(2)

# %% [markdown]
# The controls who stay are the stronger ones, so complete cases hide most of the effect. A pupil
# who stays with probability $\rho$ gets the weight $1 / \rho$. That removes the bias, because the
# weights use the covariate on which response depends.
#
# ## Exercise
#
# Would rerandomizing on reading have protected the complete cases? See what `derive` says of
# nonresponse under that design.
#
# ## Answer

# %%
balanced = "Assign(CRE(n1) | mahalanobis(reading) <= a) >> Attrition()"
print(next(step.text for step in rd.derive(balanced).steps if "response" in step.rule))

# %% [markdown]
# No. The criterion balances those who were assigned, before anyone has left. It removes neither the
# bias nor the noise of who responds.
