# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 7. Planning a study
#
# Under complete randomization, a test at level $\alpha$ has power $1 - \beta$ against an effect
# $\tau$ when the sample size is
#
# $$n = \frac{(z_{1 - \alpha/2} + z_{1 - \beta})^2 \, \sigma^2}{r_1 r_0 \, \tau^2}.$$
#
# Here $r_1$ and $r_0$ are the shares in treatment and in control, and $\sigma$ is the outcome's
# standard deviation. For school scores it is about 128. Say that 15 points would matter.

# %%
import sympy

import resem_dsl as rd
from resem_dsl import CRE, SRS, Assign, Survey, accept, mahalanobis

n = sympy.Symbol("n")
plain = Survey(SRS(n)) >> Assign(CRE(share=0.5))
rd.sample_size(plain, effect=15, sd=128, power=0.8)

# %% [markdown]
# ## With planning values
#
# For a rerandomized design, add a guess at $R^2_T$. If effects are about constant, it is the $R^2$
# of a regression of the outcome on the covariates, which old data can supply.

# %%
assign = Assign(CRE(share=0.5) | mahalanobis("meals", "ell", "college") <= accept(0.01))
balanced = Survey(SRS(n)) >> assign
rd.sample_size(balanced, effect=15, sd=128, R2_T=0.7)

# %%
rd.plot(rd.power_curve(balanced, n=range(100, 1600, 100), effect=[10, 15, 20], sd=128, R2_T=0.7))

# %% [markdown]
# ## With a pilot population
#
# A table of plausible outcomes replaces the guesses. We use the real scores, and invent an effect
# of 15 points for every school.

# %%
schools = rd.example_data("schools")
schools["y1"] = schools.y0 + 15
needed = rd.sample_size(balanced, data=schools, y1="y1", y0="y0")
needed

# %% [markdown]
# The formulas are asymptotic. Before you commit to a design, simulate it.

# %%
plan = rd.compile_design(Survey(SRS(needed)) >> assign, schools)
diagnosis = plan.simulate(y1="y1", y0="y0", reps=2000, seed=1)
diagnosis

# %%
rd.plot(diagnosis)

# %% [markdown]
# ## A binary outcome
#
# The variance of a 0/1 outcome follows from its rate, so give the controls' `rate` in place of
# `sd`. Say that 1% of them enrol, and we hope for 5% among the treated. Neyman's allocation would
# give the smaller arm to the controls, who vary less. But a handful of events cannot show that
# their rate is low, and the interval allows for that.

# %%
for share in (0.25, 0.5, 0.75):
    design = Survey(SRS(n)) >> Assign(CRE(share=share))
    print(f"{share:.0%} treated: {rd.sample_size(design, rate=0.01, effect=0.04)} people")

# %% [markdown]
# ## Exercise
#
# The budget allows 300 schools. What is each design's minimum detectable effect, at 80% power? What
# if $R^2_T$ turns out to be only 0.4?
#
# ## Answer

# %%
for label, design, R2 in (("plain", plain, 0), ("hoped", balanced, 0.7), ("feared", balanced, 0.4)):
    print(f"{label}: {rd.minimum_detectable_effect(design, n=300, sd=128, R2_T=R2):.0f} points")

# %% [markdown]
# The detectable effect shrinks roughly as $\sqrt{1 - R^2_T}$. Even the hoped-for design cannot
# find 15 points with 300 schools, so it needs a better covariate, such as last year's score.
