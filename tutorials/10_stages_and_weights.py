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
# A field survey seldom has a list of people. It draws schools or villages, lists their members, and
# draws again. Each stage adds its own error, and the errors are uncorrelated:
#
# $$\text{variance} \approx \frac{S^2_\text{between}}{m} + \frac{S^2_\text{within}}{m k},$$
#
# for $m$ clusters and $k$ members of each. Our population is 7,185 real pupils in 160 schools.
#
# ## More schools, or more pupils from each?
#
# `PPS` draws a school in proportion to its size. Taking the same number from each then gives every
# pupil the same chance. All these designs test 480 pupils.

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


parts = pd.DataFrame({f"{m} schools of {480 // m}": variances(m, 480 // m) for m in (40, 60, 120)})
parts.T.plot.barh(stacked=True, xlabel="variance of the mean score")
plt.tight_layout()

# %% [markdown]
# The second stage's part moves little, since it depends on $mk$. Only more schools shrink the
# first. Travel is what makes them dear.
#
# ## Weights undo unequal chances
#
# Suppose that a study of minority pupils takes 300 of them and 300 others. A pupil's weight is the
# inverse of their chance, and the plain mean of the sample is now biased.

# %%
draw = rd.compile_design(Survey(SRS(each=300, strata="minority")), pupils).draw(seed=1)
sample = pupils.assign(weight=draw.weight)[draw.sampled]
print(f"population {pupils.math.mean():.2f}, plain mean of the sample {sample.math.mean():.2f}")

# %% [markdown]
# Whoever receives this file knows only its weights and strata. `Weighted` says just that.

# %%
received = Survey(Weighted("weight", strata="minority"))
rd.analyze(received, sample, outcome="math")

# %% [markdown]
# The design effect is the variance over that of a simple random sample of the same size. Unequal
# weights raise it, and strata lower it. If the population's mean of a covariate is known, `Adjust`
# calibrates the weights to it.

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
# It comes out too small, so the interval would cover too seldom. Pupils of one school resemble
# each other, and twelve of them are worth fewer than twelve.
