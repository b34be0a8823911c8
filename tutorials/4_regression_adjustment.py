# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 4. Regression adjustment, and its duality with rerandomization
#
# Imbalance can be prevented before the study, by rerandomization, or corrected after it. The
# regression-adjusted estimator is
#
# $$\hat\tau(\beta, \gamma) = \hat\tau - \beta^\top (\bar{C}_1 - \bar{C}_0)
# - \gamma^\top (\bar{E}_{\text{sample}} - \bar{E}).$$
#
# The covariates $C$ are observed in the sample, and the covariates $E$ also have known population
# means. `Adjust` estimates the coefficients $\beta$ and $\gamma$ that minimise the variance. Start
# with a real experiment and real outcomes: the National Supported Work trial of job training
# (LaLonde 1986; Dehejia and Wahba 1999).

# %%
import resem_dsl as rd
from resem_dsl import CRE, SRS, Adjust, Assign, Survey, accept, mahalanobis

nsw = rd.example_data("nsw")
rd.analyze(Assign(CRE(185)), nsw, outcome="re78", treatment="treat")

# %%
adjusted = Assign(CRE(185)) >> Adjust(sample=["age", "educ", "re74", "re75"])
rd.analyze(adjusted, nsw, outcome="re78", treatment="treat")

# %% [markdown]
# The gain is small, because these covariates hardly predict later earnings.
#
# ## Before or after?
#
# With the optimal coefficients, the asymptotic variance is $V (1 - R^2_E - R^2_C)$, whatever the
# thresholds were. Here $V$ is the variance with neither balance nor adjustment, and each $R^2$ is
# the share of it that one set of covariates explains. With very tight thresholds and no adjustment,
# the variance is $V (1 - R^2_S - R^2_T)$. On the same covariates the two are equal. We check on the
# schools, whose treatment is invented.

# %%
schools = rd.example_data("schools")
W, X = ["meals", "ell"], ["meals", "ell", "level"]
plain = Survey(SRS(400)) >> Assign(CRE(160))
survey = Survey(SRS(400) | mahalanobis(W) <= accept(0.01))
balanced = survey >> Assign(CRE(160) | mahalanobis(X) <= accept(0.01))
designs = {
    "neither": plain,
    "balance": balanced,
    "adjust": plain >> Adjust(sample=X, population=W),
    "both": balanced >> Adjust(),
    "both, and last year's score": balanced >> Adjust(sample=[*X, "api99"]),
}
table = rd.compare(designs, schools, y1="y1", y0="y0", reps=1000, seed=1)
table[["sd", "theory_sd", "coverage"]].round(3)

# %%
rd.plot(table)

# %% [markdown]
# The three middle designs are nearly tied, and each approach has its own merit. Rerandomization is
# settled before any outcome is seen, and keeps the estimator simple. Adjustment can use covariates
# that arrive later, as the last design does.
#
# `derive` finds the optimal $\beta$ by setting the gradient of the variance to zero:

# %%
rd.derive(balanced >> Adjust()).beta

# %% [markdown]
# ## Exercise
#
# An analyst ignores $X$ and adjusts only for `college`, with the slope that would be best under
# complete randomization. Can that be worse than not adjusting?
#
# ## Answer


# %%
def theory(design):
    return rd.compile_design(design, schools).theory(y1="y1", y0="y0")


usual = theory(plain >> Adjust(["college"], [])).beta
for label, design in {
    "not adjusted": balanced,
    "the usual slope": balanced >> Adjust(["college"], [], beta=usual),
    "the optimal slope": balanced >> Adjust(["college"], []),
}.items():
    print(f"{label}: sd {theory(design).sd:.2f}")

# %% [markdown]
# It can. Much of what `college` predicts has been balanced already, through `meals`, so the usual
# slope corrects too much. When $C$ does not contain $X$, `Adjust` allows for that.
