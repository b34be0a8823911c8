# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 2. Why balance helps, and what it costs
#
# The Mahalanobis distance puts the imbalance of $K$ covariates into one number,
#
# $$M = (\bar{X}_1 - \bar{X}_0)^\top \operatorname{Cov}(\bar{X}_1 - \bar{X}_0)^{-1}
# (\bar{X}_1 - \bar{X}_0).$$
#
# Under complete randomization its distribution is approximately $\chi^2_K$. Rerandomization accepts
# an assignment only if $M$ is at most a threshold $a$. To see why that helps, we take 400 real
# schools, with the invented treatment of [lesson 1](1_first_design.py), and look at 2,000
# assignments with no threshold at all.

# %%
import math

import matplotlib.pyplot as plt
import numpy as np

import resem_dsl as rd
from resem_dsl import CRE, Assign, accept, mahalanobis

schools = rd.example_data("schools").iloc[::15].head(400)
y1, y0, meals = (schools[name].to_numpy() for name in ("y1", "y0", "meals"))
anything = Assign(CRE(200) | mahalanobis("meals") <= math.inf)
draws = rd.compile_design(anything, schools).draws(2000, seed=1)

imbalance = np.array([meals[d.treated].mean() - meals[~d.treated].mean() for d in draws])
error = np.array([y1[d.treated].mean() - y0[~d.treated].mean() for d in draws]) - (y1 - y0).mean()
is_kept = np.array([d.M_T <= 0.1 for d in draws])

figure, axes = plt.subplots(figsize=(7, 4))
axes.plot(imbalance[~is_kept], error[~is_kept], ".", color="lightgrey", label="rejected")
axes.plot(imbalance[is_kept], error[is_kept], ".", label="M <= 0.1")
axes.set(xlabel="imbalance in meals", ylabel="error of the estimate")
axes.legend()
plt.show()

# %% [markdown]
# Poverty predicts scores, so imbalance predicts error. Keeping the central strip removes the part
# of the error that runs along the cloud, and leaves the part that runs across it.
#
# Suppose that the covariates explain a share $R^2$ of the estimator's variance. Rerandomization
# with the threshold $a$ then multiplies the asymptotic variance by
#
# $$1 - (1 - v_{K,a}) R^2, \quad \text{where} \quad
# v_{K,a} = \frac{P(\chi^2_{K+2} \le a)}{P(\chi^2_K \le a)}.$$

# %%
strip = Assign(CRE(200) | mahalanobis("meals") <= 0.1)
theory = rd.compile_design(strip, schools).theory(y1="y1", y0="y0")
print(f"derived: {1 - theory.reduction:.2f}, simulated: {error[is_kept].var() / error.var():.2f}")

# %% [markdown]
# ## The cost
#
# With an acceptance probability $p$, a draw takes $1/p$ tries on average. Perfect balance would
# give $v = 0$, so $v$ is the share of the possible gain that we forgo. As $p$ shrinks, $v$ falls
# quickly with few covariates, and slowly with many.

# %%
advice = rd.threshold_advice(J=2, K=8)
advice

# %%
rd.plot(advice)

# %% [markdown]
# Computing time is seldom the limit. The real cost is randomness: in a small study, a very tight
# threshold leaves few assignments or none, and inference rests on there being many.
#
# ## Exercise
#
# Add ten columns of pure noise to the criterion, and keep `accept(0.01)`. Do they do harm?
#
# ## Answer

# %%
noise = np.random.default_rng(1).normal(size=(400, 10))
for covariates in (["meals"], ["meals", noise]):
    plan = rd.compile_design(Assign(CRE(200) | mahalanobis(covariates) <= accept(0.01)), schools)
    print(f"reduction in variance: {plan.theory(y1='y1', y0='y0').reduction:.0%}")

# %% [markdown]
# They do. $R^2$ hardly moves, but the criterion now has to balance eleven covariates, so $v$ rises
# from almost 0 to about 0.23. Balance the few covariates that predict the outcome.
