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
# With $Q$ arms, an effect is a contrast of the arms' mean potential outcomes,
# $\tau = \sum_q c_q \bar{Y}(q)$. If $n_q$ of the $n$ units are assigned to arm $q$, its estimator
# has the variance
#
# $$\sum_q \frac{c_q^2 S_q^2}{n_q} - \frac{S_\tau^2}{n}.$$
#
# With $c = (-1, 1)$, that is Neyman's formula of [lesson 3](3_reading_a_derivation.py). Both
# studies here are real.
#
# ## Three kinds of class
#
# Project STAR assigned pupils, within their schools, to a regular class, a small one, or one with
# an aide. We do not know the planned arm sizes, so we declare Bernoulli assignment, whose analysis
# conditions on the sizes that were observed.

# %%
import resem_dsl as rd
from resem_dsl import CRE, Assign, Bernoulli, Effects, factorial

star = rd.example_data("star").dropna().query("school != 14")  # That school has no regular class.
design = Assign(Bernoulli(arms=["regular", "small", "aide"], blocks="school"))
result = rd.analyze(design, star, outcome=["math", "reading"], treatment="class")
result

# %% [markdown]
# Four estimates raise the problem of multiple comparisons. Each 95% interval covers its own effect
# with probability 0.95, whereas the simultaneous intervals cover all four at once. They are shorter
# than Bonferroni's, because the estimates share the regular classes and the two scores are
# correlated.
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
# A main effect has the contrast coefficients $\pm 1/2$, and the interaction $\pm 1$. So the
# interaction's standard error is twice as large, and detecting one of the same size takes four
# times as many units.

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
# No. Two separate tests are not a test of the difference between two subgroups. The last row, which
# compares male with female, is that test. Its standard error is over twice that of the overall
# effect.
