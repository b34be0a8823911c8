# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 1. A first design
#
# California had 6,194 schools with at least 100 students in 2000. Suppose that we want the average
# effect of a tutoring programme over all of them, and can afford to study 400.
#
# Each school has two potential outcomes: its test score $Y_i(1)$ with the programme, and $Y_i(0)$
# without. Our estimand is the population average treatment effect,
#
# $$\tau = \frac{1}{N} \sum_{i=1}^N \{Y_i(1) - Y_i(0)\}.$$
#
# The schools and their scores `y0` are real (California Department of Education). **The programme
# and its scores `y1` are invented**, so that we can check our answers against the truth.

# %%
import resem_dsl as rd
from resem_dsl import CRE, SRS, Assign, Survey, accept, mahalanobis

schools = rd.example_data("schools")
schools.head()

# %% [markdown]
# ## Declare
#
# The design has two random stages. We take a simple random sample (`SRS`), and then treat some of
# it by complete randomization (`CRE`). Read `>>` as "then".

# %%
plain = Survey(SRS(400)) >> Assign(CRE(160))
plain

# %% [markdown]
# Either draw can be unlucky: the sample may be poorer than the state, or the treated poorer than
# the controls. So we draw again until the covariates are balanced. This is called *rejective
# sampling* at the first stage, and *rerandomization* at the second. Read `|` as "given that".
# `accept(0.01)` keeps the best-balanced 1% of draws.

# %%
W = ["meals", "ell"]  # percentages of students with subsidised meals, and learning English
X = [*W, "level"]
survey = Survey(SRS(400) | mahalanobis(W) <= accept(0.01))
design = survey >> Assign(CRE(160) | mahalanobis(X) <= accept(0.01))
design

# %% [markdown]
# ## Draw
#
# Compiling a design joins it to a sampling frame, and gives a plan that we can draw from. The seed
# makes the draw reproducible. In the output, `M_S` and `M_T` are the Mahalanobis distances that
# measure the imbalance of the sample and of the treatment assignment.

# %%
plan = rd.compile_design(design, schools, id="school")
draw = plan.draw(seed=7)
draw

# %%
rd.plot(draw)

# %% [markdown]
# ## Analyse
#
# In a real study we would now wait for the scores. Here we reveal the potential outcome that goes
# with each sampled school's arm, and leave the rest missing. The estimator is the difference in
# means, $\hat\tau = \bar{Y}_1 - \bar{Y}_0$.

# %%
score = schools.y1.where(draw.treated, schools.y0).where(draw.sampled)
rd.analyze(design, schools, outcome=score, treatment=draw.treated)

# %%
print(f"The truth is {(schools.y1 - schools.y0).mean():.2f}.")

# %% [markdown]
# ## Exercise
#
# Analyse the same data as if it had come from `plain`. What happens to the estimate, and what to
# the interval?
#
# ## Answer

# %%
rd.analyze(plain, schools, outcome=score, treatment=draw.treated)

# %% [markdown]
# The estimate is the same, but the confidence interval is nearly twice as long. It allows for
# unlucky draws that our design had ruled out, so it is conservative. To benefit from
# rerandomization, the analysis must account for it.
