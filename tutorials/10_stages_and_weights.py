# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 10. Stages and weights
#
# A field survey seldom has a list of people. It draws schools or villages as its primary sampling
# units, lists their members, and samples from those lists. Each stage of such a multistage sample
# adds its own variance component:
#
# $$\text{variance} \approx \frac{S^2_\text{between}}{m} + \frac{S^2_\text{within}}{m k},$$
#
# for $m$ clusters and $k$ members of each. Our population is 7,185 real pupils in 160 schools.
#
# ## More schools, or more pupils from each?
#
# `PPS` draws schools with probability proportional to size. Taking the same number of pupils from
# each then gives every pupil the same inclusion probability, so the sample is self-weighting. All
# these designs test 480 pupils.

# %%
import matplotlib.pyplot as plt
import pandas as pd

import resem_dsl as rd
from resem_dsl import PPS, SRS, Adjust, Survey, Weighted

pupils = rd.example_data("pupils")


def two_stages(m, k):
    return Survey(PPS(m, clusters="school")) >> Survey(SRS(each=k, strata="school"))


def variances(m, k):
    theory = rd.compile_design(two_stages(m, k), pupils).theory(y="math")
    return pd.Series(theory.by_stage) / theory.n


components = {f"{m} schools of {480 // m}": variances(m, 480 // m) for m in (40, 60, 120)}
pd.DataFrame(components).T.plot.barh(stacked=True, xlabel="variance of the mean score")
plt.tight_layout()

# %% [markdown]
# The second stage's component changes little, since it depends on $mk$. Only more schools shrink
# the first, and each further school costs travel.
#
# ## Weights correct for unequal inclusion probabilities
#
# Suppose that a study of minority pupils oversamples them, by taking 300 of them and 300 others.
# The unweighted mean of the sample is now biased. To correct it, each pupil gets a sampling weight,
# which is the inverse of their inclusion probability.

# %%
draw = rd.compile_design(Survey(SRS(each=300, strata="minority")), pupils).draw(seed=1)
sample = pupils.assign(weight=draw.weight)[draw.sampled]
print(f"population {pupils.math.mean():.2f}, unweighted sample mean {sample.math.mean():.2f}")

# %% [markdown]
# Whoever receives this file knows only its weights and strata. `Weighted` says just that.

# %%
received = Survey(Weighted("weight", strata="minority"))
rd.analyze(received, sample, outcome="math")

# %% [markdown]
# The design effect is the estimator's variance divided by its variance under a simple random sample
# of the same size. Unequal weights tend to raise it, and stratification to lower it. If the
# population mean of a covariate is known, `Adjust` calibrates the weights to it.

# %%
calibrated = received >> Adjust(population="ses")
rd.analyze(calibrated, sample, outcome="math", means={"ses": pupils.ses.mean()})

# %% [markdown]
# ## Exercise
#
# Draw 40 schools and 12 pupils of each, and analyse them as if they were a simple random sample.
# What happens to the standard error?
#
# ## Answer

# %%
draw = rd.compile_design(two_stages(40, 12), pupils).draw(seed=1)
score = pupils.math.where(draw.sampled)
for design in (two_stages(40, 12), Survey(SRS(480))):
    print(f"{rd.analyze(design, pupils, outcome=score).std_error:.2f}")

# %% [markdown]
# It comes out too small, so the interval's coverage would be below 95%. Pupils of one school
# resemble each other. Because of this intraclass correlation, twelve of them tell us less than
# twelve pupils drawn independently.
