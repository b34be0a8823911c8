# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 5. Strata, blocks and clusters
#
# All three change which units are chosen together, and none changes the rules of [lesson
# 3](3_reading_a_derivation.py). The schools are real, and the treatment is invented.
#
# ## Strata and blocks
#
# A stratified sample is drawn separately in each stratum, and a blocked assignment separately in
# each block. Each group is a small study of its own, and the estimator weights the groups by their
# population shares $\pi_j$:
#
# $$\hat\tau = \sum_j \pi_j \hat\tau_j.$$

# %%
import warnings

import pandas as pd

import resem_dsl as rd
from resem_dsl import CRE, SRS, Adjust, Assign, Survey, accept, mahalanobis

schools = rd.example_data("schools")
schools["poverty"] = pd.qcut(schools.meals, 4, labels=["low", "lower", "higher", "high"])
survey = Survey(SRS(400, strata="poverty"))
blocked = survey >> Assign(CRE(200, blocks="poverty"))
rd.derive(blocked).V

# %% [markdown]
# Only the variances *within* groups remain. Blocking balances the groups' indicator variables
# exactly, and rerandomization within the blocks can balance other covariates too.

# %%
balanced = Assign(CRE(200, blocks="poverty") | mahalanobis("api99") <= accept(0.05))
designs = {
    "plain": Survey(SRS(400)) >> Assign(CRE(200)),
    "blocked": blocked,
    "blocked and balanced": survey >> balanced,
}
rd.plot(rd.compare(designs, schools, y1="y1", y0="y0", reps=1000, seed=1))

# %% [markdown]
# ## Clusters
#
# Some programmes can only be given to whole districts, which is cluster randomization. With $N$
# schools in $M$ districts, each district becomes one unit, whose outcome is its total divided by
# the mean district size:
#
# $$\tilde{Y}_l = \frac{M}{N} \sum_{i \in l} Y_i.$$
#
# Totals grow with size, so with unequal districts most of their variance comes from size alone.
# `method="paper"` averages the totals as they are, which is the Horvitz-Thompson estimator. The
# default divides each arm's total by its own number of schools. That is the ratio, or Hájek,
# estimator, and it equals the schools' difference in means. Its variance is derived by
# linearisation. We keep the districts of up to five schools.

# %%
size = schools.groupby("district").school.transform("size")
small = schools[size <= 5]
clustered = Assign(CRE(share=0.5, clusters="district"))
plan = rd.compile_design(clustered, small)
for method in ("paper", "corrected"):
    print(f"{method}: sd of the estimate {plan.theory(y1='y1', y0='y0', method=method).sd:.1f}")

# %%
plan = rd.compile_design(clustered >> Adjust(["meals", "api99"]), small)
plan.simulate(y1="y1", y0="y0", reps=4000, seed=1)

# %% [markdown]
# ## Exercise
#
# The largest district has 552 schools. Sample 300 districts from the whole state, treat 150, and
# balance the sample on `meals`. Does the 95% interval still have its nominal coverage?
#
# ## Answer

# %%
districts = SRS(300, clusters="district") | mahalanobis("meals", on="means") <= accept(0.05)
design = Survey(districts) >> Assign(CRE(150, clusters="district"))
with warnings.catch_warnings(record=True, action="always") as caught:
    plan = rd.compile_design(design, schools)
print(caught[0].message)
print(f"coverage: {plan.simulate(y1='y1', y0='y0', reps=1000, seed=1).coverage:.2f}")

# %% [markdown]
# Not quite. The asymptotic theory assumes that no cluster dominates, and one district holds 9% of
# the schools. A sample that misses that district cannot show how much it matters. Study it
# separately.
