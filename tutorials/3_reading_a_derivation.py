# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 3. Reading a derivation
#
# `derive` needs no data, and no numbers either. Here is the whole design in symbols.

# %%
import matplotlib.pyplot as plt
import numpy as np
import sympy

import resem_dsl as rd
from resem_dsl import CRE, SRS, Assign, Survey, accept, mahalanobis

n, n1, W, X, a_S, a_T = sympy.symbols("n n1 W X a_S a_T")
design = Survey(SRS(n) | mahalanobis(W) <= a_S) >> Assign(CRE(n1) | mahalanobis(X) <= a_T)
derivation = rd.derive(design)
derivation

# %% [markdown]
# ## Two rules
#
# **Choose.** Each stage selects some units at random, and adds a variance component. That of
# sampling depends on the variance of the individual effects $\tau_i$: if those were all equal, any
# sample would do. That of assignment depends on the variance of $r_0 Y_i(1) + r_1 Y_i(0)$, where
# $r_1$ and $r_0$ are the shares of the sample in treatment and in control.
#
# **Constrain.** A balance criterion splits its stage's error in two. The residual, which the
# covariates cannot predict, stays Gaussian. The rest becomes $L_{k,a}$, the first coordinate of a
# standard Gaussian vector of $k$ dimensions, given that its squared length is at most $a$.
#
# The results are SymPy expressions, so you can go on working with them.

# %%
derivation.R2_T

# %%
derivation.V.subs(derivation.symbols["f"], 1)  # everyone is sampled: Neyman's variance

# %% [markdown]
# `assume` derives again under an assumption. With a constant effect, $R^2_T$ is just the $R^2$ of
# a regression of the outcome on $X$.

# %%
derivation.assume("additive").R2_T

# %% [markdown]
# ## The asymptotic distribution
#
# Under rerandomization the estimator's asymptotic distribution is not Gaussian. As $R^2$ nears 1,
# its tails vanish.

# %%
x = np.linspace(-3, 3, 241)
figure, axes = plt.subplots(figsize=(7, 4))
for R2 in (0, 0.5, 0.9, 1):
    axes.plot(x, rd.limit_law(R2_T=R2, K=4, a_T=accept(0.2)).pdf(x), label=f"$R^2_T$ = {R2}")
axes.set(xlabel=r"$\sqrt{n / V}\,(\hat\tau - \tau)$", ylabel="density")
axes.legend()
plt.show()

# %% [markdown]
# ## From symbols to numbers
#
# The same expressions are evaluated on a population whose outcomes are all known. These are the
# real schools, with the invented treatment.

# %%
survey = Survey(SRS(400) | mahalanobis("meals", "ell") <= accept(0.01))
concrete = survey >> Assign(CRE(160) | mahalanobis("meals", "ell", "level") <= accept(0.01))
plan = rd.compile_design(concrete, rd.example_data("schools"))
derivation.evaluate(plan, y1="y1", y0="y0")

# %% [markdown]
# ## Exercise
#
# Here $R^2_S$ is tiny beside $R^2_T$. When does balancing the sample matter most? Try the
# assumptions `"constant_control"` and `"small_fraction"`.
#
# ## Answer

# %%
special = derivation.assume("constant_control", "small_fraction")
r1, r0 = special.symbols["r1"], special.symbols["r0"]
sympy.simplify(special.R2_S.subs(r0, 1 - r1))

# %% [markdown]
# It matters when the outcome varies mostly through the effect. With a constant control outcome,
# $R^2_S = r_1 S^2_{\tau \mid W} / S^2_\tau$, which can be as large as the share treated. Among the
# schools, scores vary far more than effects do.
