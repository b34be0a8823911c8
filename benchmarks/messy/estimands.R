# The other estimands of each study, by estimatr or survey, from its raw data alone.
#
#     Rscript estimands.R studies.json answers.json

suppressPackageStartupMessages({
  library(survey)
  library(estimatr)
})

design_of <- function(data, study) {
  data$psu <- if (study$is_clustered) data$village else data$id
  data$stratum <- if (study$is_weighted) data$region else "all"
  if (!study$is_weighted) data$weight <- 1
  svydesign(~psu, strata = ~stratum, weights = ~weight, data = data)
}

respondents <- function(data, study) subset(design_of(data, study), !is.na(y))

# A function of each arm's totals of 1, y, y squared and d, by the delta method.
of_totals <- function(data, study, expression) {
  design <- respondents(data, study)
  rows <- design$variables
  values <- cbind(n = 1, y = rows$y, s = rows$y^2, d = rows$d)
  totals <- cbind(values * (rows$z == 0), values * (rows$z == 1))
  colnames(totals) <- paste0(colnames(values), rep(0:1, each = 4))
  fit <- svycontrast(svytotal(totals, design), expression)
  c(coef(fit), SE(fit))
}

is_plain <- function(study) !study$is_weighted && !study$is_clustered

term_of <- function(fit, term) c(coef(fit)[term], sqrt(diag(vcov(fit)))[term])

# An arm's mean under nonresponse weights, and its influence values, from the estimating equations
# of the mean and the logistic regression together. Their Jacobian is numerical.
weighted_mean <- function(data, is_inside) {
  x <- model.matrix(~ sex + income, data)
  responded <- !is.na(data$y)
  y <- ifelse(responded, data$y, 0)
  w <- is_inside * data$weight / mean(data$weight)
  equations <- function(theta) {
    p <- plogis(drop(x %*% theta[-1]))
    w * cbind(responded * (y - theta[1]) / p, (responded - p) * x)
  }
  model <- glm.fit(x, responded, w, family = quasibinomial(), control = list(epsilon = 1e-14))
  theta <- c(weighted.mean(y, w * responded / model$fitted.values), model$coefficients)
  jacobian <- sapply(seq_along(theta), function(at) {
    step <- 1e-6 * (seq_along(theta) == at)
    colSums(equations(theta + step) - equations(theta - step)) / 2e-6
  })
  list(value = theta[1], influence = -drop(equations(theta) %*% solve(jacobian)[1, ]))
}

weighted_contrast <- function(data, study, groups, signs) {
  design <- design_of(data, study)
  means <- lapply(groups, weighted_mean, data = design$variables)
  influence <- sapply(means, function(own) own$influence) %*% signs
  value <- sum(signs * sapply(means, function(own) own$value))
  c(value, SE(svytotal(influence / design$variables$weight, design)))
}

ESTIMANDS <- list(
  compliers = function(data, study) {
    if (is_plain(study)) return(term_of(iv_robust(y ~ d | z, data), "d"))
    of_totals(data, study, quote((y1 / n1 - y0 / n0) / (d1 / n1 - d0 / n0)))
  },
  ratio = function(data, study) of_totals(data, study, quote(y1 / n1 / (y0 / n0))),
  odds_ratio = function(data, study) {
    of_totals(data, study, quote(y1 / (n1 - y1) / (y0 / (n0 - y0))))
  },
  standardized = function(data, study) {
    count <- sum(data$z == 0 & !is.na(data$y))
    variance <- bquote((s0 / n0 - (y0 / n0)^2) * .(count / (count - 1)))
    of_totals(data, study, bquote((y1 / n1 - y0 / n0) / sqrt(.(variance))))
  },
  slope = function(data, study) {
    if (is_plain(study)) return(term_of(lm_robust(y ~ z * income, data), "z:income"))
    term_of(svyglm(y ~ z * income, respondents(data, study)), "z:income")
  },
  total = function(data, study) {
    fit <- svytotal(~y, respondents(data, study))
    c(coef(fit), SE(fit))
  },
  raking = function(data, study) {
    totals <- sum(data$weight) * c(1, 0.5, -0.2)
    raked <- calibrate(
      respondents(data, study), ~ sex + income, totals, calfun = "raking", epsilon = 1e-13
    )
    fit <- svymean(~y, raked)
    c(coef(fit), SE(fit))
  },
  weighted_mean = function(data, study) weighted_contrast(data, study, list(data$id >= 0), 1),
  weighted_effect = function(data, study) {
    weighted_contrast(data, study, list(data$z == 1, data$z == 0), c(1, -1))
  },
  lower_bound = function(data, study) {
    data$y <- ifelse(is.na(data$y), ifelse(data$z == 1, -10, 35), data$y)
    if (is_plain(study)) return(term_of(lm_robust(y ~ z, data), "z"))
    term_of(svyglm(y ~ z, design_of(data, study)), "z")
  }
)

files <- commandArgs(trailingOnly = TRUE)
answers <- lapply(jsonlite::read_json(files[1]), function(study) {
  unname(ESTIMANDS[[study$estimand]](read.csv(study$file, na.strings = ""), study))
})
jsonlite::write_json(answers, files[2], digits = I(17))
