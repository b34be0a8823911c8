# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 14. Blocking, matching, rerandomization or adjustment?
#
# All four use covariates $X$ to lower the variance. Rerandomization and adjustment remove the part
# of the outcome that is linear in $X$. Blocks remove the differences between a few categories.
# Matching removes, in the limit, all of $\mathbb E(Y \mid X)$, whatever its shape.
#
# We compare them in samples of 200 California schools, half of which are treated.

# %%
import numpy as np
import pandas as pd

import resem_dsl as rd

schools = rd.example_data("schools")
schools["band"] = pd.qcut(schools.meals, 4, labels=False)


def designs(covariates):
    """Each one's assignment and analysis. The blocks are always the four bands of poverty."""
    return {
        "neither": "Assign(CRE(100))",
        "blocking": "Assign(CRE(100, blocks=band))",
        "rerandomization": f"Assign(CRE(100) | mahalanobis({covariates}) <= accept(0.01))",
        "adjustment": f"Assign(CRE(100)) >> Adjust([{covariates}])",
        "matching": f"Assign(CRE(100, blocks=matched({covariates})))",
    }


def standard_deviation(design, outcome):
    """That of the estimate, if the treatment has no effect."""
    plan = rd.compile_design(f"Survey(SRS(200)) >> {design}", schools)
    return plan.theory(y1=outcome, y0=outcome).sd


def compared(covariates, outcome):
    return {name: standard_deviation(x, outcome) for name, x in designs(covariates).items()}


# %% [markdown]
# ## Four outcomes
#
# The first outcome is the real test score, which is nearly linear in poverty and last year's score.
# The second adds an invented curve in poverty. The third adds invented jumps between the bands. The
# last is the real score again, but six covariates of pure noise have joined the design's.

# %%
poverty = (schools.meals - schools.meals.mean()) / schools.meals.std()
noise = [f"noise{at}" for at in range(6)]
schools[noise] = np.random.default_rng(1).normal(size=(len(schools), 6))

two, eight = "meals, api99", ", ".join(["meals", "api99", *noise])
table = pd.DataFrame(
    {
        "linear": compared(two, schools.y0),
        "curved": compared(two, schools.y0 + 150 * poverty**2),
        "jumps": compared(two, schools.y0 + 1200 * (schools.band % 2)),
        "many covariates": compared(eight, schools.y0),
    }
)
table.round(1)

# %%
axes = (table / table.loc["neither"]).drop("neither").T.plot.bar(rot=0)
axes.set_ylabel("standard deviation, over that with no covariates")

# %% [markdown]
# Each method has its case.
#
# - When the outcome is linear, adjustment is best. Rerandomization is close, and needs no model.
# - When it is curved, matching wins by a wide margin, without being told of the curve.
# - When it jumps between known categories, blocks on those categories win.
# - With many covariates, no school has a close match. Adjustment hardly suffers.
#
# ## What the derivation says

# %%
derivation = rd.derive("Survey(SRS(n)) >> Assign(CRE(share=0.5, blocks=matched(X)))")
derivation.sd**2

# %%
print(next(step.text for step in derivation.steps if step.rule.startswith("Match")))

# %% [markdown]
# ## Exercise
#
# You do not know the outcome's shape, and you have all eight covariates. Can you combine the
# methods, so as to do well for both the linear and the curved outcome?
#
# ## Answer

# %%
both = f"Assign(CRE(100, blocks=matched({two}))) >> Adjust([{eight}])"
[round(standard_deviation(both, schools.y0 + x * poverty**2), 1) for x in (0, 150)]

# %% [markdown]
# Yes. Match on the two that are likely to matter most, and adjust for them all. That is about as
# good as the best design for each outcome.
