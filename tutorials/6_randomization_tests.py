# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 6. Randomization tests
#
# If the treatment changed nobody's outcome, then we know what every other assignment would have
# shown. Fisher's randomization test therefore draws the assignment again $B$ times, and asks how
# unusual our test statistic $g$ is:
#
# $$p = \frac{1 + \#\{b : g_b \ge g_{\text{observed}}\}}{1 + B}.$$
#
# This needs no large sample. First, the real outcomes of the National Supported Work trial
# (LaLonde 1986; Dehejia and Wahba 1999).

# %%
import resem_dsl as rd
from resem_dsl import CRE, Assign, accept, mahalanobis

nsw = rd.example_data("nsw")
test = rd.randomization_test(Assign(CRE(185)), nsw, outcome="re78", treatment="treat", seed=1)
test

# %%
rd.plot(test)

# %% [markdown]
# Any constant effect can be tested in the same way. The effects that are not rejected form a
# confidence interval, which is called inverting the test.

# %%
test.conf_int(0.95)

# %% [markdown]
# ## Which statistic?
#
# Every statistic gives an exact test of the *sharp* null hypothesis, that $\tau_i = 0$ for all $i$.
# Often we mean the *weak* null, that the average effect $\tau$ is 0. A test that uses the plain
# difference in means can reject a true weak null far too often. So the default statistic is
# prepivoted, which means that it is transformed by its own estimated distribution function:
#
# $$g = 2 \hat{F}\bigl(\sqrt{n}\,|\hat\tau|\bigr) - 1.$$
#
# Here $\hat{F}$ estimates the asymptotic distribution of $\sqrt{n}(\hat\tau - \tau)$. The test
# stays exact for the sharp null, and is valid for the weak null in large samples.
#
# ## Redraw the design that you used
#
# Here are 40 real schools, rerandomized, with an invented effect of 40 points.

# %%
schools = rd.example_data("schools").iloc[::150].head(40)
design = Assign(CRE(20) | mahalanobis("api99") <= accept(0.01))
treated = rd.compile_design(design, schools).draw(seed=1).treated
observed = {"outcome": schools.y0 + 40 * treated, "treatment": treated, "draws": 2000, "seed": 1}
rd.randomization_test(design, schools, **observed)

# %% [markdown]
# ## Exercise
#
# Test the same data against `Assign(CRE(20))`, as if there had been no criterion. Then find out how
# small a p-value six schools, three of them treated, could ever give.
#
# ## Answer

# %%
rd.randomization_test(Assign(CRE(20)), schools, **observed)

# %% [markdown]
# The evidence disappears, because the reference distribution now includes badly balanced
# assignments that could never have been drawn.
#
# Six schools have $\binom{6}{3} = 20$ assignments, and each ties with its mirror image, so the
# smallest two-sided p-value is $2/20 = 0.1$. A tight threshold shrinks the set of assignments in
# the same way, and `randomization_test` warns when too few are left.
