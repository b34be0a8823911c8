# The peers of analysis.py: for each, its least time in processor seconds and its estimate.
suppressMessages({library(estimatr); library(survey)})
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
covariates <- paste0("x", 0:4)

lin <- function() coef(lm_lin(y ~ two, reformulate(covariates), data = data))[["two"]]

weighted <- function() {
  centred <- data
  for (x in covariates) centred[[x]] <- data[[x]] - weighted.mean(data[[x]], data$w)
  design <- svydesign(ids = ~1, weights = ~w, data = centred)
  coef(svyglm(y ~ two * (x0 + x1 + x2 + x3 + x4), design))[["two"]]
}

timed <- function(analysis) {
  calls <- if (nrow(data) < 10000) 10 else 1  # The clock counts whole milliseconds.
  once <- function() sum(system.time(for (i in seq_len(calls)) analysis())[1:2]) / calls
  c(min(replicate(as.integer(arguments[2]), once())), analysis())
}

cat(jsonlite::toJSON(list(lm_lin = timed(lin), svyglm = timed(weighted)), digits = NA))
