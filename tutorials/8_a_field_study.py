# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 8. A field study, from spreadsheet to report
#
# A real study takes months, and passes through several hands. A *record* carries it from one step
# to the next. The schools are real here, and the endline scores are invented.
#
# Each step also has a command, shown in a comment. We work in a temporary folder.

# %%
import tempfile
from pathlib import Path

import resem_dsl as rd

folder = Path(tempfile.mkdtemp())
schools = rd.example_data("schools")
# The frame comes from a spreadsheet that was saved with semicolons.
frame = schools[["school", "level", "meals", "enroll"]]
frame.to_csv(folder / "frame.csv", sep=";", decimal=",", index=False)

design = rd.parse("""
    W = [meals, filled(enroll)]  # enroll has missing values
    X = [W, api99]               # api99 will be collected on a visit
    Survey(SRS(300, strata=level) | mahalanobis(W) <= accept(0.05))
    >> Assign(CRE(share=0.5, blocks=level) | mahalanobis(X) <= accept(0.05))
    >> Adjust()
""")

# %% [markdown]
# ## January: sample
#
# Choose the seed in a way that you cannot steer, and announce it before you draw.

# %%
# resem sample design.resem frame.csv --id school --seed 2027 --out sample.csv
plan = rd.compile_design(design, folder / "frame.csv", id="school")
rd.record(plan.sample(seed=2027)).save(folder / "sample.json")

# %% [markdown]
# ## February: assign
#
# The visits give one more covariate, for the sampled schools only. It is joined by id.

# %%
sample = rd.load_record(folder / "sample.json")
visited = schools[schools.school.isin(sample.sampled)]
visited[["school", "api99"]].to_csv(folder / "visits.csv", index=False)

# resem assign sample.json visits.csv --seed 2028 --out arms.csv
arms = sample.assign(folder / "visits.csv", seed=2028)
arms.save(folder / "arms.json")
arms

# %%
rd.plot(arms)

# %% [markdown]
# ## Next year: analyse
#
# The sampling frame is not needed again. The regression-adjusted estimator of [lesson
# 4](4_regression_adjustment.py) is
#
# $$\hat\tau - \hat\beta^\top \hat\tau_C - \hat\gamma^\top (\bar{E}_{\text{sample}} - \bar{E}),$$
#
# where $\hat\tau_C$ is the difference between the arms' covariate means. From the population it
# needs only the stratum sizes and the means $\bar{E}$, and the record has those.

# %%
endline = visited.assign(score=visited.y1.where(visited.school.isin(arms.treated), visited.y0))
endline[["school", "score"]].to_csv(folder / "endline.csv", index=False)

# resem analyze arms.json endline.csv --outcome score
estimate = rd.load_record(folder / "arms.json").analyze(folder / "endline.csv", outcome="score")
estimate

# %%
# resem report arms.json endline.csv --outcome score --out report.html
rd.report(arms, estimate, out=folder / "report.html", title="Tutoring in California schools")
print(f"Open {folder / 'report.html'} in a browser.")

# %% [markdown]
# ## The referee
#
# With the record and the data, anyone can repeat the draw.

# %%
# resem verify arms.json frame.csv visits.csv
rd.verify(folder / "arms.json", folder / "frame.csv", folder / "visits.csv")

# %% [markdown]
# ## Exercise
#
# Five schools send no endline score. What does the analysis do, and what should you report?
#
# ## Answer

# %%
incomplete = endline.assign(score=endline.score.iloc[5:])[["school", "score"]]
try:
    arms.analyze(incomplete, outcome="score")
except rd.ResemError as error:
    print(error)

# %%
arms.analyze(incomplete, outcome="score", missing="drop")

# %% [markdown]
# It stops, because attrition can bias the estimate: randomization does not protect a comparison of
# those who chose to stay. You can ask for a complete-case analysis. Then report how many left each
# arm, and why you believe that their leaving had nothing to do with the treatment.
