# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 9. Several arms and factorials
#
# With $Q$ arms, an effect weighs the arms' means: $\tau = \sum_q c_q \bar{Y}(q)$. Assigning $n_q$
# of $n$ units to each arm gives its estimate the variance
#
# $$\sum_q \frac{c_q^2 S_q^2}{n_q} - \frac{S_\tau^2}{n}.$$
#
# With $c = (-1, 1)$, that is Neyman's formula of lesson 3. Both studies here are real.
#
# ## Three kinds of class
#
# Project STAR assigned pupils, within their schools, to a regular class, a small one, or one with
# an aide. We do not know the planned counts, so `Bernoulli` takes them as it finds them.

# %%
import resem_dsl as rd
from resem_dsl import CRE, Assign, Bernoulli, Effects, factorial

star = rd.example_data("star").dropna().query("school != 14")  # That school has no regular class.
design = Assign(Bernoulli(arms=["regular", "small", "aide"], blocks="school"))
result = rd.analyze(design, star, outcome=["math", "reading"], treatment="class")
result

# %% [markdown]
# Four estimates are four chances to be fooled. Each 95% interval holds on its own, and the
# simultaneous ones hold all at once. They are shorter than Bonferroni's, because the estimates
# share the regular classes and the two scores are correlated.
#
# The design says that pupils were assigned one by one. Classmates also share a teacher, which this
# file does not record, so these intervals are about those very classes and teachers.

# %%
rd.plot(result)

# %% [markdown]
# ## Two questions for the price of one
#
# Bertrand and Mullainathan sent out job applications with a white-sounding or a black-sounding
# name, and a better or a worse résumé. In such a factorial, every application informs every effect.

# %%
arms = factorial(name=["white", "black"], quality=["low", "high"])
resumes = rd.example_data("resumes")
calls = rd.analyze(Assign(Bernoulli(arms=arms)), resumes, outcome="call")
calls

# %% [markdown]
# A main effect has the weights $\pm 1/2$, and the interaction $\pm 1$. So its standard error is
# twice as large, and to find one of the same size takes four times the units.

# %%
planned = Assign(CRE(arms=arms))
{x: rd.sample_size(planned, effect=0.03, sd=0.27, of=x) for x in rd.derive(planned).effects}

# %% [markdown]
# ## Exercise
#
# Small classes seem to help boys more than girls at mathematics. Is it enough that the boys'
# interval leaves out zero, and the girls' comes close to it?
#
# ## Answer

# %%
split = rd.analyze(design >> Effects(by="gender"), star, outcome="math", treatment="class")
split["small"]

# %% [markdown]
# No. Two separate verdicts are not a test of their difference. The row "male - female" is, and its
# standard error is over twice that of the overall effect.
