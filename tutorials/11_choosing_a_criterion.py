# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 11. Choosing a criterion
#
# Think of a criterion's acceptance probability $p$ as a budget. With $K$ covariates,
# rerandomization multiplies the variance of each one's imbalance by a factor that is roughly
# proportional to $p^{2/K}$. So every covariate that you add weakens the balance on the others, and
# choosing a criterion is choosing where to spend.
#
# We take 400 real schools. Last year's score, `api99`, predicts nearly all of this year's. To the
# real covariates we add eight of pure noise, as a long baseline questionnaire would.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import resem_dsl as rd
from resem_dsl import CRE, Adjust, Assign, accept, best_of, euclidean, mahalanobis, max_t, tiers

schools = rd.example_data("schools").sample(400, random_state=1)
noise = [f"noise{k}" for k in range(8)]
schools[noise] = np.random.default_rng(1).normal(size=(400, 8))
rest = ["meals", "ell", "college", *noise]
X = ["api99", *rest]


def variance_left(design):
    return 1 - rd.compile_design(design, schools).theory(y1="y0", y0="y0").reduction


# %% [markdown]
# ## Four ways to spend a thousand draws

# %%
criteria = {
    "mahalanobis": mahalanobis(X) <= accept(0.001),
    "max_t": max_t(X) <= accept(0.001),
    "euclidean": euclidean(X) <= accept(0.001),
    "tiers": tiers(mahalanobis("api99") <= accept(0.01), mahalanobis(rest) <= accept(0.1)),
}
left = pd.Series({name: variance_left(Assign(CRE(200) | x)) for name, x in criteria.items()})
left.plot.barh(xlabel="share of the variance that is left")
plt.tight_layout()

# %% [markdown]
# The Mahalanobis distance treats every direction alike, so it needs no guess about the outcome.
# `euclidean` and `max_t` ignore the correlations between covariates, which gives more weight to
# what correlated covariates have in common. Here that is what predicts the outcome, and so they do
# better. Tiers do best, because we put the best predictor first. Had we put a column of noise
# first, they would have done worst.
#
# `max_t` has another merit: it is the rule by which readers judge a balance table. And `best_of`
# in place of a threshold always gives a draw, at a cost known beforehand.

# %%
best = Assign(CRE(200) | max_t(X) <= best_of(1000))
rd.plot(rd.compile_design(best, schools).draw(seed=1))

# %% [markdown]
# ## A larger budget
#
# Rejection sampling takes $1/p$ tries on average. `search="walk"` uses a Metropolis sampler
# instead, which swaps units between the arms and reaches thresholds that rejection never would. The
# price is that its draws are uniform over the acceptable assignments only in the limit of many
# steps.

# %%
walk = Assign(CRE(200) | mahalanobis(X) <= accept(1e-12), search="walk")
print(f"variance left: {variance_left(walk):.3f}")
rd.compile_design(walk, schools).draw(seed=1)

# %% [markdown]
# ## Exercise
#
# How much of that would `Adjust` have given, with no criterion at all? Why balance, then?
#
# ## Answer

# %%
print(f"variance left: {variance_left(Assign(CRE(200)) >> Adjust(X)):.3f}")
rd.threshold_advice(K=12, n=400)

# %% [markdown]
# All of it, asymptotically. Rerandomization still avoids the error of estimating the slopes, which
# matters when there are many covariates for the number of units. It is also settled before anyone
# sees an outcome, and leaves a plain difference in means that needs no defence.
