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
# With no criterion, the sample size for power $1 - \beta$ against an effect $\tau$ is the familiar
#
# $$n = \frac{(z_{1 - \alpha/2} + z_{1 - \beta})^2 \, \sigma^2}{r_1 r_0 \, \tau^2}.$$
#
# School scores have a standard deviation of about 128. Say that 15 points would matter.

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
# For a balanced design, add a guess at $R^2_T$. If effects are about constant, it is the $R^2$ of a
# regression of the outcome on the covariates, which old data can supply.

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
# The formulas hold for large samples. Before you commit to a design, simulate it.

# %%
plan = rd.compile_design(Survey(SRS(needed)) >> assign, schools)
diagnosis = plan.simulate(y1="y1", y0="y0", reps=2000, seed=1)
diagnosis

# %%
rd.plot(diagnosis)

# %% [markdown]
# ## Exercise
#
# The budget allows 300 schools. What is the smallest effect that each design detects with 80%
# power? What if $R^2_T$ turns out to be only 0.4?
#
# ## Answer

# %%
for label, design, R2 in (("plain", plain, 0), ("hoped", balanced, 0.7), ("feared", balanced, 0.4)):
    print(f"{label}: {rd.minimum_detectable_effect(design, n=300, sd=128, R2_T=R2):.0f} points")

# %% [markdown]
# The detectable effect shrinks roughly as $\sqrt{1 - R^2_T}$. Even the hoped-for design cannot
# find 15 points with 300 schools, so it needs a better covariate, such as last year's score.
