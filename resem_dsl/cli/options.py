"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Design = Annotated[str, Argument(help="A .resem file, or the design's text.")]
DesignOrRecord = Annotated[str, Argument(help="A .resem file, the design's text, or a record.")]
RecordFile = Annotated[Path, Argument(help="The JSON record of a draw.")]
Data = Annotated[Path, Argument(help="A CSV, TSV, xlsx, Parquet, Stata or SPSS file.")]

Id = Annotated[str | None, Option(help="The column of identifiers.")]
Seed = Annotated[int | None, Option(help="The seed. Without it, one is picked and reported.")]
MaxTries = Annotated[int | None, Option(help="Give up a search after this many candidates.")]
Workers = Annotated[
    int | None, Option(help="The number of threads. By default, one for each core.")
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Force = Annotated[bool, Option("--force", help="Overwrite files that exist.")]
Level = Annotated[float, Option(help="The confidence level.")]
Method = Annotated[str, Option(help="'corrected', or 'paper' for the paper's own interval.")]

Outcome = Annotated[list[str] | None, Option(help="The outcome column. Can be repeated.")]
Treatment = Annotated[
    list[str] | None,
    Option(help="The column of arms, or one for each factor. A record has its own."),
]
TreatedLabel = Annotated[str | None, Option(help="The value of --treatment that means treated.")]
Sampled = Annotated[
    list[str] | None,
    Option(help="A column that marks the sample, where gaps do not. Or one for each stage."),
]
InSample = Annotated[bool, Option("--in-sample", help="Also show the sample's own effect.")]
Weights = Annotated[
    bool, Option("--weights", help="List chances and weights, even if all are plain.")
]
Size = Annotated[
    list[str] | None,
    Option(
        "--N", help="The population's size, a=1,b=2 by stratum, or a column. One for each stage."
    ),
]
Clusters = Annotated[list[str] | None, Option("--M", help="The population's number of clusters.")]
Means = Annotated[list[str] | None, Option(help="Population means, as meals=48.0,ell=22.9.")]
Missing = Annotated[str, Option(help="'drop' analyses the units that have an outcome.")]
Incomplete = Annotated[str, Option(help="'drop' leaves out the blocks that lack an arm.")]
Conservative = Annotated[
    str | None, Option(help="Take no credit for balance at 'sampling', 'assignment' or 'both'.")
]

Y1 = Annotated[str | None, Option(help="The column of outcomes under treatment.")]
Y0 = Annotated[str | None, Option(help="The column of outcomes under control.")]
Y = Annotated[
    list[str] | None,
    Option(help="The outcome column without Assign, or ARM=COLUMN for each named arm."),
]
