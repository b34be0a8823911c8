"""The Mahalanobis distance: the squared length of the imbalance, in its own covariance."""

import math
from collections.abc import Sequence

import attrs

from resem_dsl.arrays import Floats
from resem_dsl.criteria.criterion import Criterion, Distance, covariates_for
from resem_dsl.inputs import On, WhichEffects
from resem_dsl.terms.covariates import CovariatesLike, Term


@attrs.frozen(repr=False, order=False)
class Mahalanobis(Distance):
    _name = "mahalanobis"
    _is_spherical = True
    _set = "a ball"

    def _measured(self, rows: Floats, basis: Floats, terms: Sequence[Term], n_arms: int) -> Floats:
        return basis

    def _in_words(self, sides: str, covariates: str) -> str:
        return f"the Mahalanobis distance between {sides} on {covariates}"


NO_CRITERION = Criterion(Mahalanobis(()), math.inf)


def mahalanobis(
    *covariates: CovariatesLike, on: On = "totals", effects: WhichEffects = "all"
) -> Mahalanobis:
    """Measure covariate imbalance by the Mahalanobis distance.

    The distance is `d' inv(V) d`, where `d` is the vector of differences in covariate means and `V`
    is its covariance matrix under the design. In `Survey`, the differences are between the sample
    and the population. In `Assign`, they are between the arms.

    Choose it when no covariate matters more than the others. It reduces the variance of every
    linear combination of them by the same proportion.

    Parameters
    ----------
    *covariates : str, list, array-like or data frame
        Column names, or lists of them. A text column becomes dummies, with its first level in
        sorted order left out. Wrap a name in `categorical`, `filled` or `numeric` to change how it
        is read. An array or data frame needs a row for each row of the data, and is matched by
        position. A design with arrays has no text form and no record. For `derive`, a `Covariates`
        placeholder or a SymPy symbol also serves.
    on : {"totals", "means"}, default "totals"
        What to balance when whole clusters are drawn: the clusters' totals, or the individuals'
        means. When clusters differ in size, their totals mostly reflect size, and `compile_design`
        warns. With "means", add a column of ones to balance the size too. Under `PPS`, both are
        weighted, and it is the means that help the estimate.
    effects : {"all", "main"}, default "all"
        In a `factorial`, "main" balances only the main effects. In a later tier, the same
        covariates with "all" then balance the interactions.

    Returns
    -------
    Distance
        Write `distance <= threshold` to make a balance criterion. The threshold is `accept(p)`,
        `best_of(m)`, a positive number, `math.inf`, or for `derive` a SymPy symbol.

    See Also
    --------
    tiers, euclidean, max_t : Other balance criteria.

    Notes
    -----
    Collinear columns do no harm. A set of covariates may have at most 1,000 columns, counting
    dummies. Its columns times the number of arms less one may be at most 2,000.

    On a frame with one row for each cluster, a criterion takes each column for a cluster's total.
    For means or rates, write `on="means"`. Each row then stands for as many individuals as the
    `size` of `PPS` says.

    This is the only distance for which `method="paper"` has formulas.

    Examples
    --------
    >>> import resem_dsl as rd
    >>> rd.mahalanobis("age", "income") <= rd.accept(0.01)
    mahalanobis(age, income) <= accept(0.01)
    >>> rd.CRE(20, clusters="village") | rd.mahalanobis("age", on="means") <= 0.5
    CRE(20, clusters=village) | mahalanobis(age, on="means") <= 0.5
    """
    return Mahalanobis(covariates_for("mahalanobis", covariates), on, effects)
