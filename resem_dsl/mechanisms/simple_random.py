"""SRS: simple random sampling, perhaps of clusters and within strata."""

import attrs

from resem_dsl.inputs import ColumnNames, Counts, Number
from resem_dsl.mechanisms.mechanism import cluster_column, columns_text, group_columns
from resem_dsl.mechanisms.sampling import Sampling, sample_size_of
from resem_dsl.mechanisms.sizes import Size
from resem_dsl.terms.labels import Clusters, columns_of
from resem_dsl.terms.node import call_text


@attrs.frozen(repr=False, init=False)
class SRS(Sampling):
    """Simple random sampling without replacement, of units or of whole clusters.

    Give either `n` or `each`.

    Parameters
    ----------
    n : int or mapping, optional
        The number of units, or clusters, to sample. With `strata`, it is allocated in proportion to
        their sizes, or is a mapping from each stratum's label to its count. For `derive`, it may be
        a SymPy symbol.
    each : int, optional
        The number to take from every stratum. A smaller stratum is taken whole. It needs `strata`.
    strata : str or list of str, optional
        Columns that define strata. With several columns, a stratum's label is a tuple. By default
        the sample is not stratified.
    clusters : str or list of str, optional
        Columns that identify clusters, to sample whole clusters instead of rows.
        Strata and blocks must then hold whole clusters. If labels start again in each village, name
        both columns, as in `["village", "household"]`.

    Attributes
    ----------
    n : object
        The sample size, as `n` or `each` gave it.
    strata : tuple of str
        The columns that define the strata.
    clusters : str, tuple of str or None
        The column or columns that identify the clusters.

    Notes
    -----
    A proportional allocation is rounded up or down at random in each stratum. The total is exact
    and, before any balance criterion, every unit keeps its inclusion probability.

    Strata whose allocation is less than one unit can be drawn, and are analysed as one stratum.
    They cannot be used with a balance criterion.

    Examples
    --------
    >>> import resem_dsl as rd
    >>> rd.Survey(rd.SRS(400))
    Survey(SRS(400))
    >>> rd.SRS({"high": 50, "middle": 80}, strata="level")
    SRS({"high": 50, "middle": 80}, strata=level)
    >>> rd.SRS(each=20, strata="village")
    SRS(each=20, strata=village)
    """

    n: Size
    strata: tuple[str, ...]
    clusters: Clusters

    def __init__(
        self,
        n: Counts | None = None,
        *,
        each: Number | None = None,
        strata: ColumnNames | None = None,
        clusters: ColumnNames | None = None,
    ) -> None:
        groups = group_columns("strata", strata)
        size = sample_size_of("SRS", n, each, groups)
        self.__attrs_init__(size, groups, cluster_column(clusters, groups))

    def __str__(self) -> str:
        return call_text(
            "SRS",
            self.n,
            strata=columns_text(*self.strata),
            clusters=columns_text(*columns_of(self.clusters)),
        )
